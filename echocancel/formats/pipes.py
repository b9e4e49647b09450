"""Standard input and named pipes, each read by a thread of its own.

One program often writes both ends' pipes. It would stall for good if we waited on one while it waited
for us to open or empty the other.
"""

import io
import os
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path

from echocancel.formats.recording import STANDARD_STREAM, unreadable

_READ_AHEAD_BYTES = 4 << 20  # how far one pipe may run ahead of the other: 20 s of 48 kHz 16-bit stereo
_MAX_APART_BYTES = 256 << 20  # between two readers of one pipe: minutes of a screen recording with its video
_READ_BYTES = 1 << 16
_WAKE_SECONDS = 0.2  # Windows delivers Ctrl-C only between waits
RETRY_SECONDS = 0.005  # for a stream that the program before us left non-blocking


def is_pipe(path: Path) -> bool:
    try:
        return path == STANDARD_STREAM or stat.S_ISFIFO(path.stat().st_mode)
    except OSError:
        return False


def is_standard_output(path: Path) -> bool:
    """Under any of its names, such as `/dev/stdout`."""
    with suppress(OSError):
        return path == STANDARD_STREAM or os.path.samestat(path.stat(), os.fstat(1))
    return False


def can_rewrite(stream: io.FileIO) -> bool:
    """Whether a header can be written again in its place.

    `seekable` is no guide: on Windows a pipe claims to be, and would get the second header as audio.
    """
    return stat.S_ISREG(os.fstat(stream.fileno()).st_mode) and not _appends(stream)


def _appends(stream: io.FileIO) -> bool:
    """After `>>`, every write goes to the end, wherever it is aimed."""
    with suppress(ImportError):
        import fcntl

        return bool(fcntl.fcntl(stream, fcntl.F_GETFL) & os.O_APPEND)
    return False


class Pipe:
    """Each of its `taps` gets every byte."""

    def __init__(self, path: Path, taps: int) -> None:
        if path == STANDARD_STREAM and os.isatty(0):
            raise unreadable(path, "it is a terminal; pipe audio into the command, or name a file")
        self.path = path
        self._changed = threading.Condition()
        self._ended = False
        self._failure: str | None = None
        self._unread = [bytearray() for _ in range(taps)]
        self.taps = [Tap(self, unread) for unread in self._unread]
        threading.Thread(target=self._fill, name="echocancel-pipe", daemon=True).start()

    def close(self) -> None:
        """Whoever is waiting finds the pipe at its end."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def drop(self, tap: "Tap") -> None:
        """Stop keeping bytes for a tap that nobody will read any more."""
        with self._changed:
            self._unread = [unread for unread in self._unread if unread is not tap.unread]

    def take(self, unread: bytearray, least: int, part: slice, *, remove: bool) -> bytes:
        """Wait for `least` bytes or the end, and give that `part` of what there is."""
        with self._changed:
            while len(unread) < min(least, _READ_AHEAD_BYTES) and not self._ended:
                self._changed.wait(_WAKE_SECONDS)
            if self._failure:
                raise unreadable(self.path, self._failure)
            data = bytes(unread[part])
            if remove:
                del unread[part]
                self._changed.notify_all()
        return data

    def _fill(self) -> None:
        standard = self.path == STANDARD_STREAM
        try:
            with io.FileIO(0 if standard else self.path, closefd=not standard) as stream:
                while self._has_room() and (data := stream.read(_READ_BYTES)) != b"":
                    if data is None:
                        time.sleep(RETRY_SECONDS)
                    else:
                        self._hand_out(data)
        except OSError as error:
            self._failure = error.strerror
        finally:
            self.close()

    def _has_room(self) -> bool:
        with self._changed:
            while not self._ended and all(len(unread) >= _READ_AHEAD_BYTES for unread in self._unread):
                self._changed.wait()
            return not self._ended

    def _hand_out(self, data: bytes) -> None:
        with self._changed:
            for unread in self._unread:
                unread += data
                if len(unread) > _MAX_APART_BYTES:
                    limit = _MAX_APART_BYTES >> 20
                    self._failure = f"its two tracks lie more than {limit} MB apart; save it to a file first"
                    self._ended = True
            self._changed.notify_all()


class Tap:
    """One reader's place in a pipe."""

    def __init__(self, pipe: Pipe, unread: bytearray) -> None:
        self.pipe, self.unread = pipe, unread

    def read(self, most: int) -> bytes:
        """Whatever has arrived, as soon as anything has. Nothing means the end."""
        return self.pipe.take(self.unread, min(most, 1), slice(most), remove=True)

    def peek(self, offset: int, count: int) -> bytes:
        """Wait for bytes ahead, and leave them unread. It sees no further than the pipe reads ahead."""
        return self.pipe.take(self.unread, offset + count, slice(offset, offset + count), remove=False)
