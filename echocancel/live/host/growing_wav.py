"""A float WAV file that is playable at every moment while it grows.

libsndfile writes the true length only when it closes a file, which a killed process never does. Here the
header is rewritten after each block. Past 4 GB it becomes an RF64 header of the same size.
"""

import struct
from contextlib import suppress
from pathlib import Path

from echocancel.live.blocks import Block

_RIFF_LIMIT = 0xFFFFFFFF
_HEADER_BYTES = 94
_IEEE_FLOAT = 3


class GrowingWav:
    def __init__(self, path: Path, rate: int, channels: int) -> None:
        self._path, self._rate, self._channels = path, rate, channels
        self._frame_bytes = 4 * channels
        self._frames = 0
        self._file = path.open("wb", buffering=0)
        self._append(self._header())

    def write(self, block: Block) -> None:
        self._append(block.astype("<f4").tobytes())
        self._frames += len(block)
        self._file.seek(0)
        self._file.write(self._header())
        self._file.seek(self._size)

    def close(self) -> None:
        self._file.close()

    @property
    def _size(self) -> int:
        return _HEADER_BYTES + self._frames * self._frame_bytes

    def _append(self, data: bytes) -> None:
        remaining = memoryview(data)
        try:
            while remaining:
                remaining = remaining[self._file.write(remaining) :]
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(min(self._size, self._file.tell()))
            self._file.close()
            raise OSError(
                f"cannot write {self._path}: {error.strerror}; it holds the first "
                f"{self._frames / self._rate:.1f} s. Free some space or choose another disk"
            ) from None

    def _header(self) -> bytes:
        sizes = (self._size - 8, self._size - _HEADER_BYTES, self._frames)
        large = sizes[0] >= _RIFF_LIMIT
        riff, data, frames = (0xFFFFFFFF,) * 3 if large else sizes
        layout = (self._channels, self._rate, self._rate * self._frame_bytes, self._frame_bytes, 32)
        return b"".join(
            [
                struct.pack("<4sI4s", b"RF64" if large else b"RIFF", riff, b"WAVE"),
                struct.pack("<4sI3QI", b"ds64" if large else b"JUNK", 28, *sizes, 0),
                struct.pack("<4sIHHIIHHH", b"fmt ", 18, _IEEE_FLOAT, *layout, 0),
                struct.pack("<4sII", b"fact", 4, frames),
                struct.pack("<4sI", b"data", data),
            ]
        )
