"""WAV, FLAC, AIFF and the rest that libsndfile writes."""

import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf
import soxr

from echocancel.formats.encoders.rates import coded_rate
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
    coded, resampler = _as_coded(form), None
    name = str(path.absolute()) if sys.platform == "win32" else os.fsencode(path.absolute())
    if coded != form:
        resampler = soxr.ResampleStream(form["samplerate"], coded["samplerate"], form["channels"])

    def write(audio: np.ndarray, *, last: bool = False) -> None:
        if resampler is not None:
            audio = resampler.resample_chunk(np.ascontiguousarray(audio), last=last)
        try:
            file.write(_fitted(audio, file.subtype))
        except AssertionError:  # soundfile's way of saying that libsndfile wrote less than it was given
            raise WriteFailed("the disk took only part of it") from None

    try:
        with sf.SoundFile(name, "w", **coded) as file:
            yield write
            if resampler is not None:
                write(np.zeros((0, file.channels), np.float32), last=True)
    except sf.LibsndfileError as error:
        raise WriteFailed(error.error_string) from None


def _as_coded(form: dict[str, Any]) -> dict[str, Any]:
    return form | {"samplerate": coded_rate(form["subtype"], form["samplerate"])}


def _fitted(audio: np.ndarray, subtype: str) -> np.ndarray:
    """Round and clip here: libsndfile's own conversions differ by format, and some wrap on overflow."""
    if subtype in _INTEGER_BITS:
        return quantised(audio, _INTEGER_BITS[subtype])
    return audio if subtype in _FLOATS else audio.clip(-1, 1)
