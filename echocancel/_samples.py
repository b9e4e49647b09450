"""Checks and conversions of the audio that programs hand in. Inside, it is float32 with full scale 1."""

from typing import Any, NoReturn

import numpy as np

Bytes = bytes | bytearray | memoryview

_FLOAT32 = np.dtype(np.float32)
_PCM = np.dtype("<i2")
_INT16_SCALE = 32768


def as_float32(name: str, audio: Any, channels: int) -> np.ndarray:
    """Return `audio` as float32, (frames,) or (frames, channels), or say what is wrong with it."""
    if type(audio) is np.ndarray and channels == 1 and audio.dtype is _FLOAT32 and audio.ndim == 1:
        return audio  # the usual case, in which the checks below cost as much as a stage
    array = np.asarray(audio) if isinstance(audio, np.ndarray) else from_pcm(name, audio, channels)
    if array.shape[1:] != (channels,) and (array.ndim != 1 or channels != 1):
        _refuse_shape(name, array.shape, channels)
    return array if array.dtype == _FLOAT32 else _converted(name, array)


def like(out: np.ndarray, mic: Any) -> Any:
    """Return float32 `out` in the shape and sample type of `mic`. Integers clip rather than wrap."""
    is_array = isinstance(mic, np.ndarray)
    if is_array and mic.dtype is _FLOAT32 and mic.ndim == 1:
        return out
    if not is_array or mic.dtype.kind == "i":
        out = to_int16(out)
    return (
        out.astype(mic.dtype, order="C", copy=False).reshape(mic.shape)
        if is_array
        else out.astype(_PCM).tobytes()
    )


def to_int16(audio: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(np.rint(audio * _INT16_SCALE), -_INT16_SCALE), _INT16_SCALE - 1).astype(
        np.int16
    )


def from_pcm(name: str, audio: Any, channels: int) -> np.ndarray:
    """Return anything bytes-like as (frames, channels) of 16-bit little-endian samples."""
    try:
        view = memoryview(audio)
    except TypeError:
        kind = type(audio).__name__
        raise TypeError(
            f"{name} is a {kind}; pass 16-bit PCM bytes, or numpy.asarray({name}, numpy.float32)"
        ) from None
    if view.format.lstrip("@=<") not in ("B", "b", "c", "h"):
        raise ValueError(
            f"{name} holds items of type {view.format!r}, not 16-bit PCM; pass numpy.asarray({name})"
        )
    if view.nbytes % (2 * channels):
        cause = (
            "an odd number, and a 16-bit sample has 2"
            if view.nbytes % 2
            else f"and a frame has {2 * channels}"
        )
        raise ValueError(
            f"{name} has {view.nbytes} bytes, {cause}; keep the rest for the next chunk, and decode any "
            "format other than 16-bit PCM first"
        )
    return np.frombuffer(view if view.c_contiguous else view.tobytes(), _PCM).reshape(-1, channels)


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


def _refuse_shape(name: str, shape: tuple[int, ...], channels: int) -> NoReturn:
    wanted = "(frames,) or (frames, 1)" if channels == 1 else f"(frames, {channels})"
    fix = "reshape it"
    if len(shape) == 2:
        swapped = shape[0] == channels
        fix = f"pass {name}.T" if swapped else f"set {name}_channels to the number of its channels"
    raise ValueError(f"{name} has shape {shape}, but {name}_channels={channels} needs {wanted}; {fix}")
