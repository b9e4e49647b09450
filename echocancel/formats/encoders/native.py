"""WAV, FLAC, AIFF and the rest that libsndfile writes."""

import io
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf
import soxr

from echocancel.formats.encoders.rates import coded_rate
from echocancel.formats.headers import find_chunk, native_name, reading_at
from echocancel.formats.raw import quantised

_INTEGER_BITS = {"PCM_S8": 8, "PCM_U8": 8, "ULAW": 16, "ALAW": 16, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = ("FLOAT", "DOUBLE")


class WriteFailed(OSError):
    """libsndfile gives no cause."""


def can_write(**form: Any) -> bool:
    """`form` is soundfile's keywords."""
    try:
        with sf.SoundFile(io.BytesIO(), "w", **_as_coded(form)) as trial:
            trial.write(np.zeros((1, trial.channels)))
    except sf.LibsndfileError:
        return False
    return True


@contextmanager
def writing(path: Path, **form: Any) -> Iterator[Callable[[np.ndarray], None]]:
    coded, written, resampler = _as_coded(form), 0, None
    if coded != form:
        resampler = soxr.ResampleStream(form["samplerate"], coded["samplerate"], form["channels"])

    def write(audio: np.ndarray, *, last: bool = False) -> None:
        nonlocal written
        if resampler is not None:
            audio = resampler.resample_chunk(np.ascontiguousarray(audio), last=last)
        try:
            file.write(_fitted(audio, file.subtype))
        except AssertionError:  # soundfile's way of saying that libsndfile wrote less than it was given
            raise WriteFailed("the disk took only part of it") from None
        written += len(audio)

    try:
        with sf.SoundFile(native_name(path), "w", **coded) as file:
            yield write
            if resampler is not None:
                write(np.zeros((0, file.channels), np.float32), last=True)
    except sf.LibsndfileError as error:
        raise WriteFailed(error.error_string) from None
    if form["format"] == "AIFF":
        _uncount_padding(path, written)


def _as_coded(form: dict[str, Any]) -> dict[str, Any]:
    return form | {"samplerate": coded_rate(form["subtype"], form["samplerate"])}


def _fitted(audio: np.ndarray, subtype: str) -> np.ndarray:
    """Round and clip here: libsndfile's own conversions differ by format, and some wrap on overflow."""
    if subtype in _INTEGER_BITS:
        return quantised(audio, _INTEGER_BITS[subtype])
    return audio if subtype in _FLOATS else audio.clip(-1, 1)


def _uncount_padding(path: Path, frames: int) -> None:
    """libsndfile pads an odd number of one-byte frames, as AIFF requires, and counts the pad as a frame."""
    with reading_at(path) as read_at:
        common, audio = find_chunk(read_at, b"COMM"), find_chunk(read_at, b"SSND")
        if not common or not audio or int.from_bytes(read_at(common.start + 2, 4)) != frames + 1:
            return
    with path.open("r+b") as file:
        for at, value in ((common.start + 2, frames), (audio.start - 4, audio.size - 1)):
            file.seek(at)
            file.write(struct.pack(">I", value))
