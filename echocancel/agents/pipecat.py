"""EchoFilter: the timeline as a Pipecat input filter, with a tap on the output."""

import math
from typing import Any

from echocancel.agents._far_end import SAMPLE_BYTES
from echocancel.agents._guard import Guard, missing_framework
from echocancel.agents._timeline import DEFAULT_JITTER_MS, Timeline, loop_time
from echocancel.engine import Stats

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InputAudioRawFrame,
        InterruptionFrame,
        OutputAudioRawFrame,
    )
    from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
except ImportError as error:
    raise missing_framework("pipecat", error) from error

__all__ = ["EchoFilter"]

_TAP_ADVICE = "Add it after the output: Pipeline([..., transport.output(), echo.playback_tap()])"


class EchoFilter(BaseAudioFilter):
    """Removes the agent's echo from one call. Give it to the transport as `audio_in_filter`.

    Args:
        then: a filter of your own, which gets the audio once the echo is gone.
        settings: EchoCanceller's keywords.

    Raises:
        ValueError: a setting is out of range.
        TypeError: there is no such setting, or `then` is not a filter.
    """

    def __init__(self, *, then: BaseAudioFilter | None = None, **settings: Any) -> None:
        if then is not None and not isinstance(then, BaseAudioFilter):
            raise TypeError(f"then is {then!r}; give an instance of a Pipecat BaseAudioFilter")
        timeline = Timeline(clock=loop_time, jitter_ms=DEFAULT_JITTER_MS, **settings)
        self._guard = Guard(timeline, "EchoFilter", _TAP_ADVICE)
        self._then, self._enabled = then, True
        self._rate, self._channels = 0, settings.get("mic_channels", 1)

    def playback_tap(self) -> FrameProcessor:
        """Return the processor that goes right after `transport.output()`. It passes every frame on."""
        return _PlaybackTap(self)

    @property
    def stats(self) -> Stats:
        return self._guard.timeline.stats

    async def start(self, sample_rate: int) -> None:
        self._rate = sample_rate
        if self._then is not None:
            await self._then.start(sample_rate)

    async def stop(self) -> None:
        if self._then is not None:
            await self._then.stop()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable
        if self._then is not None:
            await self._then.process_frame(frame)

    async def filter(self, audio: bytes) -> bytes:
        if self._enabled:
            audio = self._guard.clean(audio, self._rate)
        if audio and self._then is not None:
            with self._guard.reporting("goes on without the filter behind it, which failed"):
                return await self._then.filter(audio)
        return audio


class _PlaybackTap(FrameProcessor):
    """The output passes a chunk on when its write returns, and then starts to write the next.

    So within a turn, a chunk was sent when the one before it came here.
    """

    def __init__(self, echo: EchoFilter) -> None:
        super().__init__(enable_direct_mode=True)  # a queue would blur the times
        self._echo, self._guard = echo, echo._guard
        self._seen_at = self._next_due_by = self._interrupted_at = -math.inf
        self._destination: str | None = None

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        self._guard.has_tap = True
        if isinstance(frame, OutputAudioRawFrame) and direction is FrameDirection.DOWNSTREAM:
            self._note_chunk(frame)
        elif isinstance(frame, InterruptionFrame):
            self._interrupted_at = loop_time()
            self._guard.timeline.stop_playback()
        elif isinstance(frame, InputAudioRawFrame):
            self._check_format(frame)
        await self.push_frame(frame, direction)

    def _note_chunk(self, frame: OutputAudioRawFrame) -> None:
        now = loop_time()
        follows = now <= self._next_due_by
        if follows and frame.transport_destination != self._destination:
            self._guard.log("follows one output destination at a time, so the echo of the others stays")
            return
        sent = self._seen_at if follows else now
        if sent < self._interrupted_at:  # the caller's end has thrown it away, and the pacing starts afresh
            self._next_due_by = -math.inf
            return
        self._guard.play(frame.audio, frame.sample_rate, frame.num_channels, sent)
        seconds = len(frame.audio) / (SAMPLE_BYTES * frame.num_channels * frame.sample_rate)
        self._seen_at, self._next_due_by = now, now + seconds + DEFAULT_JITTER_MS / 1000
        self._destination = frame.transport_destination

    def _check_format(self, frame: InputAudioRawFrame) -> None:
        """A filter is given bare bytes, so only the frames that come by here can show a mismatch."""
        rate, channels = self._echo._rate, self._echo._channels
        if rate and (frame.sample_rate, frame.num_channels) != (rate, channels):
            self._guard.log(
                f"expects {channels}-channel audio at {rate} Hz, but the input frames differ, so the echo "
                "may stay. Set the transport's audio_in_sample_rate and EchoFilter's mic_channels to match"
            )
