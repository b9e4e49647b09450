"""Tracks how much echo the main filter leaves in each bin: the inverse of its ERLE.

ERLE, the echo return loss enhancement, is the echo's power over that of the residual echo. The error also
holds near speech and noise, but they only ever add to it. So the estimate falls quickly and rises slowly.
"""

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lane_math import clamp, smooth
from echocancel._native.lanes import WIDTH, Lanes, if_greater, load, pack, store
from echocancel.filters.subband import SILENCE

LEAST, MOST = 1e-4, 10  # Leakage between the STFT's bins lets no filter reach more than 40 dB.
_FALL, _RISE = 0.2, 1.01  # Per update, which comes every 50 ms: it rises by less than 1 dB a second.


def new_inverse_erle(blocks: int) -> np.ndarray:
    return pack(np.ones(blocks * WIDTH))


@inlined
def track_erle(inverse_erle: np.ndarray, block: int, error_power: Lanes, echo_power: Lanes) -> None:
    before, now = load(inverse_erle, block), error_power / (echo_power + SILENCE)
    after = if_greater(before, now, smooth(before, now, _FALL), before * _RISE)
    store(inverse_erle, block, clamp(after, LEAST, MOST))
