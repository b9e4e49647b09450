"""The recent part of a stream, by its place in the whole."""

import numpy as np
from numpy.typing import DTypeLike


class Tape:
    """Items are added at the end and dropped at the start. What it does not hold reads as zeros."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._bytes = np.dtype(dtype), np.zeros(0, np.uint8)
        self._base = self._start = self.end = 0  # the places of the buffer's first item, and of those kept

    def add(self, items: np.ndarray) -> None:
        if (self.end + len(items) - self._base) * self._dtype.itemsize > len(self._bytes):
            self._make_room(len(items))
        self._span(self.end, self.end + len(items))[:] = np.ascontiguousarray(items).ravel().view(np.uint8)
        self.end += len(items)

    def drop_before(self, place: int) -> None:
        self._start = max(min(place, self.end), self._start)

    def cut(self, start: int, end: int) -> np.ndarray:
        size, first, last = self._dtype.itemsize, max(start, self._start), min(end, self.end)
        out = np.zeros(end - start, self._dtype)
        if first < last:
            out.ravel().view(np.uint8)[(first - start) * size : (last - start) * size] = self._span(
                first, last
            )
        return out

    def _span(self, start: int, end: int) -> np.ndarray:
        """Items are moved as bytes, since NumPy is slow to copy records."""
        size = self._dtype.itemsize
        return self._bytes[(start - self._base) * size : (end - self._base) * size]

    def _make_room(self, count: int) -> None:
        """Move what is kept to the front. The buffer is used again if it can be, as new pages are slow."""
        kept = self._span(self._start, self.end)
        needed = len(kept) + count * self._dtype.itemsize
        if len(self._bytes) < 1.25 * needed:
            self._bytes = np.empty(needed + needed // 2, np.uint8)
        self._bytes[: len(kept)], self._base = kept, self._start
