"""The far end that `playback` has been given and `capture` has not yet used."""

import threading
from typing import Any

import numpy as np

from echocancel._limits import MAX_QUEUED_SECONDS

# Frames are spare once 5 ms of them have stayed in the queue for 2 s. Taking any sooner could empty a
# queue that is filled in bursts, just in time.
_SURPLUS_SECONDS, _SURPLUS_AFTER_SECONDS = 0.005, 2


class PlaybackQueue:
    """A bounded first-in, first-out queue of frames. One thread may put while another takes."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._limit = MAX_QUEUED_SECONDS * sample_rate
        self._surplus = round(_SURPLUS_SECONDS * sample_rate)
        self._surplus_after, self._surplus_for = _SURPLUS_AFTER_SECONDS * sample_rate, 0
        self._frames = np.zeros((0, channels), np.float32)
        self._start = self._stop = 0
        self._lock = threading.Lock()
        self.underruns = 0

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            frames = self._frames[self._start : self._stop].copy()
            return vars(self) | {"_lock": None, "_frames": frames, "_start": 0, "_stop": len(frames)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __len__(self) -> int:
        return self._stop - self._start

    def put(self, far: np.ndarray) -> None:
        with self._lock:
            needed = len(self) + len(far)
            if needed > self._limit:
                raise ValueError(
                    f"playback would be more than {MAX_QUEUED_SECONDS} s ahead of capture; call capture as "
                    "the microphone's audio arrives, or stop_playback to drop what is queued"
                )
            if self._stop + len(far) > len(self._frames):
                roomier = np.zeros((2 * needed, self._frames.shape[1]), np.float32)
                roomier[: len(self)] = self._frames[self._start : self._stop]
                self._frames, self._start, self._stop = roomier, 0, len(self)
            self._frames[self._stop : self._stop + len(far)] = far
            self._stop += len(far)

    def take(self, count: int) -> np.ndarray:
        """Return the next `count` frames. What the queue lacks is silence, and is counted."""
        far = np.zeros((count, self._frames.shape[1]), np.float32)
        with self._lock:
            available = min(count, len(self))
            far[:available] = self._frames[self._start : self._start + available]
            self._start += available
            self.underruns += count - available
            self._surplus_for = self._surplus_for + count if len(self) >= self._surplus else 0
        return far

    def has_surplus(self, count: int) -> bool:
        """Whether 5 ms could be taken beyond the next `count` frames, and not be missed."""
        return self._surplus_for >= self._surplus_after and len(self) >= count + self._surplus

    def clear(self) -> None:
        with self._lock:
            self._start = self._stop
