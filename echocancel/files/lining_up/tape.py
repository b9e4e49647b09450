"""The recent part of a stream, by its place in the whole."""

import numpy as np
from numpy.typing import DTypeLike


class Tape:
    """Items are added at the end and dropped at the start. What it does not hold reads as zeros."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._bytes = np.dtype(dtype), bytearray()
        self._start = self.end = 0

    def add(self, items: np.ndarray) -> None:
        self._bytes += items.tobytes()
        self.end += len(items)

    def drop_before(self, place: int) -> None:
        dropped = max(min(place, self.end) - self._start, 0)
        del self._bytes[: dropped * self._dtype.itemsize]
        self._start += dropped

    def cut(self, start: int, end: int) -> np.ndarray:
        size, first, last = self._dtype.itemsize, max(start, self._start), min(end, self.end)
        if first >= last:
            return np.zeros(end - start, self._dtype)
        held = self._bytes[(first - self._start) * size : (last - self._start) * size]
        if (first, last) != (start, end):
            held = bytearray((first - start) * size) + held + bytes((end - last) * size)
        return np.frombuffer(held, self._dtype)
