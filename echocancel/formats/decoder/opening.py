"""Opens a file or a pipe in FFmpeg, which can then open nothing else."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from echocancel.formats.decoder.sizes import HEAD_BYTES, TAIL_BYTES, Ends
from echocancel.formats.pipes import Tap

# Playlists, scripts and lists of other files are not among these.
_FORMATS = (
    "mov,matroska,ogg,asf,flv,avi,mpegts,mpeg,nut,aac,ac3,eac3,amr,mp3,flac,wv,wav,w64,aiff,au,caf,nistsphere"
)
_FILE_OPTIONS = {"protocol_whitelist": "file", "max_probe_packets": "1"}
# A pipe's first audio waits half a second at most, in place of five.
_PIPE_OPTIONS = {"protocol_whitelist": "none", "analyzeduration": "500000", "max_probe_packets": "1"}


class NotMedia(Exception):
    """FFmpeg cannot open it. The message is FFmpeg's reason."""


class PipeReader:
    """PyAV swallows Ctrl-C inside a read, so whatever interrupts one is kept, and raised afterwards."""

    def __init__(self, tap: Tap) -> None:
        self._tap, self._head, self._tail, self._size = tap, tap.peek(0, HEAD_BYTES), bytearray(), 0
        self._interruption: BaseException | None = None

    def read(self, most: int) -> bytes:
        try:
            data = b"" if self._interruption else self._tap.read(most)
        except BaseException as error:
            self._interruption, data = error, b""
        self._size += len(data)
        self._tail += data
        del self._tail[:-TAIL_BYTES]
        return data

    def raise_interruption(self) -> None:
        if self._interruption:
            raise self._interruption

    def ends(self) -> Ends:
        """This reads whatever FFmpeg has left."""
        while self.read(TAIL_BYTES):
            pass
        self.raise_interruption()
        return Ends(self._head, bytes(self._tail), self._size)


@contextmanager
def opened(source: Path | PipeReader, **options: str) -> Iterator[Any]:
    """Yield PyAV's container. `options` are FFmpeg's."""
    import av

    name: Any = file_address(source) if isinstance(source, Path) else source
    options |= {"format_whitelist": _FORMATS} | (_FILE_OPTIONS if isinstance(source, Path) else _PIPE_OPTIONS)
    # Tags need not be UTF-8. PyAV 19 always escapes such bytes. Python 3.11 gets 18, which must be told.
    is_strict = int(av.__version__.partition(".")[0]) < 19
    leniency: dict[str, Any] = {"metadata_errors": "surrogateescape"} if is_strict else {}
    try:
        container = av.open(name, "r", container_options=options, **leniency)
    except (av.FFmpegError, OSError) as error:
        if isinstance(source, PipeReader):
            source.raise_interruption()
        raise NotMedia(error.strerror) from None
    with container:
        yield container


def file_address(path: Path) -> str:
    """FFmpeg takes a word before a colon for a protocol. With a Python file, PyAV would swallow Ctrl-C."""
    return f"file:{path.absolute()}"


def tags_of(owner: Any) -> dict[str, str]:
    """Of a container or a stream, as text that can be written again. Those of its encoding are left out."""
    return {
        _text(key): _text(value)
        for key, value in owner.metadata.items()
        if not key.lower().startswith(("encoder", "duration", "major_", "minor_", "compatible_", "itunsmpb"))
    }


def _text(tag: str) -> str:
    return tag.encode(errors="surrogateescape").decode(errors="replace")
