"""EchoFilter: the timeline as a Pipecat input filter, with a tap on the output."""

import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

from echocancel.agents._guard import Adapter, Guard, missing_framework
from echocancel.agents._steady_clock import loop_time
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
_TOGETHER_SECONDS = 1.0  # two streams count as running at once until one has been missing for this long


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
        self._guard = Guard("EchoFilter", _TAP_ADVICE, DEFAULT_JITTER_MS, settings)
        self._input = _InputWatch(self._guard)
        self._then, self._enabled = then, True

    def playback_tap(self) -> FrameProcessor:
        """Return the processor that goes right after `transport.output()`. It passes every frame on."""
        return _PlaybackTap(self._guard, self._input)

    async def start(self, sample_rate: int) -> None:
        self._input.rate = sample_rate
        if self._then is not None:
            await self._then.start(sample_rate)

    async def stop(self) -> None:
        if closing := self._guard.end_call():
            await closing
        if self._then is not None:
            await self._then.stop()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable
        if self._then is not None:
            await self._then.process_frame(frame)

    async def filter(self, audio: bytes) -> bytes:
        if self._enabled and not self._input.is_shared:
            audio = self._guard.clean(audio, self._input.rate)
        if audio and self._then is not None:
            with self._guard.reporting("goes on without the filter behind it, which failed"):
                return await self._then.filter(audio)
        return audio


class _InputWatch:
    """A filter is given bare bytes, so only their frames can show whose they are, and their format."""

    def __init__(self, guard: Guard) -> None:
        self.rate = 0
        self._guard = guard
        self._user: object = None
        self._earlier_users: dict[object, float] = {}  # and when each gave way to another
        self._shared_until = -math.inf

    @property
    def is_shared(self) -> bool:
        """Whether the frames of several participants are coming in turn."""
        return loop_time() < self._shared_until

    def note(self, frame: InputAudioRawFrame) -> None:
        channels = self._guard.mic_channels
        if self.rate and (frame.sample_rate, frame.num_channels) != (self.rate, channels):
            self._guard.log(
                f"expects {channels}-channel audio at {self.rate} Hz, but the input frames differ, so the "
                "echo may stay. Set the transport's audio_in_sample_rate and EchoFilter's mic_channels "
                "to match"
            )
        user = getattr(frame, "user_id", None), frame.transport_source  # one may share a screen's sound too
        if user == self._user:
            return
        now = loop_time()
        recent = {each: at for each, at in self._earlier_users.items() if now - at < _TOGETHER_SECONDS}
        if user in recent:  # a caller who merely comes back under a new id never returns to the old one
            self._shared_until = now + _TOGETHER_SECONDS
            self._guard.log(
                "gets the audio of several participants in turn, and passes it on as it is, so the echo "
                "stays. Set audio_in_user_tracks=False in the transport's params, to have them mixed"
            )
        self._user, self._earlier_users = user, recent | {self._user: now}


class _PlaybackTap(FrameProcessor):
    """Finds the transport that it follows, and notes each chunk as that begins to write it.

    A chunk itself comes by only once its write has returned. Where writes block, the loudspeaker has played
    it by then, and its echo may have passed the filter. So chunks are taken as they come by only if no
    write has been seen, as behind an output that is not a transport.
    """

    def __init__(self, guard: Guard, input_watch: _InputWatch) -> None:
        super().__init__(enable_direct_mode=True)  # a queue would blur the times
        self._guard, self._input_watch = guard, input_watch
        self._input: BaseInputTransport | None = None
        self._output: BaseOutputTransport | None = None
        self._attached, self._sees_writes = ExitStack(), False
        self._destination: str | None = None
        self._chunk_seconds = 0.0

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        self._guard.has_tap = True
        if isinstance(frame, StartFrame):
            with self._guard.reporting(
                "could not attach to the transport, so it may date the agent's audio late"
            ):
                self._attach()
        elif isinstance(frame, InterruptionFrame) and self._is_cleared_by_interruption():
            self._guard.stop_playback()
        elif isinstance(frame, InputAudioRawFrame) and self._input is None:
            self._input_watch.note(frame)
        elif (
            isinstance(frame, OutputAudioRawFrame)
            and not self._sees_writes
            and direction is FrameDirection.DOWNSTREAM
        ):
            self._note_chunk(frame)
        await self.push_frame(frame, direction)

    async def cleanup(self) -> None:
        self._attached.close()
        await super().cleanup()

    def _attach(self) -> None:
        self._attached.close()
        upstream = list(_upstream_of(self))
        if output := next((each for each in upstream if isinstance(each, BaseOutputTransport)), None):
            self._wrap(output, _audio_writer_of(output), self._write)
            self._output = output
            self._guard.allow_jitter(0 if _comes_from(output, _WEBSOCKETS) else _TICK_MS)
        inputs = [each for each in upstream if isinstance(each, BaseInputTransport)]
        if len(inputs) == 1:
            self._wrap(inputs[0], "push_audio_frame", self._push)
            self._input = inputs[0]

    def _wrap(self, transport: FrameProcessor, name: str, wrapper: Callable[..., Awaitable[Any]]) -> None:
        """Route one method of this one transport through `wrapper`, until the pipeline ends."""
        method = getattr(transport, name)
        setattr(transport, name, partial(wrapper, method))
        self._attached.callback(setattr, transport, name, method)

    async def _push(self, push: Callable[[Frame], Awaitable[None]], frame: InputAudioRawFrame) -> None:
        self._input_watch.note(frame)
        await push(frame)

    async def _write(self, write: Callable[[Frame], Awaitable[bool]], frame: Frame) -> bool:
        if not isinstance(frame, OutputAudioRawFrame):
            return await write(frame)
        self._sees_writes = True
        seconds = self._note_chunk(frame)
        try:
            written = await write(frame)
        except Exception:
            self._guard.withdraw(seconds)
            raise
        if written is False:  # as when the caller has not connected yet
            self._guard.withdraw(seconds)
        return written

    def _note_chunk(self, frame: OutputAudioRawFrame) -> float:
        """Return the seconds that were put on the timeline."""
        is_playing = self._guard.unplayed_seconds > -DEFAULT_JITTER_MS / 1000
        if is_playing and frame.transport_destination != self._destination:
            self._guard.log("follows one output destination at a time, so the echo of the others stays")
            return 0.0
        if not self._guard.play(frame.audio, frame.sample_rate, frame.num_channels):
            return 0.0
        self._destination = frame.transport_destination
        self._chunk_seconds = len(frame.audio) / (SAMPLE_BYTES * frame.num_channels * frame.sample_rate)
        return self._chunk_seconds

    def _is_cleared_by_interruption(self) -> bool:
        is_far_ahead = self._guard.unplayed_seconds > self._chunk_seconds + _DEVICE_BUFFER_SECONDS
        return is_far_ahead or _comes_from(self._output, _CLEARING_TRANSPORTS)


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
