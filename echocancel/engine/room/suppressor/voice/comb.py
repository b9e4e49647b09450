"""Averages a voiced sound with itself a period ago. Its harmonics add up, and noise and echo do not.

A gain cannot do that, since a low voice's harmonics and what lies between them share their bins.
The best depth is the unwanted power over that of the change in a period. So a bin that does not repeat, as at
the start of a word, is hardly touched.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, load, minimum, power, store, zeros
from echocancel.engine.room.suppressor.voice.pitch import Pitch, period_ago
from echocancel.filters.subband import SILENCE

COMB_BLOCKS = 4  # up to 3200 Hz, where a band is one bin or two
_DEEPEST = 0.6  # the most that is taken from a period ago
_UNWANTED = 0.9  # the share of a band's power that is taken for unwanted, where it holds no voice
_UNVOICED, _VOICED = 0.3, 0.8  # strengths of the period
_RATE = 0.4  # a hop


class Comb(NamedTuple):
    unwanted: np.ndarray  # (bins,): shares of their power, or zeros where nothing is to be done
    powers: np.ndarray  # (2, bins): smoothed, of the frame and of its change in a period
    change: np.ndarray  # (blocks, 2, 16): the result, to be added to the hop's spectrum


def new_comb(used: bool) -> Comb:
    blocks = COMB_BLOCKS * used
    return Comb(zeros(blocks * WIDTH), zeros(2, blocks * WIDTH), zeros(blocks, 2, WIDTH))


@kernel
def aim_comb(c: Comb, p: Pitch, band_of: np.ndarray, voice_shares: np.ndarray, extent: float) -> None:
    """Take a step. `extent` runs from 0 to 1. A band that is all voice is left as it is."""
    voiced = extent * min(max((p.now[0].strength - _UNVOICED) / (_VOICED - _UNVOICED), 0.0), 1.0)
    for k in range(len(c.unwanted)):
        c.unwanted[k] = voice_shares[band_of[k]]
    for at in range(0, len(c.unwanted), WIDTH):
        share = load(c.unwanted, at)
        store(c.unwanted, at, _UNWANTED * voiced * (1 - share * share))


@inlined
def comb_hop(c: Comb, p: Pitch) -> None:
    for block in range(len(c.change)):
        at, new = block * WIDTH, load(p.frames, (0, block))
        apart = period_ago(p, block) - new
        whole = smooth(load(c.powers, (0, at)), power(new) + SILENCE, _RATE)
        changed = smooth(load(c.powers, (1, at)), power(apart) + SILENCE, _RATE)
        store(c.powers, (0, at), whole)
        store(c.powers, (1, at), changed)
        store(c.change, block, apart * minimum(load(c.unwanted, at) * whole / changed, _DEEPEST))
