"""EchoProcessor: the timeline as a LiveKit frame processor, with a tap on the session's audio output."""

import asyncio
import inspect
import traceback
from itertools import islice
from typing import Any

from echocancel.agents._guard import Adapter, Guard, missing_framework
from echocancel.engine.far_queue import SAMPLE_BYTES

try:
    from livekit import rtc
    from livekit.agents.voice import io

    from echocancel.agents._livekit_tap import TICKS_PER_SECOND, Tap, chain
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
        self._guards = [Guard("EchoProcessor", _TAP_ADVICE, 0, settings)]
        self._mic_watch = _MicWatch(self._guard)
        self._tap = Tap(self._guard, self._mic_watch.note_speech, self._end_if_over)
        self._then, self._enabled, self._is_closed = then, True, False
        self._rest = b""  # cleaned audio that does not fill a frame

    def playback_tap(self, output: io.AudioOutput) -> io.AudioOutput:
        """Follow what the session's audio output plays, from now on, and return that output."""
        if not isinstance(output, io.AudioOutput):
            raise TypeError(
                f"output is {output!r}, and not the session's audio output. "
                f"After session.start, add: {_TAP_LINE}"
            )
        self._mic_watch.note_output(output)
        with self._guard.reporting("could not tap the audio output, so the echo stays", "echo_left"):
            self._tap.follow(output)
        return output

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
        self._is_closed = False
        if _is_given_pre_connect_audio():
            return self._passed_on(frame, bytes(frame.data))
        # Gain control, and the processor behind this one, may rely on whole frames.
        pcm = self._rest + self._guard.clean(frame.data, frame.sample_rate, frame.num_channels)
        whole = len(pcm) - len(pcm) % frame.data.nbytes
        self._rest = pcm[whole:]
        return self._passed_on(frame, pcm[:whole]) if whole else _NoAudio(frame)

    def _passed_on(self, frame: rtc.AudioFrame, pcm: bytes) -> rtc.AudioFrame:
        if self._then is not None and self._then.enabled:
            with self._guard.reporting("goes on without the processor behind it, which failed"):
                size = frame.data.nbytes
                parts = [
                    self._then._process(_like(frame, pcm[i : i + size])) for i in range(0, len(pcm), size)
                ]
                return _like(parts[-1], b"".join(part.data for part in parts))
        return _like(frame, pcm)

    def _close(self) -> None:
        self._is_closed = True
        self._end_if_over()
        if self._then is not None:
            self._then._close()

    def _end_if_over(self) -> None:
        """A processor that comes from a selector is closed at each change of track, and then used again."""
        if self._is_closed and not self._tap.is_attached:
            self._mic_watch.stop()
            self._guard.end_call()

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


class _NoAudio(rtc.AudioFrame):
    """An empty frame, for when the audio is held. Silence in its place would break up the caller's words.

    Its buffer has a block all the same, because LiveKit's gain control fails on a buffer with none.
    """

    def __init__(self, like: rtc.AudioFrame) -> None:
        block = bytearray(SAMPLE_BYTES * like.num_channels * (like.sample_rate // TICKS_PER_SECOND))
        super().__init__(block, like.sample_rate, like.num_channels, 0, userdata=like.userdata)

    @property
    def data(self) -> memoryview:
        return super().data[:0]


class _MicWatch:
    """Says so if the processor is never run. Only a room's input runs it, and console mode has no room."""

    def __init__(self, guard: Guard) -> None:
        self._guard, self._is_over = guard, False
        self._due_seconds = _MIC_DUE_SECONDS
        self._timer: asyncio.TimerHandle | None = None

    def note_output(self, output: io.AudioOutput) -> None:
        labels = [link.label for link in chain(output)]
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
