"""The far end that `playback` has been given and `capture` has not yet used."""

import copy
import threading
from typing import Any

import numpy as np

from echocancel._limits import LOUDEST, MAX_QUEUED_SECONDS
from echocancel.engine.stages.resampler import Resampler

# Frames are spare once 5 ms of them have stayed in the queue for 2 s. Taking any sooner could empty a
# queue that is filled in bursts, just in time.
_SURPLUS_SECONDS, _SURPLUS_AFTER_SECONDS = 0.005, 2


class PlaybackQueue:
    """A bounded first-in, first-out queue of frames. One thread may put while another takes."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.underruns = 0
        self.paused = False
        self._rate = sample_rate
        self._surplus = round(_SURPLUS_SECONDS * sample_rate)
        self._surplus_after, self._surplus_for = _SURPLUS_AFTER_SECONDS * sample_rate, 0
        self._frames = np.zeros((0, channels), np.float32)
        self._start = self._stop = 0
        self._resampler: Resampler | None = None
        self._guessed = 0  # frames at the end that the resampler has given early, as if silence followed
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            own = {"_frames": self._frames[self._start : self._stop], "_start": 0, "_stop": len(self)}
            return copy.deepcopy(vars(self) | own | {"_lock": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __len__(self) -> int:
        return self._stop - self._start

    def check_room(self, frames: int, sample_rate: int) -> None:
        if len(self) + frames * self._rate // sample_rate > MAX_QUEUED_SECONDS * self._rate:
            raise ValueError(
                f"playback would be more than {MAX_QUEUED_SECONDS} s ahead of capture; call capture as "
                "the microphone's audio arrives, or stop_playback to drop what is queued"
            )

    def put(self, far: np.ndarray, sample_rate: int) -> int:
        """Add (frames, channels). Return how many bad samples had to be replaced, to convert the rate."""
        with self._lock:
            self.check_room(len(far), sample_rate)
            if sample_rate == self._rate:
                self._resampler = None
                self._append(far)
                return 0
            good = np.abs(far) <= LOUDEST
            self._append_converted(np.where(good, far, 0), sample_rate)
            return good.size - int(np.count_nonzero(good))

    def _append_converted(self, far: np.ndarray, sample_rate: int) -> None:
        """A resampler's last frames depend on what follows. They are queued as guesses, and then replaced."""
        if self._resampler is None or self._resampler.from_rate != sample_rate:
            self._resampler, self._guessed = Resampler(sample_rate, self._rate, far.shape[1]), 0
        sure, guessed = self._resampler.process(far), self._resampler.peek()
        waiting = min(self._guessed, len(self))
        self._stop -= waiting
        self._append(np.concatenate([sure, guessed])[self._guessed - waiting :])
        self._guessed = len(guessed)

    def _append(self, far: np.ndarray) -> None:
        if self._stop + len(far) > len(self._frames):
            roomier = np.zeros((2 * (len(self) + len(far)), self._frames.shape[1]), np.float32)
            roomier[: len(self)] = self._frames[self._start : self._stop]
            self._frames, self._start, self._stop = roomier, 0, len(self)
        self._frames[self._stop : self._stop + len(far)] = far
        self._stop += len(far)

    def take(self, count: int) -> np.ndarray:
        """Return the next `count` frames, or silence in a pause. What is lacking is silence, and counted."""
        far = np.zeros((count, self._frames.shape[1]), np.float32)
        with self._lock:
            if not self.paused:
                available = min(count, len(self))
                far[:available] = self._frames[self._start : self._start + available]
                self._start += available
                self.underruns += count - available
                self._surplus_for = self._surplus_for + count if len(self) >= self._surplus else 0
        return far

    def ahead(self, count: int) -> np.ndarray:
        """Return a copy of up to `count` frames that `take` would give next."""
        with self._lock:
            return self._frames[self._start : self._start + min(count, len(self))].copy()

    def has_surplus(self) -> bool:
        """Whether 5 ms could be taken early, and not be missed."""
        return self._surplus_for >= self._surplus_after and len(self) >= self._surplus and not self.paused

    def clear(self) -> None:
        with self._lock:
            self._start, self._resampler = self._stop, None
