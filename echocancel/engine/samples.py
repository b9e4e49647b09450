"""Checks and conversions of the audio that programs hand in. Inside, it is float32 with full scale 1."""

from typing import Any, NoReturn

import numpy as np
from numpy import ascontiguousarray, ndarray  # Looking them up in NumPy for each chunk would be slow.

from echocancel._samples import PCM, from_pcm
from echocancel.engine.stages.pcm import FLOAT32, to_floats, to_pcm


def checked_audio(name: str, audio: Any, channels: int) -> ndarray:
    """Return a view of `audio` as (frames,) or (frames, channels), or say what is wrong with it."""
    if type(audio) is not ndarray:
        audio = np.asarray(audio) if isinstance(audio, ndarray) else from_pcm(name, audio, channels)
    if (audio.ndim != 1 or channels != 1) and audio.shape[1:] != (channels,):
        _refuse_shape(name, audio.shape, channels)
    return audio


def as_float32(name: str, audio: Any, channels: int) -> ndarray:
    """The same, as float32."""
    if type(audio) is ndarray and audio.dtype is FLOAT32 and audio.ndim == channels == 1:  # as most is
        return audio
    audio = checked_audio(name, audio, channels)
    return audio if audio.dtype is FLOAT32 else _converted(name, audio)


def like(out: ndarray, mic: Any) -> Any:
    """Return float32 `out` in the shape and sample type of `mic`. Integers clip rather than wrap."""
    if not isinstance(mic, ndarray):
        return to_pcm(out, out.shape).tobytes()
    dtype = mic.dtype
    if dtype is not FLOAT32:
        out = to_pcm(out, mic.shape) if dtype.kind == "i" else out
        out = out if dtype is PCM else out.astype(dtype, copy=False)
    return out if out.ndim == mic.ndim else out.reshape(mic.shape)


def _converted(name: str, audio: ndarray) -> ndarray:
    dtype = audio.dtype
    if dtype is PCM or (dtype.kind, dtype.itemsize) == ("i", 2):
        return to_floats(ascontiguousarray(audio, PCM), audio.shape)
    if dtype.kind == "f" and dtype.itemsize in (4, 8):
        with np.errstate(all="ignore"):  # what float32 cannot hold becomes infinite, and is counted as bad
            return audio.astype(np.float32)
    raise ValueError(
        f"{name} has dtype {audio.dtype}; give int16, or float32 or float64 with full scale at 1.0"
    )


def _refuse_shape(name: str, shape: tuple[int, ...], channels: int) -> NoReturn:
    wanted = "(frames,) or (frames, 1)" if channels == 1 else f"(frames, {channels})"
    fix = "reshape it"
    if len(shape) == 2:
        swapped = shape[0] == channels
        fix = f"pass {name}.T" if swapped else f"set {name}_channels to the number of its channels"
    raise ValueError(f"{name} has shape {shape}, but {name}_channels={channels} needs {wanted}; {fix}")
