"""A WAV file that is playable at every moment while it grows.

libsndfile writes the true length only when it closes a file, which a killed process never does. Here the
header is rewritten after each block. Past 4 GB it becomes an RF64 header of the same size.
A pipe gets one header, which gives no length.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

from echocancel.formats.pipes import can_rewrite
from echocancel.formats.raw import RawFormat
from echocancel.formats.wav import wav_header


class GrowingWav:
    def __init__(self, path: Path, rate: int, channels: int, sample_format: str = "f32le") -> None:
        self._path, self._layout = path, RawFormat(sample_format, rate, channels)
        self._frames = 0
        self._file = path.open("wb", buffering=0)
        self._is_file = can_rewrite(self._file)
        self._append(self._header() if self._is_file else wav_header(self._layout, None))

    def write(self, block: np.ndarray) -> None:
        """Take (frames, channels): int16, or floats with full scale at 1."""
        self._append(self._layout.encode(block / 32768 if block.dtype.kind == "i" else block))
        self._frames += len(block)
        if self._is_file:
            self._file.seek(0)
            self._file.write(self._header())
            self._file.seek(self._size)

    def close(self) -> None:
        self._file.close()

    @property
    def _size(self) -> int:
        return len(self._header()) + self._frames * self._layout.frame_bytes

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
                f"{self._frames / self._layout.rate:.1f} s. Free some space or choose another disk"
            ) from None

    def _header(self) -> bytes:
        return wav_header(self._layout, self._frames, can_grow=True)
