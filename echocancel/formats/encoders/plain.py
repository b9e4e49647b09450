"""Plain samples, bare or behind a WAV header: for pipes, and for audio whose length is not yet known."""

import io
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from echocancel.formats.pipes import RETRY_SECONDS
from echocancel.formats.raw import RawFormat
from echocancel.formats.recording import STANDARD_STREAM
from echocancel.formats.wav import wav_header


@contextmanager
def writing(
    path: Path, layout: RawFormat, frames: int | None, *, as_wav: bool
) -> Iterator[Callable[[np.ndarray], None]]:
    """Nothing is held back. If `path` turns out to be a file, its header gets the true length at the end."""
    standard, written = path == STANDARD_STREAM, 0
    with io.FileIO(1 if standard else path, "w", closefd=not standard) as stream:
        start = stream.tell() if stream.seekable() and not _appends(stream) else None

        def header(frames: int | None) -> bytes:
            return wav_header(layout, frames, can_grow=start is not None) if as_wav else b""

        def write(audio: np.ndarray) -> None:
            nonlocal written
            _send(stream, layout.encode(audio))
            written += len(audio)

        _send(stream, header(frames))
        try:
            yield write
        finally:
            if start is not None:
                end = stream.tell()
                stream.seek(start)
                _send(stream, header(written))
                stream.seek(end)


def _appends(stream: io.FileIO) -> bool:
    """After `>>`, every write goes to the end, wherever it is aimed."""
    with suppress(ImportError):
        import fcntl

        return bool(fcntl.fcntl(stream, fcntl.F_GETFL) & os.O_APPEND)
    return False


def _send(stream: io.FileIO, data: bytes) -> None:
    left = memoryview(data)
    while left:
        taken = stream.write(left)
        if taken is None:
            time.sleep(RETRY_SECONDS)
        left = left[taken or 0 :]
