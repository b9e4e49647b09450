"""Audio files in the microphone's own sample format, which appear whole or not at all."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile as sf

from echocancel._atomic import replacing
from echocancel.formats.reading import Recording, native_name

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
_INTEGER_BITS = {"PCM_S8": 8, "PCM_U8": 8, "ULAW": 16, "ALAW": 16, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOAT_BITS = {"FLOAT": 32, "DOUBLE": 64}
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
    "ALAC_20": ("PCM_24",),
    "ALAC_24": ("PCM_24",),
    "ALAC_32": ("PCM_32", "PCM_24"),
}
_LAST_RESORTS = ("PCM_16", "VORBIS", "MPEG_LAYER_III")
_MAX_32_BIT_BYTES = 2**32 - 2**16  # what the sizes in a WAV or AIFF header can count, less the header
_PROBE_BYTES = 8_192  # more than a disk block, so that it needs a new one


@dataclass(frozen=True)
class Encoding:
    """The keywords with which soundfile writes a file."""

    samplerate: int
    channels: int
    format: str
    subtype: str


def check_destination(path: Path, others: dict[str, Path]) -> None:
    """Raise `ValueError` unless `path` can be written, and is none of `others` (role: path)."""
    for role, other in others.items():
        if same_file(path, other):
            raise ValueError(f"cannot write {path}: it is also the {role}; choose another name")
    folder = Path(os.path.realpath(path)).parent
    try:
        if not folder.is_dir():
            raise ValueError(f"cannot write {path}: the folder {folder} does not exist; create it first")
        if path.exists() and not path.is_file():
            raise ValueError(f"cannot write {path}: it is a folder or a device; give a file's name")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(f"cannot write {path}: it is read-only; choose another place")
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}; choose another name") from None


def same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def choose_encoding(path: Path, mic: Recording, frames: int) -> Encoding:
    """The nearest to `mic`'s own encoding that `path`'s extension allows, or a `ValueError`."""
    suffix, channels = path.suffix.lower(), len(mic.channels)
    if suffix not in CONTAINERS:
        raise ValueError(f"cannot write {path}: end its name in one of {', '.join(CONTAINERS)}")
    container = mic.format if suffix == ".wav" and mic.format in ("WAVEX", "RF64") else CONTAINERS[suffix]
    opus = ("OPUS",) if suffix == ".opus" or (container, mic.subtype) == ("OGG", "OPUS") else ()
    subtypes = (*opus, *_NEAREST.get(mic.subtype, ()), *_LAST_RESORTS)
    subtype = next(subtype for subtype in subtypes if sf.check_format(container, subtype))
    size = frames * channels * (_INTEGER_BITS | _FLOAT_BITS).get(subtype, 0) // 8
    if size > _MAX_32_BIT_BYTES and container in ("AIFF", "AU"):
        raise ValueError(f"cannot write {path}: {container} holds at most 4 GB; use .wav")
    if size > _MAX_32_BIT_BYTES and container in ("WAV", "WAVEX"):
        container = "RF64"
    encoding = Encoding(mic.rate, channels, container, subtype)
    try:
        with sf.SoundFile(io.BytesIO(), "w", **vars(encoding)) as trial:
            trial.write(np.zeros((1, channels)))
    except sf.LibsndfileError:
        raise ValueError(
            f"cannot write {path}: {suffix} cannot hold {channels}-channel audio at {mic.rate} Hz; use .wav"
        ) from None
    return encoding


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Like `replacing`, with errors that name `path` and not its temporary stand-in."""
    try:
        with replacing(path) as temporary:
            yield temporary
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def writing_audio(path: Path, encoding: Encoding) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends float32 audio. Raises `OSError` if the disk does not take it all."""
    with replacing_file(path) as temporary:
        try:
            with sf.SoundFile(native_name(temporary), "w", **vars(encoding)) as file:
                yield lambda audio: _append(file, _quantised(audio, encoding.subtype))
        except (sf.LibsndfileError, _ShortWrite) as error:
            _probe(temporary)
            raise OSError(getattr(error, "error_string", "the disk took only part of it")) from None
        _probe(temporary)


class _ShortWrite(Exception):
    pass


def _append(file: sf.SoundFile, samples: np.ndarray) -> None:
    try:
        file.write(samples)
    except AssertionError:  # soundfile's way of saying that libsndfile wrote less than it was given
        raise _ShortWrite from None


def _quantised(audio: np.ndarray, subtype: str) -> np.ndarray:
    """Round and clip here: libsndfile's own conversions differ by format, and some wrap on overflow."""
    if subtype in _FLOAT_BITS:
        return audio
    if subtype not in _INTEGER_BITS:
        return audio.clip(-1, 1)
    bits = _INTEGER_BITS[subtype]
    scale, width = 2.0 ** (bits - 1), 16 if bits <= 16 else 32
    steps = np.rint(audio.astype(np.float64) * scale).clip(-scale, scale - 1)
    return (steps * 2.0 ** (width - bits)).astype(f"int{width}")


def _probe(path: Path) -> None:
    """Raise the system's own error if `path` cannot grow, and otherwise flush it to the disk.

    libsndfile gives no cause when a write fails, and no sign at all if it fails while closing.
    """
    with path.open("ab") as file:
        size = file.tell()
        file.write(bytes(_PROBE_BYTES))
        file.truncate(size)
        os.fsync(file.fileno())
