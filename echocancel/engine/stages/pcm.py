"""Converts between 16-bit PCM and float32. On one packet, NumPy's calls would cost far more than the work."""

import numpy as np
from numpy import empty, ndarray

from echocancel._native.border import NoState, stateless
from echocancel._native.decorators import entry
from echocancel._samples import FULL_SCALE, PCM

FLOAT32 = np.dtype(np.float32)
_BRIEF_SAMPLES = 100_000  # Fewer take only tens of microseconds.


def to_floats(pcm: ndarray | bytearray, shape: tuple[int, ...]) -> ndarray:
    """`pcm` is contiguous. If it does not fill `shape`, silence follows it."""
    out = empty(shape, FLOAT32)
    stateless(_widen)(pcm, b"", out)
    return out


def to_pcm(audio: ndarray, shape: tuple[int, ...]) -> ndarray:
    """Round contiguous float32 `audio`, which fills `shape`. It clips rather than wraps."""
    out = empty(shape, PCM)
    stateless(_narrow)(audio, b"", out)
    return out


@entry(lambda: [(NoState(), [PCM, PCM, FLOAT32])], _BRIEF_SAMPLES)
def _widen(_: NoState, pcm: ndarray, unused: ndarray, out: ndarray) -> int:
    for n in range(min(len(pcm), len(out))):
        out[n] = np.float32(pcm[n]) * np.float32(1 / FULL_SCALE)
    for n in range(len(pcm), len(out)):
        out[n] = 0
    return 0


@entry(lambda: [(NoState(), [FLOAT32, FLOAT32, PCM])], _BRIEF_SAMPLES)
def _narrow(_: NoState, audio: ndarray, unused: ndarray, out: ndarray) -> int:
    scale = np.float32(FULL_SCALE)
    for n in range(min(len(audio), len(out))):
        out[n] = np.int32(np.rint(min(max(-scale, audio[n] * scale), scale - np.float32(1))))
    return 0
