"""EchoProcessor: the timeline as a LiveKit frame processor, with a tap on the session's audio output."""

import asyncio
import inspect
import math
import traceback
from collections.abc import Iterator
from itertools import islice
from typing import Any

from echocancel.agents._guard import Adapter, Guard, missing_framework
from echocancel.agents._steady_clock import loop_time
from echocancel.engine.far_queue import SAMPLE_BYTES

try:
    from livekit import rtc
    from livekit.agents.voice import io
except ImportError as error:
    raise missing_framework("livekit", error) from error

__all__ = ["EchoProcessor"]

_TAP_LINE = "session.output.audio = echo.playback_tap(session.output.audio)"
_TAP_ADVICE = f"after session.start, add: {_TAP_LINE}"
_CONSOLE_ADVICE = "try the agent in a room, with the dev command"
_INPUT_ADVICE = (
    "check that the caller publishes a microphone, and that the processor is in the room's "
    "AudioInputOptions(noise_cancellation=...). It never runs in console mode, or on an input of your own"
)
# After the agent begins to speak, the microphone is missed this soon: with no room, and in a room, where a
# caller may take a while to allow it.
_MIC_DUE_SECONDS, _MIC_DUE_IN_ROOM_SECONDS = 2, 30
_ROOM_INPUT_MODULE = "livekit.agents.voice.room_io"
_CALLERS_SEARCHED = 5  # enough for a subclass, or for a processor that wraps this one
_TICKS_PER_SECOND = 100  # WebRTC moves audio in blocks of 10 ms
_SOURCE_TICKS = 20  # that the room's output keeps queued, and throws away on a pause
_KEPT_SECONDS = 1  # of speech that should have played, in case the room reports that it broke off earlier


class EchoProcessor(Adapter, rtc.FrameProcessor[rtc.AudioFrame]):
    """Removes the agent's echo from one call. Give it to the room's input as `noise_cancellation`.

    Args:
        then: a frame processor of your own, which gets the audio once the echo is gone.
        settings: Timeline's `name`, `record`, `keep_seconds` and `state`, and EchoCanceller's keywords.

    Raises:
        ValueError: a setting is out of range.
        TypeError: there is no such setting, or `then` is not a frame processor.
    """

    def __init__(self, *, then: rtc.FrameProcessor[rtc.AudioFrame] | None = None, **settings: Any) -> None:
        if then is not None and not isinstance(then, rtc.FrameProcessor):
            raise TypeError(
                f"then is {then!r}; give an instance of rtc.FrameProcessor. NoiseCancellationOptions run "
                "inside LiveKit's native library and cannot be chained"
            )
        # The output is handed its audio before it plays, so none is ever worth waiting for.
        self._guard = Guard("EchoProcessor", _TAP_ADVICE, 0, settings)
        self._mic_watch = _MicWatch(self._guard)
        self._then, self._enabled = then, True

    def playback_tap(self, output: io.AudioOutput) -> io.AudioOutput:
        """Return an output to set as `session.output.audio`, which passes everything on to `output`."""
        if not isinstance(output, io.AudioOutput):
            raise TypeError(
                f"output is {output!r}, and not the session's audio output. "
                f"After session.start, add: {_TAP_LINE}"
            )
        if any(isinstance(link, _PlaybackTap) and link._guard is self._guard for link in _chain(output)):
            return output  # on_enter may run many times
        self._mic_watch.note_output(output)
        return _PlaybackTap(self._guard, self._mic_watch, output)

    @property
    def enabled(self) -> bool:
        return self._enabled

    @enabled.setter
    def enabled(self, value: bool) -> None:
        self._enabled = value
        self._mic_watch.stop()  # LiveKit gives no frames to a processor that is off

    # The rest are the methods that rtc.FrameProcessor has its subclasses fill in.

    def _process(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        if not (self._enabled and frame.samples_per_channel):
            return frame
        self._mic_watch.stop()
        if _is_given_pre_connect_audio():
            return self._passed_on(frame, bytes(frame.data))
        pcm = self._guard.clean(frame.data, frame.sample_rate, frame.num_channels)
        if not pcm:  # it comes with a later frame. LiveKit's gain control cannot take an empty one.
            return _like(
                frame, bytes(SAMPLE_BYTES * frame.num_channels * (frame.sample_rate // _TICKS_PER_SECOND))
            )
        return self._passed_on(frame, pcm)

    def _passed_on(self, frame: rtc.AudioFrame, pcm: bytes) -> rtc.AudioFrame:
        if self._then is not None and self._then.enabled:
            with self._guard.reporting("goes on without the processor behind it, which failed"):
                size = frame.data.nbytes  # it may rely on frames of one size
                pcm = bytes(-len(pcm) % size) + pcm  # they fall short only as a hold changes
                parts = [
                    self._then._process(_like(frame, pcm[i : i + size])) for i in range(0, len(pcm), size)
                ]
                return _like(parts[-1], b"".join(part.data for part in parts))
        return _like(frame, pcm)

    def _close(self) -> None:
        self._mic_watch.stop()
        self._guard.end_call()
        if self._then is not None:
            self._then._close()

    def _on_stream_info_updated(self, **info: str) -> None:
        if self._then is not None:
            self._then._on_stream_info_updated(**info)

    def _on_stream_info_cleared(self) -> None:
        if self._then is not None:
            self._then._on_stream_info_cleared()

    def _on_credentials_updated(self, **credentials: str) -> None:
        if self._then is not None:
            self._then._on_credentials_updated(**credentials)

    def _on_credentials_cleared(self) -> None:
        if self._then is not None:
            self._then._on_credentials_cleared()


def _is_given_pre_connect_audio() -> bool:
    """That is old audio with no echo in it, at any rate, which may come between live frames.

    No frame says which it is. But live ones come from `rtc.AudioStream`, and these from the room's input.
    """
    callers = islice(traceback.walk_stack(inspect.currentframe()), _CALLERS_SEARCHED)
    return any(each.f_globals.get("__name__", "").startswith(_ROOM_INPUT_MODULE) for each, _ in callers)


def _like(frame: rtc.AudioFrame, pcm: bytes) -> rtc.AudioFrame:
    """The buffer is writable, because gain control works in place."""
    samples = len(pcm) // (SAMPLE_BYTES * frame.num_channels)
    return rtc.AudioFrame(
        bytearray(pcm), frame.sample_rate, frame.num_channels, samples, userdata=frame.userdata
    )


def _chain(output: io.AudioOutput | None) -> Iterator[io.AudioOutput]:
    while output is not None:
        yield output
        output = output.next_in_chain


class _MicWatch:
    """Says so if the processor is never run. Only a room's input runs it, and console mode has no room."""

    def __init__(self, guard: Guard) -> None:
        self._guard, self._is_over = guard, False
        self._due_seconds = _MIC_DUE_SECONDS
        self._timer: asyncio.TimerHandle | None = None

    def note_output(self, output: io.AudioOutput) -> None:
        labels = [link.label for link in _chain(output)]
        if any("Console" in label for label in labels):
            self._guard.warn(
                "silent_mic",
                "LiveKit's console mode never runs the processor, so it removes no echo",
                _CONSOLE_ADVICE,
            )
        elif "RoomIO" in labels:
            self._due_seconds = _MIC_DUE_IN_ROOM_SECONDS

    def note_speech(self) -> None:
        if self._timer is None and not self._is_over:
            message = (
                "the agent speaks, but the processor has been given no microphone, so it removes no echo"
            )
            self._timer = asyncio.get_running_loop().call_later(
                self._due_seconds, self._guard.warn, "silent_mic", message, _INPUT_ADVICE
            )

    def stop(self) -> None:
        self._is_over = True
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


class _Speech:
    """One segment of the agent's speech, and how much of it is on the timeline. Places are in frames."""

    def __init__(self, guard: Guard, rate: int, channels: int) -> None:
        self._guard, self._rate, self._channels = guard, rate, channels
        self._frame_bytes = SAMPLE_BYTES * channels
        self._pcm, self._forgotten, self._laid = bytearray(), 0, 0
        self._ends_at = -math.inf

    def extend(self, frame: rtc.AudioFrame) -> None:
        self._pcm += frame.data

    def play(self) -> None:
        """Lay the rest on the timeline. A start waits for a tick, so starts lie whole ticks apart."""
        now, rest = loop_time(), self._pcm[(self._laid - self._forgotten) * self._frame_bytes :]
        start = now if now < self._ends_at else math.ceil(now * _TICKS_PER_SECOND) / _TICKS_PER_SECOND
        self._guard.play(rest, self._rate, self._channels, start)
        frames = len(rest) // self._frame_bytes
        self._laid, self._ends_at = self._laid + frames, max(start, self._ends_at) + frames / self._rate
        spent = self._laid - self._forgotten - round((self._ends_at - now + _KEPT_SECONDS) * self._rate)
        if spent > 0:
            del self._pcm[: spent * self._frame_bytes]
            self._forgotten += spent

    def break_off(self, played_seconds: float) -> None:
        """The room has paused. It will go on after the audio that it had queued."""
        self._guard.stop_playback()
        ticks = math.ceil(played_seconds * _TICKS_PER_SECOND) + _SOURCE_TICKS
        self._laid = max(min(ticks * self._rate // _TICKS_PER_SECOND, self._laid), self._forgotten)
        self._ends_at = -math.inf


class _PlaybackTap(io.AudioOutput):
    def __init__(self, guard: Guard, mic_watch: _MicWatch, output: io.AudioOutput) -> None:
        super().__init__(
            label="EchoProcessor", capabilities=io.AudioOutputCapabilities(pause=True), next_in_chain=output
        )
        self._guard, self._mic_watch = guard, mic_watch
        self._is_paused = self._is_used = False
        self._speech: _Speech | None = None
        self.on("playback_started", self._note_start)
        self.on("playback_progressed", self._note_progress)
        self.on("playback_finished", self._note_finish)

    @property
    def sample_rate(self) -> int | None:
        return self.next_in_chain.sample_rate

    def on_attached(self) -> None:
        super().on_attached()
        self._guard.has_tap = True

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        self._guard.has_tap = self._is_used = True
        await self.next_in_chain.capture_frame(frame)  # it waits here until the caller has subscribed
        await super().capture_frame(frame)
        self._mic_watch.note_speech()
        if self._speech is None:
            self._speech = _Speech(self._guard, frame.sample_rate, frame.num_channels)
        self._speech.extend(frame)
        if not self._is_paused:
            self._speech.play()

    def flush(self) -> None:
        super().flush()
        self.next_in_chain.flush()

    def clear_buffer(self) -> None:
        self._speech = None
        self._guard.stop_playback()
        self.next_in_chain.clear_buffer()

    def pause(self) -> None:
        self._is_paused = True  # the room plays on for a moment, and then reports where it broke off
        super().pause()

    def resume(self) -> None:
        super().resume()
        self._is_paused = False
        if self._speech is not None:
            self._speech.play()

    def _note_start(self, event: io.PlaybackStartedEvent) -> None:
        if not self._is_used:
            self._guard.log(
                "got its playback tap after this speech was begun, so the echo of it stays. If the agent "
                f"speaks in on_enter, start on_enter with: {_TAP_LINE.replace('session', 'self.session')}"
            )

    def _note_progress(self, event: io.PlaybackProgressedEvent) -> None:
        if self._is_paused and self._speech is not None:
            self._speech.break_off(event.offset + event.duration)

    def _note_finish(self, event: io.PlaybackFinishedEvent) -> None:
        self._speech = None
        if event.interrupted:
            self._guard.stop_playback()
