"""Holds the far end back, to bring an echo that comes seconds late within the filters' reach."""

import numpy as np

from echocancel._limits import MAX_FOLLOWED_MS
from echocancel.engine.config import Config

_ERROR_MS = 30  # of a delay that the watch has found
_MARGIN_MS = 200  # of delay that is left to the filters, as room for jitter and drift


def lag_for(delay_ms: float, config: Config) -> int | None:
    """The frames by which to hold the far end back for an echo at this delay. None if it is too late."""
    if delay_ms > MAX_FOLLOWED_MS + _ERROR_MS:
        return None
    margin_ms = max(min(_MARGIN_MS, config.max_delay_ms / 2), _ERROR_MS)
    return 0 if delay_ms <= config.max_delay_ms else config.samples(max(delay_ms - margin_ms, 0))


class FarDelay:
    """A ring of `frames`, which starts as silence."""

    def __init__(self, frames: int, channels: int) -> None:
        self.frames, self._passed = frames, 0
        self._ring = np.zeros((frames, channels), np.float32)

    @property
    def is_filling(self) -> bool:
        return self._passed < self.frames

    def delayed(self, far: np.ndarray) -> np.ndarray:
        """Take (frames,) or (frames, channels), and return as much from that long before."""
        new, done = far.reshape(-1, self._ring.shape[1]), 0
        old = np.empty(new.shape, np.float32)
        while done < len(new):
            held = self._ring[self._passed % self.frames :][: len(new) - done]
            part = slice(done, done + len(held))
            old[part], held[:] = held, new[part]
            done, self._passed = part.stop, self._passed + len(held)
        return old
