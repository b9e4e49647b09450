"""Plain samples, bare or behind a WAV header: for pipes, and for audio whose length is not yet known."""

import errno
import io
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from echocancel.formats.pipes import RETRY_SECONDS, can_rewrite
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
        start = stream.tell() if can_rewrite(stream) else None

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


def _send(stream: io.FileIO, data: bytes) -> None:
    left = memoryview(data)
    while left:
        try:
            taken = stream.write(left)
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:  # its word for a reader that has gone
                raise BrokenPipeError(errno.EPIPE, "Broken pipe") from None
            raise
        if taken is None:
            time.sleep(RETRY_SECONDS)
        left = left[taken or 0 :]
