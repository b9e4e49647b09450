"""Audio in the microphone's own sample format: files that appear whole or not at all, and pipes."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf

from echocancel._atomic import replacing
from echocancel.formats.encoders import compressed, native, plain
from echocancel.formats.encoders.muxing import add_tags
from echocancel.formats.pipes import is_pipe
from echocancel.formats.raw import HEADERLESS_SUFFIXES, RAW_EXAMPLE, RawFormat
from echocancel.formats.recording import STANDARD_STREAM, Recording

CONTAINERS = {
    ".wav": "WAV",
    ".flac": "FLAC",
    ".aiff": "AIFF",
    ".aif": "AIFF",
    ".aifc": "AIFF",
    ".au": "AU",
    ".caf": "CAF",
    ".w64": "W64",
    ".rf64": "RF64",
    ".mp3": "MP3",
    ".ogg": "OGG",
    ".oga": "OGG",
    ".opus": "OGG",
}
MEDIA_CONTAINERS = {".m4a": "MP4", ".mp4": "MP4", ".webm": "WEBM", ".mov": "MOV", ".mkv": "MATROSKA"}
# Each sample format, then the nearest others. Any that is not here is compressed, and becomes 16-bit:
# the codecs inside WAV files work in blocks, and would change the length.
_NEAREST = {
    "PCM_S8": ("PCM_S8", "PCM_U8"),
    "PCM_U8": ("PCM_U8", "PCM_S8"),
    "ULAW": ("ULAW",),
    "ALAW": ("ALAW",),
    "PCM_24": ("PCM_24",),
    "PCM_32": ("PCM_32", "PCM_24"),
    "FLOAT": ("FLOAT", "PCM_24"),
    "DOUBLE": ("DOUBLE", "PCM_24"),
}
_LAST_RESORTS = ("PCM_16", "VORBIS", "MPEG_LAYER_III")
_32_BIT_CONTAINERS = ("AIFF", "AU")  # WAV has RF64 to grow into
_MAX_32_BIT_BYTES = 2**32 - 2**16  # what the sizes in a WAV or AIFF header can count, less the header
_PROBE_BYTES = 8_192  # more than a disk block, so that it needs a new one

Write = Callable[[np.ndarray], None]


@dataclass(frozen=True)
class Encoding:
    """How audio is written, in libsndfile's names where it has them."""

    samplerate: int
    channels: int
    format: str
    subtype: str
    plain: RawFormat | None = None  # for bare samples, or a WAV that libsndfile could not write
    frames: int | None = None

    @property
    def form(self) -> dict[str, Any]:
        """soundfile's keywords."""
        return {name: getattr(self, name) for name in ("samplerate", "channels", "format", "subtype")}


def output_name(path: Path) -> str:
    return "standard output" if path == STANDARD_STREAM else str(path)


def check_destination(path: Path, others: dict[str, Path], *, may_be_pipe: bool = False) -> None:
    """Raise `ValueError` unless `path` can be written, and is none of `others` (role: path).

    Among `others`, `-` is standard input.
    """
    name = output_name(path)
    for role, other in others.items():
        if same_file(path, other):
            raise ValueError(f"cannot write {name}: it is also the {role}; choose another name")
    if is_pipe(path):
        if not may_be_pipe:
            raise ValueError(f"cannot write {name}: only the audio can go to a pipe; give a file's name")
        if path == STANDARD_STREAM and os.isatty(1):
            raise ValueError(f"cannot write {name}: it is a terminal; pipe it on, or give a file's name")
        return
    folder = Path(os.path.realpath(path)).parent
    try:
        if not folder.is_dir():
            raise ValueError(f"cannot write {path}: the folder {folder} does not exist; create it first")
        with suppress(FileNotFoundError):  # from Python 3.14, `exists` hides other errors too
            if not stat.S_ISREG(path.stat().st_mode):
                raise ValueError(f"cannot write {path}: it is a folder or a device; give a file's name")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(f"cannot write {path}: it is read-only; choose another place")
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}; choose another name") from None


def same_file(one: Path, other: Path) -> bool:
    """`-` is standard output as `one`, and standard input as `other`."""
    if STANDARD_STREAM in (one, other):
        return _same_stream(one, other)
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def choose_encoding(path: Path, mic: Recording, frames: int | None, raw: RawFormat | None = None) -> Encoding:
    """The nearest to `mic`'s own encoding that `path`'s extension allows, or a `ValueError`.

    `frames` is `None` if the length is not known. Headerless output takes the sample format of `raw`.
    """
    suffix, channels, piped = path.suffix.lower(), len(mic.channels), is_pipe(path)
    named = CONTAINERS.get(suffix) or MEDIA_CONTAINERS.get(suffix)
    if suffix in HEADERLESS_SUFFIXES or (piped and raw and not named):
        if raw is None:
            raise ValueError(f"cannot write {path}: give its sample format, as in {RAW_EXAMPLE}, or use .wav")
        if raw.rate != mic.rate:  # nothing in the output would tell
            raise ValueError(
                f"cannot write {output_name(path)}: it would be at the microphone's {mic.rate} Hz, and --raw"
                f" says {raw.rate} Hz; make them agree, or write a .wav"
            )
        return Encoding(mic.rate, channels, "RAW", raw.subtype, RawFormat(raw.name, mic.rate, channels))
    if piped and named not in (None, "WAV"):
        raise ValueError(f"cannot write {path}: a pipe carries WAV or headerless audio; name it .wav")
    if piped or (named == "WAV" and frames is None):
        subtype = _nearest_subtype("WAV", mic)
        layout = RawFormat.of_subtype(subtype, mic.rate, channels)
        return Encoding(mic.rate, channels, "WAV", subtype, layout, frames)
    if named is None:
        raise ValueError(
            f"cannot write {path}: end its name in one of {', '.join(CONTAINERS | MEDIA_CONTAINERS)}"
        )
    if suffix in MEDIA_CONTAINERS:
        if _takes_video(path, mic) and mic.file is None:
            raise ValueError(
                f"cannot copy the video of {mic.name}: it is a pipe; save it first, or write a .wav"
            )
        encoding = Encoding(mic.rate, channels, named, "")
        fits = channels <= compressed.CODECS[named].max_channels
    else:
        encoding = _native_encoding(path, mic, frames or 0)
        fits = native.can_write(**encoding.form)
    if not fits:
        raise ValueError(
            f"cannot write {path}: {suffix} cannot hold {channels}-channel audio at {mic.rate} Hz; use .wav"
        )
    return encoding


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Like `replacing`, with errors that name `path` and not its temporary stand-in."""
    with naming_output(path), replacing(path) as temporary:
        yield temporary


@contextmanager
def writing_audio(path: Path, encoding: Encoding, mic: Recording) -> Iterator[Write]:
    """Yield a function that appends float32 audio. A file also gets the tags and video of `mic`.

    Raises `OSError` if the disk does not take it all, and `BrokenPipeError` once a pipe's reader has gone.
    """
    if is_pipe(path):
        with naming_output(path), _encoder(path, encoding, mic) as write:
            yield write
        return
    with replacing_file(path) as temporary:
        try:
            with _encoder(temporary, encoding, mic, _takes_video(path, mic)) as write:
                yield write
        except native.WriteFailed:
            _probe(temporary)
            raise
        if encoding.format in _32_BIT_CONTAINERS and temporary.stat().st_size >= 2**32:
            raise OSError(f"{encoding.format} holds at most 4 GB; use .wav")
        _probe(temporary)
        if mic.tags and encoding.format not in ("RAW", *compressed.CODECS):
            add_tags(temporary, mic.tags)
            _probe(temporary)


def _takes_video(path: Path, mic: Recording) -> bool:
    return mic.has_video and path.suffix.lower() in MEDIA_CONTAINERS.keys() - {".m4a"}


def _same_stream(output: Path, source: Path) -> bool:
    """Where one of the two is `-`. A terminal or a socket can serve as both without harm."""
    with suppress(OSError):
        written = os.stat(1 if output == STANDARD_STREAM else output)
        read = os.stat(0 if source == STANDARD_STREAM else source)
        return stat.S_ISREG(read.st_mode) and os.path.samestat(written, read)
    return False


def _nearest_subtype(container: str, mic: Recording) -> str:
    subtypes = (*_NEAREST.get(mic.subtype, ()), *_LAST_RESORTS)
    return next(subtype for subtype in subtypes if sf.check_format(container, subtype))


def _native_encoding(path: Path, mic: Recording, frames: int) -> Encoding:
    suffix, channels = path.suffix.lower(), len(mic.channels)
    container = CONTAINERS[suffix]
    subtype = "OPUS" if suffix == ".opus" else _nearest_subtype(container, mic)
    layout = RawFormat.of_subtype(subtype, mic.rate, channels)
    if layout and frames * layout.frame_bytes > _MAX_32_BIT_BYTES:
        if container in _32_BIT_CONTAINERS:
            raise ValueError(f"cannot write {path}: {container} holds at most 4 GB; use .wav")
        container = "RF64" if container == "WAV" else container
    return Encoding(mic.rate, channels, container, subtype)


def _encoder(
    path: Path, encoding: Encoding, mic: Recording, with_video: bool = False
) -> AbstractContextManager[Write]:
    if encoding.plain:
        return plain.writing(path, encoding.plain, encoding.frames, as_wav=encoding.format == "WAV")
    if encoding.format in MEDIA_CONTAINERS.values():
        return compressed.writing(path, encoding.format, mic, with_video)
    return native.writing(path, **encoding.form)


@contextmanager
def naming_output(path: Path) -> Iterator[None]:
    """Let an `OSError` say that it is `path` that cannot be written."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(f"cannot write {output_name(path)}: {error.strerror or error}") from None


def _probe(path: Path) -> None:
    """Raise the system's own error if `path` cannot grow, and otherwise flush it to the disk.

    libsndfile gives no cause when a write fails, and no sign at all if it fails while closing.
    """
    with path.open("ab") as file:
        size = file.tell()
        file.write(bytes(_PROBE_BYTES))
        file.truncate(size)
        os.fsync(file.fileno())
