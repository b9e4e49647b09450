"""16-bit PCM, as programs hand it in and get it back. Inside, audio is float32 with full scale at 1."""

from typing import Any

import numpy as np

Bytes = bytes | bytearray | memoryview

PCM = np.dtype("<i2")
FULL_SCALE = 32768


def to_int16(audio: np.ndarray) -> np.ndarray:
    """Round and clip. The engine has a compiled form, and this one is for code that does not load it."""
    return np.rint(np.clip(audio * FULL_SCALE, -FULL_SCALE, FULL_SCALE - 1)).astype(PCM)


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
