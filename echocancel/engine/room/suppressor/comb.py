"""Averages a voiced sound with itself a period ago. The harmonics add up, and the noise under them does not.

A gain cannot do that, since a low voice's harmonics and the noise between them share their bins.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import sigmoid
from echocancel._native.lanes import WIDTH, load, store, zeros
from echocancel.engine.room.suppressor.pitch import Pitch, period_ago

_BLOCKS = 4  # up to 3200 Hz, where a band is one bin or two
_DEPTH = 0.6  # the most that is taken from a period ago
_UNVOICED, _VOICED = 0.3, 0.8  # strengths of the period


class Comb(NamedTuple):
    depths: np.ndarray  # (bins,)
    change: np.ndarray  # (blocks, 2, 16): the result, to be added to the hop's spectrum


def new_comb(used: bool) -> Comb:
    return Comb(zeros(_BLOCKS * WIDTH * used), zeros(_BLOCKS * used, 2, WIDTH))


@kernel
def set_depths(c: Comb, p: Pitch, band_of: np.ndarray, voice_logits: np.ndarray) -> None:
    """Take a step. A band that is all voice is left as it is."""
    voiced = min(max((p.now[0].strength - _UNVOICED) / (_VOICED - _UNVOICED), 0.0), 1.0)
    for k in range(len(c.depths)):
        c.depths[k] = voice_logits[band_of[k]]
    for at in range(0, len(c.depths), WIDTH):
        share = sigmoid(load(c.depths, at))
        store(c.depths, at, _DEPTH * voiced * (1 - (share * share) * (share * share)))


@inlined
def comb_hop(c: Comb, p: Pitch) -> None:
    for block in range(len(c.change)):
        apart = period_ago(p, block) - load(p.frames, (0, block))
        store(c.change, block, apart * load(c.depths, block * WIDTH))
