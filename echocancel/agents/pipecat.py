"""EchoFilter: the timeline as a Pipecat input filter, with a tap on the output."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Hashable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from echocancel.agents._guard import Adapter, Guard, missing_framework
from echocancel.agents._participants import Participants
from echocancel.agents._timeline import DEFAULT_JITTER_MS
from echocancel.engine.far_queue import SAMPLE_BYTES

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InputAudioRawFrame,
        InterruptionFrame,
        OutputAudioRawFrame,
        StartFrame,
    )
    from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
    from pipecat.transports.base_input import BaseInputTransport
    from pipecat.transports.base_output import BaseOutputTransport
except ImportError as error:
    raise missing_framework("pipecat", error) from error

__all__ = ["EchoFilter"]

_TAP_ADVICE = "add it after the output: Pipeline([..., transport.output(), echo.playback_tap()])"
# WebRTC starts a turn at its next tick, so a write may come one tick after the last has seemed to run out.
# A websocket has no ticks, and sends each chunk as it is written.
_TICK_MS = 10
_WEBSOCKETS = ("pipecat.transports.websocket.",)
# Pipecat's base transport plays out whatever was written before an interruption. These take it back.
_CLEARING_TRANSPORTS = (
    "pipecat.transports.websocket.fastapi",
    "pipecat.transports.websocket.server",
    "pipecat.transports.livekit.",
    "pipecat.transports.sip.",
)
# So must any other that has more than this queued behind its newest chunk, or it could not be interrupted.
_DEVICE_BUFFER_SECONDS = 0.3
# These have one track, and play the audio of all destinations on it in turn.
_ONE_TRACK = (*_WEBSOCKETS, "pipecat.transports.smallwebrtc.", "pipecat.transports.local.")
_MOST_QUEUED_FRAMES = 2_000  # between the input transport and its filter


class _Origin(NamedTuple):
    """A filter is given bare bytes, so only their frame can show whose they are, and their format."""

    audio: bytes
    participant: Hashable
    rate: int
    channels: int


class EchoFilter(Adapter, BaseAudioFilter):
    """Removes the agent's echo from one call. Give it to the transport as `audio_in_filter`.

    Args:
        then: a filter of your own, which gets the audio once the echo is gone.
        settings: Timeline's `name`, `record`, `keep_seconds` and `state`, and EchoCanceller's keywords.

    Raises:
        ValueError: a setting is out of range.
        TypeError: there is no such setting, or `then` is not a filter.
    """

    def __init__(self, *, then: BaseAudioFilter | None = None, **settings: Any) -> None:
        if then is not None and not isinstance(then, BaseAudioFilter):
            raise TypeError(f"then is {then!r}; give an instance of a Pipecat BaseAudioFilter")
        self._participants = Participants(
            partial(Guard, "EchoFilter", _TAP_ADVICE, DEFAULT_JITTER_MS), settings
        )
        self._guards, self._origins = self._participants.guards, deque[_Origin](maxlen=_MOST_QUEUED_FRAMES)
        self._then, self._enabled, self._rate, self._taps = then, True, 0, 0

    def playback_tap(self) -> FrameProcessor:
        """Return a processor that goes right after `transport.output()`. It passes every frame on."""
        self._taps += 1
        return _PlaybackTap(self._guards, self._origins, self._taps)

    async def start(self, sample_rate: int) -> None:
        self._rate = sample_rate
        if self._then is not None:
            await self._then.start(sample_rate)

    async def stop(self) -> None:
        for closing in filter(None, [guard.end_call() for guard in self._guards]):
            await closing
        if self._then is not None:
            await self._then.stop()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable
        if self._then is not None:
            await self._then.process_frame(frame)

    async def filter(self, audio: bytes) -> bytes:
        origin = self._origin_of(audio)
        if self._enabled and origin is None:  # as before the tap has started
            audio = self._guard.clean(audio, self._rate)
        elif self._enabled and origin and (guard := self._participants.guard_of(origin.participant)):
            audio = guard.clean(audio, origin.rate, origin.channels)
        if audio and self._then is not None:
            with self._guard.reporting("goes on without the filter behind it, which failed"):
                return await self._then.filter(audio)
        return audio

    def _origin_of(self, audio: bytes) -> _Origin | None:
        """Frames reach the filter in the order of their arrival, but a paused transport drops some."""
        if not any(origin.audio is audio for origin in self._origins):
            return None
        while (origin := self._origins.popleft()).audio is not audio:
            pass
        return origin


class _PlaybackTap(FrameProcessor):
    """Finds the transport that it follows, and notes each chunk as that begins to write it.

    A chunk itself comes by only once its write has returned. Where writes block, the loudspeaker has played
    it by then, and its echo may have passed the filter. So chunks are taken as they come by only if no
    write has been seen, as behind an output that is not a transport.
    """

    def __init__(self, guards: list[Guard], origins: deque[_Origin], number: int) -> None:
        super().__init__(enable_direct_mode=True)  # a queue would blur the times
        self._guards, self._origins, self._number = guards, origins, number
        self._output: BaseOutputTransport | None = None
        self._attached = ExitStack()
        self._sees_writes = self._has_one_track = False
        self._sent_rate: int | None = None  # of a serializer that resamples, or 0 until it has
        self._noted_seconds: dict[Hashable, float] = {}  # in the last write to each source

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        self._guards[0].has_tap = True
        if isinstance(frame, StartFrame):
            with self._guards[0].reporting(
                "could not attach to the transport, so the echo may stay", "echo_left"
            ):
                self._attach()
        elif isinstance(frame, InterruptionFrame):
            for source in filter(self._is_cleared_by_interruption, self._noted_seconds):
                for guard in self._guards:
                    guard.stop_playback(source)
        elif (
            isinstance(frame, OutputAudioRawFrame)
            and not self._sees_writes
            and direction is FrameDirection.DOWNSTREAM
        ):
            self._note(frame.audio, frame.sample_rate, frame.num_channels, self._source_of(frame))
        await self.push_frame(frame, direction)

    async def cleanup(self) -> None:
        self._attached.close()
        await super().cleanup()

    def _attach(self) -> None:
        self._attached.close()
        upstream = list(_upstream_of(self))
        for each in upstream:
            if isinstance(each, BaseInputTransport) and self._number == 1:
                self._wrap(each, "push_audio_frame", self._push)
        if output := next((each for each in upstream if isinstance(each, BaseOutputTransport)), None):
            self._wrap(output, _audio_writer_of(output), self._write)
            self._output, self._has_one_track = output, _comes_from(output, _ONE_TRACK)
            self._guards[0].allow_jitter(0 if _comes_from(output, _WEBSOCKETS) else _TICK_MS)
            # A telephone's serializer sends its 8 kHz in bursts, and may drop the end of a turn. So the audio
            # is taken as it leaves that resampler.
            if resampler := getattr(getattr(output._params, "serializer", None), "_output_resampler", None):
                self._wrap(resampler, "resample", self._resample)
                self._wrap(resampler, "flush", self._flush)
                self._sent_rate = 0

    def _wrap(self, owner: object, name: str, wrapper: Callable[..., Awaitable[Any]]) -> None:
        """Route one method of this one object through `wrapper`, until the pipeline ends."""
        method = getattr(owner, name)
        setattr(owner, name, partial(wrapper, method))
        self._attached.callback(setattr, owner, name, method)

    async def _push(self, push: Callable[[Frame], Awaitable[None]], frame: InputAudioRawFrame) -> None:
        user = getattr(frame, "user_id", None), frame.transport_source  # one may share a screen's sound too
        self._origins.append(_Origin(frame.audio, user, frame.sample_rate, frame.num_channels))
        await push(frame)

    async def _write(self, write: Callable[[Frame], Awaitable[bool]], frame: Frame) -> bool:
        if not isinstance(frame, OutputAudioRawFrame):
            return await write(frame)
        source, written = self._source_of(frame), False
        self._sees_writes, self._noted_seconds[source] = True, 0.0
        if self._sent_rate is None:
            self._note(frame.audio, frame.sample_rate, frame.num_channels, source)
        try:
            written = await write(frame)
        except asyncio.CancelledError:  # by an interruption, which says itself what becomes of the audio
            written = True
            raise
        finally:
            if written is False:  # as when the caller has not connected yet
                for guard in self._guards:
                    guard.withdraw(source, self._noted_seconds[source])
        return written

    async def _resample(
        self, resample: Callable[..., Awaitable[bytes]], audio: bytes, in_rate: int, out_rate: int
    ) -> bytes:
        self._sent_rate = out_rate
        return await self._flush(partial(resample, audio, in_rate, out_rate))

    async def _flush(self, flush: Callable[[], Awaitable[bytes]]) -> bytes:
        if (audio := await flush()) and self._sent_rate:
            self._note(audio, self._sent_rate, 1, self._source_of(None))
        return audio

    def _source_of(self, frame: Frame | None) -> Hashable:
        destination = None if self._has_one_track or frame is None else frame.transport_destination
        return None if (self._number, destination) == (1, None) else (self._number, destination)

    def _note(self, audio: bytes, rate: int, channels: int, source: Hashable) -> None:
        taken = [guard.play(audio, rate, channels, source) for guard in self._guards]
        self._noted_seconds[source] = len(audio) / (SAMPLE_BYTES * channels * rate) if all(taken) else 0.0

    def _is_cleared_by_interruption(self, source: Hashable) -> bool:
        queued = self._guards[0].unplayed_seconds(source) - self._noted_seconds[source]
        return queued > _DEVICE_BUFFER_SECONDS or _comes_from(self._output, _CLEARING_TRANSPORTS)


def _audio_writer_of(output: BaseOutputTransport) -> str:
    """From Pipecat 1.19 on, audio goes to `write_frame`, unless the transport overrides the older method."""
    old, new = "write_audio_frame", "write_frame"
    overrides_old = getattr(type(output), old, None) is not getattr(BaseOutputTransport, old, None)
    return new if hasattr(BaseOutputTransport, new) and not overrides_old else old


def _comes_from(transport: object, modules: tuple[str, ...]) -> bool:
    """Go by names, because importing a transport needs packages that only its users have."""
    return any(kind.__module__.startswith(modules) for kind in type(transport).__mro__)


def _upstream_of(processor: FrameProcessor) -> Iterator[FrameProcessor]:
    """Yield the processors before this one, nearest first, with those inside nested pipelines."""
    while processor := processor.previous:
        yield from _within(processor)


def _within(processor: FrameProcessor) -> Iterator[FrameProcessor]:
    yield processor
    for inner in reversed(processor.processors):
        yield from _within(inner)
