"""The far end that waits for its microphone, laid out by a clock and read back at the microphone's rate.

`Timeline` has a real clock. For `EchoCanceller.capture`, the count of its samples is the clock.

Audio that plays without a break is a run. The clock only says where a run starts: from there it is read
sample for sample beside the microphone, so no jitter reaches the engine. It is kept as it came and
resampled as it is read, so handing over a long speech costs one copy.
"""

import copy
import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from echocancel._samples import PCM
from echocancel.engine.stages.pcm import to_floats
from echocancel.engine.stages.resampler import PADDING, Interpolator

SAMPLE_BYTES = 2
MAX_AHEAD_SECONDS = 600  # a speech service can run minutes ahead. This is 29 MB at 24 kHz.
# Audio is kept for the first time after it has been read, in case the microphone's tie moves back. It waits
# to be read for the second, for microphone packets that a stall has held up.
_KEPT_SECONDS, UNREAD_SECONDS = 3, 30
_TIDY_SECONDS = 0.5  # Older audio is dropped in pieces this long.
# A run is tied to the microphone afresh once the two clocks have parted by this much. The engine has to find
# the delay again each time, but with more slack the far end could fall behind its echo.
_SLACK_SECONDS = 0.03
# An origin that falls by less at a time means that the caller's clock is the faster. Their loudspeaker then
# gets through a run sooner too, so the run moves with the origin, and the engine sees no jump.
_DRIFT_STEP_SECONDS = 0.01
_LOOKAHEAD_SECONDS = 0.0035  # the most that the resampler reads ahead, which it does at 8 kHz
_READY_SECONDS = 0.1  # the most that is converted before it is asked for
_ROUNDING = 1e-4  # of a sample
_NO_AUDIO = np.zeros((0, 1), np.float32)


class _Run:
    __slots__ = (
        "_first_frame", "_forgotten", "_format", "_frame_bytes", "_interpolator", "_length", "_pcm", "_ready",
        "_ready_index", "_type", "channels", "end", "origin", "rate", "start",
    )  # fmt: skip

    def __init__(self, start: float, rate: int, channels: int, sample_type: np.dtype) -> None:
        self.start, self.end, self.rate, self.channels = start, start, rate, channels
        self.origin: float | None = None  # that of the microphone's time, as this run is being read
        self._pcm = bytearray()
        self._length = self._forgotten = 0  # all its frames so far, and those that have left `_pcm`
        self._type, self._frame_bytes = sample_type, sample_type.itemsize * channels
        self._first_frame = 0  # the one that goes with the microphone's sample 0, by that origin
        self._format = 0, 0  # the rate and the channels in which it is being read
        self._interpolator: Interpolator | None = None
        self._ready = _NO_AUDIO  # converted audio,
        self._ready_index = 0  # from this sample of the microphone on

    def _set_length(self, frames: int) -> None:
        self._length, self.end = frames, self.start + frames / self.rate

    def extend(self, pcm: bytes) -> None:
        self._pcm += pcm
        self._set_length(self._forgotten + len(self._pcm) // self._frame_bytes)

    def bring_forward(self, seconds: float) -> None:
        self.start, self.origin = self.start - seconds, None
        self._set_length(self._length)

    def cut_at(self, time: float) -> None:
        del self._pcm[self._byte_at(time) :]
        self._ready = _NO_AUDIO
        self._set_length(self._forgotten + len(self._pcm) // self._frame_bytes)

    def forget_before(self, time: float) -> None:
        size = min(self._byte_at(time), len(self._pcm))
        del self._pcm[:size]
        self._forgotten += size // self._frame_bytes

    def _byte_at(self, time: float) -> int:
        return max(round((time - self.start) * self.rate) - self._forgotten, 0) * self._frame_bytes

    def read(self, index: int, count: int, rate: int, channels: int, origin: float) -> np.ndarray:
        """Return what plays beside `count` samples of the microphone, from `index` on."""
        if self.origin is None or abs(origin - self.origin) > _SLACK_SECONDS:
            self.origin, self._first_frame = origin, round((origin - self.start) * self.rate)
            self._ready = _NO_AUDIO
        elif 0 < self.origin - origin < _DRIFT_STEP_SECONDS:
            self.start, self.origin = self.start - (self.origin - origin), origin
            self._set_length(self._length)
        at = index - self._ready_index
        if self._format != (rate, channels) or not 0 <= at <= len(self._ready) - count:
            self._prepare(index, count, rate, channels)
            at = 0
        return self._ready[at : at + count]

    def _prepare(self, index: int, count: int, rate: int, channels: int) -> None:
        """Convert at least `count` samples, and more if they are here, since a larger piece costs less."""
        if self._format != (rate, channels):
            self._format = rate, channels
            self._interpolator = None if rate == self.rate else Interpolator(self.rate, rate, channels)
        interpolator, step = self._interpolator, self.rate / rate
        whole, part = divmod(index * self.rate, rate)
        first, reach = self._first_frame + whole, interpolator.reach if interpolator else 0
        here = self._length - first - reach - 1
        count *= max(int(min(here / step, _READY_SECONDS * rate) // max(count, 1)), 1)
        if interpolator:
            frames = self._frames(first - reach, math.ceil(count * step) + 2 * reach + PADDING, channels)
            self._ready = interpolator.read(frames.T, reach + part / rate, step, count)
        else:
            self._ready = self._frames(first, count, channels)
        self._ready_index = index

    def _frames(self, first: int, count: int, channels: int) -> np.ndarray:
        """Return (count, channels). What lies outside the run is silence."""
        first, size = first - self._forgotten, self._frame_bytes
        pcm = self._pcm[max(first, 0) * size : max(first + count, 0) * size]
        pcm = pcm if first >= 0 else bytearray(min(-first, count) * size) + pcm
        if self._type == PCM:
            audio = to_floats(pcm, (count, self.channels))
        else:
            audio = np.frombuffer(pcm.ljust(count * size, b"\0"), self._type).reshape(count, self.channels)
        return audio if self.channels == channels else audio.mean(axis=1, keepdims=True).repeat(channels, 1)


class FarQueue:
    """It holds 16-bit PCM or float32, as `sample_type` says."""

    __slots__ = ("_due_by", "_open", "_read_until", "_runs", "_tidied", "_type", "jitter_seconds")

    def __init__(self, jitter_seconds: float, sample_type: np.dtype = PCM) -> None:
        self.jitter_seconds, self._type = jitter_seconds, sample_type
        self._read_until = self._tidied = -math.inf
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
        if start + len(pcm) / (self._type.itemsize * channels * rate) > now + MAX_AHEAD_SECONDS:
            raise ValueError(
                f"playback would be more than {MAX_AHEAD_SECONDS} s ahead of the clock; send the audio "
                "nearer to when it plays, or call stop_playback to drop what is queued"
            )
        if not follows or (self._runs[-1].rate, self._runs[-1].channels) != (rate, channels):
            self._runs.append(_Run(start, rate, channels, self._type))
        self._runs[-1].extend(pcm)
        # The next piece is likely to be reported as long after it is sent as this one was.
        self._open, self._due_by = True, max(self.end, now + (now - sent)) + self.jitter_seconds
        oldest = max(min(self._read_until, now) - _KEPT_SECONDS, now - UNREAD_SECONDS)
        if oldest > self._tidied + _TIDY_SECONDS:
            self._forget_before(oldest)

    def _forget_before(self, oldest: float) -> None:
        while len(self._runs) > 1 and self._runs[0].end < oldest:
            self._runs.popleft()
        self._runs[0].forget_before(oldest)
        self._tidied = oldest

    def stop(self, time: float) -> None:
        """Drop what would play from `time` on."""
        while self._runs and self._runs[-1].start >= time:
            self._runs.pop()
        if self._runs:
            self._runs[-1].cut_at(time)
        self._open = False

    def bring_forward(self, seconds: float) -> None:
        """All that is queued plays this much sooner than the clock has said."""
        for run in self._runs:
            run.bring_forward(seconds)
        self._due_by -= seconds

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
        self._read_until = origin + (index + count) / rate
        return _mixed(self._runs, index, count, rate, channels, origin)

    def peek(self, index: int, count: int, rate: int, channels: int, origin: float) -> np.ndarray:
        """Like `read`, but it changes nothing, and stops where the queue does."""
        count = min(count, self.frames_from(index, rate, origin))
        return _mixed(map(copy.copy, self._runs), index, count, rate, channels, origin)

    def frames_from(self, index: int, rate: int, origin: float) -> int:
        """How many of the microphone's samples, from `index` on, have audio queued beside them."""
        return math.ceil(max((self.end - origin) * rate - index - _ROUNDING, 0))


def _mixed(
    runs: Iterable[_Run], index: int, count: int, rate: int, channels: int, origin: float
) -> np.ndarray:
    out = None
    start, stop = origin + index / rate, origin + (index + count) / rate
    for run in runs:
        if run.start > stop + _SLACK_SECONDS:
            break
        if run.end > start - _SLACK_SECONDS:
            played = run.read(index, count, rate, channels, origin)
            out = played if out is None else out + played
    return np.zeros((count, channels), np.float32) if out is None else out
