"""Checks and conversions of the audio that programs hand in. Inside, it is float32 with full scale 1."""

from typing import Any

import numpy as np

_FLOAT32 = np.dtype(np.float32)
_INT16_SCALE = 32768


def as_float32(name: str, audio: Any, channels: int) -> np.ndarray:
    """Return `audio` as C-contiguous float32 of shape (frames, channels), or say what is wrong with it."""
    if type(audio) is np.ndarray and channels == 1 and audio.dtype is _FLOAT32 and audio.strides == (4,):
        return audio[:, np.newaxis]  # the usual case, in which the checks below cost as much as a stage
    if not isinstance(audio, np.ndarray):
        _refuse_type(name, audio)
    if audio.shape[1:] != (channels,) and (audio.ndim != 1 or channels != 1):
        _refuse_shape(name, audio.shape, channels)
    if audio.dtype != _FLOAT32:
        audio = _converted(name, audio)
    return np.ascontiguousarray(audio).reshape(-1, channels)


def like(out: np.ndarray, mic: np.ndarray) -> np.ndarray:
    """Return float32 `out` in the shape and sample type of `mic`. Integers clip rather than wrap."""
    if mic.dtype is _FLOAT32 and mic.ndim == 1:
        return out[:, 0]
    if mic.dtype.kind == "i":
        out = np.rint(out * _INT16_SCALE).clip(-_INT16_SCALE, _INT16_SCALE - 1)
    return out.astype(mic.dtype, order="C", copy=False).reshape(mic.shape)


def _converted(name: str, audio: np.ndarray) -> np.ndarray:
    kind = audio.dtype.kind, audio.dtype.itemsize
    if kind == ("i", 2):
        return np.multiply(audio, 1 / _INT16_SCALE, dtype=np.float32)
    if kind in (("f", 4), ("f", 8)):
        with np.errstate(all="ignore"):  # what float32 cannot hold becomes infinite, and is counted as bad
            return audio.astype(np.float32)
    raise ValueError(
        f"{name} has dtype {audio.dtype}; give int16, or float32 or float64 with full scale at 1.0"
    )


def _refuse_type(name: str, audio: Any) -> None:
    if isinstance(audio, bytes | bytearray | memoryview):
        raise TypeError(f"{name} is raw bytes; for 16-bit PCM pass numpy.frombuffer({name}, numpy.int16)")
    raise TypeError(f"{name} is a {type(audio).__name__}; pass numpy.asarray({name}, numpy.float32)")


def _refuse_shape(name: str, shape: tuple[int, ...], channels: int) -> None:
    wanted = "(frames,) or (frames, 1)" if channels == 1 else f"(frames, {channels})"
    fix = "reshape it"
    if len(shape) == 2:
        swapped = shape[0] == channels
        fix = f"pass {name}.T" if swapped else f"set {name}_channels to the number of its channels"
    raise ValueError(f"{name} has shape {shape}, but {name}_channels={channels} needs {wanted}; {fix}")
