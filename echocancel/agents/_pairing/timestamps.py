"""Reads the timestamps of RTP and its kin, which say exactly how much audio is missing before a packet."""

from collections import deque

WRAP = 2**32
_REMEMBERED = 16  # packets and gaps. A network shuffles only neighbours.


class Timestamps:
    """They count samples."""

    __slots__ = ("_gaps", "_next", "_seen")

    def __init__(self) -> None:
        self._next: int | None = None
        self._gaps = deque[tuple[int, int]](maxlen=_REMEMBERED)  # the start and the length of each
        self._seen = deque[tuple[int, int]](maxlen=_REMEMBERED)

    def skip(self, frames: int) -> None:
        """A packet has come with no timestamp."""
        if self._next is not None:
            self._next += frames

    def missing_before(self, timestamp: int, frames: int, pcm: bytes) -> int | None:
        """Return None for a packet that is a duplicate, or that a later one has overtaken.

        Any other step back is the start of a new count, and is returned as it is.
        """
        packet, expected = (timestamp, hash(pcm)), timestamp if self._next is None else self._next
        step = (timestamp - expected + WRAP // 2) % WRAP - WRAP // 2
        if 2 * abs(step) < frames:  # Timestamps that were rounded to milliseconds waver.
            timestamp, step = expected, 0
        elif step > 0:
            self._gaps.append((expected, step))
        elif packet in self._seen or any((timestamp - start) % WRAP < size for start, size in self._gaps):
            return None
        self._seen.append(packet)
        self._next = timestamp + frames
        return step

    def forget_gaps(self) -> None:
        """The last step was the start of a new count."""
        self._gaps.clear()
