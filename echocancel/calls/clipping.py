"""Counts the samples at which a microphone clips."""

import numpy as np

CLIPPED_SHARE = 1e-3  # worth a warning. Real calls that cancel well touch full scale in up to 0.02%.

_FULL_SCALE = 0.98  # mu-law's largest value
_UNBOUNDED = 1.5  # float audio that goes past this has no ceiling at 1; resampled clipping overshoots less
_LOWEST_CEILING = 0.05  # equal peaks below this are coarse steps in quiet audio, not clipping
_AT_PEAK = 0.999


class Clipping:
    def __init__(self) -> None:
        self.samples = self._at_full_scale = self._flat_at_peak = 0
        self._peak = 0.0

    def add(self, mic: np.ndarray) -> float:
        """Take (frames, channels), with full scale at 1, and return their peak."""
        size = np.abs(mic)
        loudest = float(size.max())
        self.samples += size.size
        if loudest > self._peak:
            self._peak, self._flat_at_peak = loudest, 0
        if loudest >= _FULL_SCALE:
            self._at_full_scale += int(np.count_nonzero(size >= _FULL_SCALE))
        if loudest >= _AT_PEAK * self._peak:
            flat = (size[1:] >= _AT_PEAK * self._peak) & (mic[1:] == mic[:-1])
            self._flat_at_peak += int(np.count_nonzero(flat))
        return loudest

    @property
    def clipped(self) -> int:
        """The samples at full scale, or flat against a lower ceiling."""
        full = self._at_full_scale if self._peak < _UNBOUNDED else 0
        flat = self._flat_at_peak if self._peak > _LOWEST_CEILING else 0
        return max(full, flat)
