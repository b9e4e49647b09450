"""WAV from a pipe, as it arrives. Its writer could not go back to put in the length, so that is a hint."""

from pathlib import Path

from echocancel.formats.headers import BYTE_ORDERS, MAX_PADDING, is_metadata, promised_bytes
from echocancel.formats.pipes import Tap
from echocancel.formats.raw import RawFormat
from echocancel.formats.recording import Gap, Pieces, Recording
from echocancel.formats.wav import plain_wav

_MAX_METADATA_BYTES = 1 << 26  # a chunk that claims more is samples that happen to spell a name
_SKIP_BYTES = 1 << 16


def describe(path: Path, tap: Tap, layout: RawFormat) -> Recording:
    channels = tuple(range(layout.channels))
    return Recording(path, layout.rate, channels, None, "WAV", layout.subtype, lambda: _pieces(tap), True)


def _pieces(tap: Tap) -> Pieces:
    """Programs that speak a sentence at a time send one WAV after another."""
    while found := plain_wav(tap.peek):
        layout, (_, start, size) = found
        order, promised = BYTE_ORDERS[tap.peek(0, 4)], promised_bytes(tap.peek)
        _skip(tap, start)
        samples = _Samples(tap, size, order)
        yield from layout.pieces(samples.read)
        if start + samples.given < promised:
            yield Gap()
        _skip_metadata(tap, order)
    if tap.peek(0, 4) in BYTE_ORDERS:
        yield Gap()


class _Samples:
    """Reads the stated `size`, and then on to the end of the pipe unless something else follows."""

    def __init__(self, tap: Tap, size: int, order: str) -> None:
        self._tap, self._size, self._order = tap, size, order
        self._left: int | None = size
        self.given = 0

    def read(self, most: int) -> bytes:
        if self._left == 0:
            after = self._tap.peek(0, 9)
            another = any(after.startswith(name, at) for name in BYTE_ORDERS for at in (0, self._size % 2))
            if (
                another
                or is_metadata(after, self._size, self._order, _MAX_METADATA_BYTES)
                or (self._size and not self._tap.peek(MAX_PADDING + self._size % 2, 1))
            ):
                return b""
            self._left = None
        data = self._tap.read(most if self._left is None else min(most, self._left))
        self.given += len(data)
        if self._left is not None:
            self._left -= len(data)
        return data


def _skip_metadata(tap: Tap, order: str) -> None:
    while (head := tap.peek(0, 8)) and head[:4] not in BYTE_ORDERS:
        size = int.from_bytes(head[4:], "little" if order == "<" else "big")
        _skip(tap, 8 + size if head[0] else 1)  # a zero is the byte that pads an odd size


def _skip(tap: Tap, count: int) -> None:
    while count and (data := tap.read(min(count, _SKIP_BYTES))):
        count -= len(data)
