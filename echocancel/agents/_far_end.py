"""What the agent has sent, laid out by the clock and read back at the microphone's rate.

Audio that plays without a break is a run. The clock only says where a run starts: from there it is read
sample for sample beside the microphone, so no jitter reaches the engine. It is kept as it came and
resampled as it is read, so handing over a long speech costs one copy.
"""

import math
from collections import deque

import numpy as np

from echocancel._samples import as_float32
from echocancel.engine.stages.resampler import Resampler

SAMPLE_BYTES = 2
MAX_AHEAD_SECONDS = 600  # a speech service can run minutes ahead. This is 29 MB at 24 kHz.
# Audio is kept for the first time after it has been read, in case the microphone's tie moves back. It waits
# to be read for the second, for microphone packets that a stall has held up.
_KEPT_SECONDS, _UNREAD_SECONDS = 3, 30
# A run is tied to the microphone afresh once the two clocks have parted by this much. The engine has to find
# the delay again each time, but with more slack the far end could fall behind its echo.
_SLACK_SECONDS = 0.03
# An origin that falls by less at a time means that the caller's clock is the faster. Their loudspeaker then
# gets through a run sooner too, so the run moves with the origin, and the engine sees no jump.
_DRIFT_STEP_SECONDS = 0.01
_LOOKAHEAD_SECONDS = 0.0035  # the most that the resampler reads ahead, which it does at 8 kHz


class _Run:
    def __init__(self, start: float, rate: int, channels: int) -> None:
        self.start, self.rate, self.channels = start, rate, channels
        self.origin: float | None = None  # that of the microphone's time, as this run is being read
        self._pcm, self._forgotten = bytearray(), 0
        self._frame_bytes = SAMPLE_BYTES * channels
        self._resampler = Resampler(rate, rate, 1)
        self._resampled = np.zeros((0, 1), np.float32)
        self._next_frame = 0  # of this run, for the resampler
        self._next_read: tuple[int, int] | None = None  # the index and rate with which reading would go on

    @property
    def end(self) -> float:
        return self.start + (self._forgotten + len(self._pcm) // self._frame_bytes) / self.rate

    def extend(self, pcm: bytes) -> None:
        self._pcm += pcm

    def cut_at(self, time: float) -> None:
        del self._pcm[self._byte_at(time) :]

    def forget_before(self, time: float) -> None:
        size = min(self._byte_at(time), len(self._pcm))
        del self._pcm[:size]
        self._forgotten += size // self._frame_bytes

    def _byte_at(self, time: float) -> int:
        return max(round((time - self.start) * self.rate) - self._forgotten, 0) * self._frame_bytes

    def add_to(self, out: np.ndarray, index: int, rate: int, origin: float) -> None:
        """Add what plays from the microphone's sample `index` on."""
        if self.origin is None or abs(origin - self.origin) > _SLACK_SECONDS:
            self.origin, self._next_read = origin, None
        elif 0 < self.origin - origin < _DRIFT_STEP_SECONDS:
            self.start, self.origin = self.start - (self.origin - origin), origin
        count, channels = out.shape
        if self._next_read != (index, rate):
            self._resampler, self._resampled = Resampler(self.rate, rate, channels), out[:0]
            self._next_frame = round((self.origin + index / rate - self.start) * self.rate)
            self._resample(math.ceil(self._resampler.held_seconds * self.rate), channels)
        while len(self._resampled) < count:
            self._resample(math.ceil((count - len(self._resampled)) * self.rate / rate), channels)
        out += self._resampled[:count]
        self._resampled, self._next_read = self._resampled[count:], (index + count, rate)

    def _resample(self, count: int, channels: int) -> None:
        """Take in the next `count` frames. Those outside the run are silence."""
        first = self._next_frame - self._forgotten
        pcm = self._pcm[max(first, 0) * self._frame_bytes : max(first + count, 0) * self._frame_bytes]
        audio = as_float32("far", np.frombuffer(pcm, "<i2").reshape(-1, self.channels), self.channels)
        if self.channels != channels:
            audio = audio.mean(axis=1, keepdims=True)
        block = np.zeros((count, channels), np.float32)
        block[max(-first, 0) :][: len(audio)] = audio
        self._resampled = np.concatenate([self._resampled, self._resampler.process(block)])
        self._next_frame += count


class FarEnd:
    def __init__(self, jitter_seconds: float) -> None:
        self.jitter_seconds = jitter_seconds
        self._read_until = -math.inf
        self._runs: deque[_Run] = deque()
        self._open = False  # whether more audio may join the last run
        self._due_by = -math.inf  # when to give up on that audio

    @property
    def start(self) -> float:
        """When the oldest run that is kept began to play."""
        return self._runs[0].start if self._runs else math.inf

    @property
    def end(self) -> float:
        """When the last of it has played."""
        return self._runs[-1].end if self._runs else -math.inf

    def add(self, pcm: bytes, rate: int, channels: int, now: float, at: float | None) -> None:
        """Lay audio at `at` or `now`, or behind what is still playing then."""
        end, sent = self.end, now if at is None else at
        follows = self._open and sent <= end + (self.jitter_seconds if at is None else 0)
        start = end if follows else max(sent, end)
        if start + len(pcm) / (SAMPLE_BYTES * channels * rate) > now + MAX_AHEAD_SECONDS:
            raise ValueError(
                f"playback would be more than {MAX_AHEAD_SECONDS} s ahead of the clock; send the audio "
                "nearer to when it plays, or call stop_playback to drop what is queued"
            )
        if not follows or (self._runs[-1].rate, self._runs[-1].channels) != (rate, channels):
            self._runs.append(_Run(start, rate, channels))
        self._runs[-1].extend(pcm)
        # The next piece is likely to be reported as long after it is sent as this one was.
        self._open, self._due_by = True, max(self.end, now + (now - sent)) + self.jitter_seconds
        oldest = max(min(self._read_until, now) - _KEPT_SECONDS, now - _UNREAD_SECONDS)
        while len(self._runs) > 1 and self._runs[0].end < oldest:
            self._runs.popleft()
        self._runs[0].forget_before(oldest)

    def stop(self, time: float) -> None:
        """Drop what would play from `time` on."""
        while self._runs and self._runs[-1].start >= time:
            self._runs.pop()
        if self._runs:
            self._runs[-1].cut_at(time)
        self._open = False

    def untie(self) -> None:
        """Read every run from the next origin that is given, however near it is to the last."""
        for run in self._runs:
            run.origin = None

    def is_awaited(self, mic_time: float, origin: float, now: float) -> bool:
        """Whether audio that plays before `mic_time` may still be reported."""
        if not (self._open and self.jitter_seconds and now < self._due_by):
            return False
        run = self._runs[-1]
        tie = origin if run.origin is None else min(run.origin, origin + _SLACK_SECONDS)
        return mic_time + tie + _LOOKAHEAD_SECONDS > run.end

    def read(self, index: int, count: int, rate: int, channels: int, origin: float) -> np.ndarray:
        """Return what played beside `count` microphone samples, of which number 0 falls at `origin`."""
        out = np.zeros((count, channels), np.float32)
        start, stop = origin + index / rate, origin + (index + count) / rate
        self._read_until = stop
        for run in self._runs:
            if run.start > stop + _SLACK_SECONDS:
                break
            if run.end > start - _SLACK_SECONDS:
                run.add_to(out, index, rate, origin)
        return out
