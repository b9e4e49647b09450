"""Timeline: an EchoCanceller for a server whose two streams share nothing but a clock."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from echocancel._limits import MAX_FAR_CHANNELS, MAX_MIC_CHANNELS, MAX_RATE, MIN_RATE
from echocancel._locks import Rank, fork_safe_lock
from echocancel.agents._far_end import SAMPLE_BYTES, FarEnd
from echocancel.agents._mic_clock import STEADY_SECONDS, MicClock, Packet
from echocancel.engine import EchoCanceller, Stats

Pcm = bytes | bytearray | memoryview

DEFAULT_JITTER_MS = 60  # a timer on a busy event loop, and about what a caller's jitter buffer hides
_MAX_JITTER_MS = 500
_MAX_PACKET_SECONDS = 60
_FIRST_RATE = 16_000  # for checking the settings before the microphone's rate is known
# The far end is read this far behind the microphone, so that a turn is known before its first sample is due.
# It comes off the echo's delay, so the round trip to the caller must be longer.
_LAG_SECONDS = STEADY_SECONDS + 0.003


def loop_time() -> float:
    try:
        return asyncio.get_running_loop().time()
    except RuntimeError:
        return time.monotonic()


class Timeline:
    """Removes an agent's echo from a caller's microphone, given each stream as it passes.

    Audio is 16-bit little-endian PCM with its channels interleaved, at 8000 to 96000 Hz. The rates of the
    two ends may differ, and may change. Threads that share a timeline take turns.

    Args:
        clock: returns the time in seconds. The default is the running event loop's, or `time.monotonic`.
        jitter_ms: how late a piece of the agent's audio may be and still follow on without a gap, 0 to 500.
        settings: EchoCanceller's keywords.

    Raises:
        ValueError: a setting is out of range.
        TypeError: there is no such setting.
    """

    def __init__(
        self, *, clock: Callable[[], float] = loop_time, jitter_ms: float = DEFAULT_JITTER_MS, **settings: Any
    ) -> None:
        if not callable(clock):
            raise TypeError(f"clock is {clock!r}; give a function that returns seconds, like time.monotonic")
        if not (isinstance(jitter_ms, int | float) and 0 <= jitter_ms <= _MAX_JITTER_MS):
            raise ValueError(f"jitter_ms is {jitter_ms!r}; give a number from 0 to {_MAX_JITTER_MS}")
        if "sample_rate" in settings:
            raise TypeError("sample_rate is not a setting, because it comes with the audio; leave it out")
        self._clock, self._settings, self._turn = clock, settings, fork_safe_lock(Rank.TIMELINE)
        self._far = FarEnd(jitter_ms / 1000)
        self._open_mic(_FIRST_RATE, settings.get("mic_channels", 1))
        self._mic_channels = self._canceller.mic_channels

    def _open_mic(self, rate: int, channels: int) -> None:
        settings: dict[str, Any] = {"keep_background": True} | self._settings | {"mic_channels": channels}
        self._canceller = EchoCanceller(rate, **settings)
        self._mic_clock = MicClock()
        self._waiting: deque[Packet] = deque()
        self._index: int | None = None  # of the next sample for the engine, in the microphone's time
        self._is_real = np.ones(self._canceller.latency_samples, bool)  # for each sample inside the engine
        self._cleaned = np.zeros((0, channels), np.int16)

    def playback(self, far: Pcm, sample_rate: int, *, channels: int = 1, at: float | None = None) -> None:
        """Note audio as it is sent. It plays now, or after what is still playing. Up to 600 s may wait.

        `at` is the time by the clock at which it was or will be sent, if that is not now.
        """
        pcm = _checked("far", far, sample_rate, channels, MAX_FAR_CHANNELS)
        if at is not None and not (isinstance(at, int | float) and math.isfinite(at)):
            raise ValueError(f"at is {at!r}; give a time in seconds by the timeline's clock, or None for now")
        if pcm:
            with self._turn:
                self._far.add(pcm, sample_rate, channels, self._clock(), at)

    def stop_playback(self) -> None:
        """Drop what has not played yet. Call it when you tell the caller's end to do the same."""
        with self._turn:
            self._far.stop(self._clock())

    def capture(self, mic: Pcm, sample_rate: int, *, channels: int | None = None) -> bytes:
        """Return a packet of up to 60 s without its echo. Call it as soon as the packet arrives.

        While it is unclear which far end goes with a packet, nothing comes back for it, and a later call
        returns it too. `channels` defaults to the `mic_channels` setting.
        """
        channels = self._mic_channels if channels is None else channels
        pcm = _checked("mic", mic, sample_rate, channels, MAX_MIC_CHANNELS)
        audio = np.frombuffer(pcm, "<i2").reshape(-1, channels)
        seconds = len(audio) / sample_rate
        if seconds > _MAX_PACKET_SECONDS:
            raise ValueError(
                f"mic is {seconds:.0f} s long, and the limit is {_MAX_PACKET_SECONDS} s; "
                "give capture each packet as it arrives, or use echocancel.cancel for a recording"
            )
        if not pcm:
            return b""
        with self._turn:
            now = self._clock()
            if (sample_rate, channels) != (self._canceller.sample_rate, self._canceller.mic_channels):
                self._open_mic(sample_rate, channels)
            origin = self._origin
            self._waiting.append(self._mic_clock.place(audio, seconds, now))
            if self._mic_clock.is_new and self._origin != origin:  # the engine has little to unlearn yet
                self._far.untie()
            cleaned = []
            while self._waiting and not self._must_wait(self._waiting[0], now):
                cleaned.append(self._clean(self._waiting.popleft()))
            return b"".join(cleaned)

    @property
    def stats(self) -> Stats:
        """The canceller's. Its delay is the round trip to the caller."""
        return self._canceller.stats

    @property
    def _origin(self) -> float:
        return self._mic_clock.origin - _LAG_SECONDS

    def _echo_seconds(self) -> float:
        """Return how long the far end can be heard after it is sent."""
        delay_ms = self._canceller.stats.delay_ms
        return (
            (self._canceller.max_delay_ms if delay_ms is None else delay_ms) + self._canceller.tail_ms
        ) / 1000

    def _may_echo(self, mic_time: float) -> bool:
        return self._origin + mic_time < self._far.end + self._echo_seconds()

    def _must_wait(self, packet: Packet, now: float) -> bool:
        if packet.in_doubt and self._may_echo(packet.start):
            return True
        return self._far.is_awaited(packet.end, self._origin, now)

    def _clean(self, packet: Packet) -> bytes:
        start = round(packet.start * self._canceller.sample_rate)
        if self._index is None or start > self._index + 1:  # a lone sample is only rounding
            self._bridge(start)
        self._run(packet.audio, real=True)
        out, self._cleaned = self._cleaned[: len(packet.audio)], self._cleaned[len(packet.audio) :]
        return out.astype("<i2", copy=False).tobytes()

    def _bridge(self, stop: int) -> None:
        """Give the engine the far end that it missed, as far back as can still echo, beside silence."""
        rate = self._canceller.sample_rate
        count = round(self._echo_seconds() * rate)
        if not self._may_echo((stop if self._index is None else self._index) / rate):
            count = 0
        elif self._index is not None:
            count = min(count, stop - self._index)
        self._index = stop - count
        self._run(np.zeros((count, self._canceller.mic_channels), np.int16), real=False)

    def _run(self, mic: np.ndarray, *, real: bool) -> None:
        """Cancel, and keep the output that stems from real packets."""
        assert self._index is not None
        canceller, count = self._canceller, len(mic)
        far = self._far.read(self._index, count, canceller.sample_rate, canceller.far_channels, self._origin)
        out = canceller.process(far, mic)
        is_real = np.concatenate([self._is_real, np.full(count, real)])
        self._cleaned = np.concatenate([self._cleaned, out[is_real[:count]]])
        self._index, self._is_real = self._index + count, is_real[count:]


def _checked(name: str, audio: Any, rate: Any, channels: Any, most_channels: int) -> bytes:
    """Return a copy of `audio`, or say what is wrong with it."""
    for what, value, low, high in (
        ("sample_rate", rate, MIN_RATE, MAX_RATE),
        ("channels", channels, 1, most_channels),
    ):
        if not (isinstance(value, Integral) and low <= int(value) <= high):
            raise ValueError(f"{what} of {name} is {value!r}; give an integer from {low} to {high}")
    try:
        view = memoryview(audio)
    except TypeError:
        raise TypeError(f"{name} is a {type(audio).__name__}; give bytes of 16-bit PCM") from None
    if view.format.lstrip("<=@") not in ("B", "b", "c", "h"):
        raise TypeError(f"{name} holds items of type {view.format!r}; convert them to 16-bit PCM")
    if view.nbytes % (SAMPLE_BYTES * channels):
        raise ValueError(
            f"{name} has {view.nbytes} bytes, but a frame of 16-bit PCM with channels={channels} has "
            f"{SAMPLE_BYTES * channels}; give whole frames, and decode mu-law or Opus first"
        )
    return view.tobytes()
