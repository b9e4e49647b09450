"""`capture`'s place in the far end that `playback` has queued. Its clock is the count of frames taken."""

import copy
import threading
from typing import Any

import numpy as np

from echocancel._limits import LOUDEST, MAX_QUEUED_SECONDS
from echocancel.engine.far_queue import FarQueue

# Frames are spare once 5 ms of them have stayed in the queue for 2 s. Taking any sooner could empty a
# queue that is filled in bursts, just in time.
_SURPLUS_SECONDS, _SURPLUS_AFTER_SECONDS = 0.005, 2


class PlaybackQueue:
    """A bounded first-in, first-out queue of frames. One thread may put while another takes."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.underruns = self._taken = 0
        self.paused = False
        self._rate, self._channels = sample_rate, channels
        self._surplus = round(_SURPLUS_SECONDS * sample_rate)
        self._surplus_after, self._surplus_for = _SURPLUS_AFTER_SECONDS * sample_rate, 0
        self._lock = threading.RLock()
        self.clear()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return copy.deepcopy(vars(self) | {"_lock": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __len__(self) -> int:
        return self._far.frames_from(self._taken, self._rate, 0.0)

    def check_room(self, frames: int, sample_rate: int) -> None:
        if len(self) + frames * self._rate // sample_rate > MAX_QUEUED_SECONDS * self._rate:
            raise ValueError(
                f"playback would be more than {MAX_QUEUED_SECONDS} s ahead of capture; call capture as "
                "the microphone's audio arrives, or stop_playback to drop what is queued"
            )

    def put(self, far: np.ndarray, sample_rate: int) -> int:
        """Add (frames, channels). Return how many bad samples had to be replaced, to convert the rate."""
        bad = 0
        if sample_rate != self._rate:
            good = np.abs(far) <= LOUDEST
            far, bad = np.where(good, far, np.float32(0)), good.size - int(np.count_nonzero(good))
        with self._lock:
            self.check_room(len(far), sample_rate)
            if len(far):
                self._far.add(far.tobytes(), sample_rate, self._channels, self._taken / self._rate, None)
        return bad

    def take(self, count: int) -> np.ndarray:
        """Return the next `count` frames, or silence in a pause. What is lacking is silence, and counted."""
        with self._lock:
            if self.paused:
                return np.zeros((count, self._channels), np.float32)
            far = self._far.read(self._taken, count, self._rate, self._channels, 0.0)
            spare = len(self) - count
            self._taken, self.underruns = self._taken + count, self.underruns + max(-spare, 0)
            self._surplus_for = self._surplus_for + count if spare >= self._surplus else 0
        return far

    def ahead(self, count: int) -> np.ndarray:
        """Return up to `count` frames that `take` would give next, and none in a pause."""
        with self._lock:
            return self._far.peek(self._taken, 0 if self.paused else count, self._rate, self._channels, 0.0)

    def has_surplus(self) -> bool:
        """Whether 5 ms could be taken early, and not be missed."""
        return self._surplus_for >= self._surplus_after and len(self) >= self._surplus and not self.paused

    def clear(self) -> None:
        with self._lock:
            # Audio at another rate may end within a frame, and the next piece still joins it.
            self._far, self._taken = FarQueue(0.999 / self._rate, np.dtype(np.float32)), 0
