"""Checks and conversions of the audio that programs hand in. Inside, it is float32 with full scale 1."""

from typing import Any, NoReturn

import numpy as np

Bytes = bytes | bytearray | memoryview

_FLOAT32 = np.dtype(np.float32)
PCM = np.dtype("<i2")
# NumPy takes these as they are. It would take longer to convert plain numbers than to work on a chunk.
_STEP, _STEPS, _LEAST, _MOST = (np.array(each, np.float32) for each in (1 / 32768, 32768, -32768, 32767))


def as_float32(name: str, audio: Any, channels: int) -> np.ndarray:
    """Return `audio` as float32, (frames,) or (frames, channels), or say what is wrong with it."""
    # The usual cases come first, because the checks below cost as much as a stage.
    if type(audio) is np.ndarray and (channels == 1 if audio.ndim == 1 else audio.shape[1:] == (channels,)):
        if audio.dtype is _FLOAT32:
            return audio
        if audio.dtype is PCM:
            return from_int16(audio)
    array = np.asarray(audio) if isinstance(audio, np.ndarray) else from_pcm(name, audio, channels)
    if array.shape[1:] != (channels,) and (array.ndim != 1 or channels != 1):
        _refuse_shape(name, array.shape, channels)
    return array if array.dtype == _FLOAT32 else _converted(name, array)


def like(out: np.ndarray, mic: Any) -> Any:
    """Return float32 `out` in the shape and sample type of `mic`. Integers clip rather than wrap."""
    if not isinstance(mic, np.ndarray):
        return to_int16(out).tobytes()
    if mic.dtype is not _FLOAT32:
        out = (to_int16(out) if mic.dtype.kind == "i" else out).astype(mic.dtype, copy=False)
    return out if out.ndim == mic.ndim else out.reshape(mic.shape)


def from_int16(audio: np.ndarray) -> np.ndarray:
    floats = audio.astype(_FLOAT32)
    return np.multiply(floats, _STEP, floats)


def to_int16(audio: np.ndarray) -> np.ndarray:
    steps = audio * _STEPS
    return np.rint(np.minimum(np.maximum(steps, _LEAST, out=steps), _MOST, out=steps), steps).astype(PCM)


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
    return np.frombuffer(view if view.c_contiguous else view.tobytes(), PCM).reshape(-1, channels)


def _converted(name: str, audio: np.ndarray) -> np.ndarray:
    kind = audio.dtype.kind, audio.dtype.itemsize
    if kind == ("i", 2):
        return from_int16(audio)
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
