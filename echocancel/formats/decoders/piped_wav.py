"""WAV from a pipe, as it arrives. Its writer could not go back to put in the length, so that is a hint."""

from pathlib import Path

from echocancel.formats.headers import BYTE_ORDERS, HEAD_BYTES, MAX_PADDING, find_chunk, is_metadata
from echocancel.formats.pipes import Tap
from echocancel.formats.raw import RawFormat
from echocancel.formats.recording import Gap, Pieces, Recording
from echocancel.formats.wav import FORMAT_BYTES, wav_layout

_MAX_METADATA_BYTES = 1 << 26  # a chunk that claims more is samples that happen to spell a name
_SKIP_BYTES = 1 << 16


def header(tap: Tap) -> tuple[RawFormat, int, int] | None:
    """If a WAV of plain samples comes next: their layout, first byte and stated size. It reads nothing."""
    head = tap.peek(0, HEAD_BYTES)
    if head[:4] not in BYTE_ORDERS or head[8:] != b"WAVE":
        return None
    described, audio = find_chunk(tap.peek, b"fmt "), find_chunk(tap.peek, b"data")
    if not described or not audio:
        return None
    layout = wav_layout(tap.peek(described.start, min(described.size, FORMAT_BYTES)), BYTE_ORDERS[head[:4]])
    return (layout, audio.start, audio.size) if layout else None


def describe(path: Path, tap: Tap, layout: RawFormat) -> Recording:
    channels = tuple(range(layout.channels))
    return Recording(path, layout.rate, channels, None, "WAV", layout.subtype, lambda: _pieces(tap), True)


def _pieces(tap: Tap) -> Pieces:
    """Programs that speak a sentence at a time send one WAV after another."""
    while found := header(tap):
        layout, start, size = found
        order = BYTE_ORDERS[tap.peek(0, 4)]
        _skip(tap, start)
        yield from layout.pieces(_Samples(tap, size, order).read)
        _skip_metadata(tap, order)
    if tap.peek(0, 4) in BYTE_ORDERS:
        yield Gap()


class _Samples:
    """Reads the stated `size`, and then on to the end of the pipe unless something else follows."""

    def __init__(self, tap: Tap, size: int, order: str) -> None:
        self._tap, self._size, self._order = tap, size, order
        self._left: int | None = size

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
