"""The pitch filter: a comb that averages a voice with itself a period ago, as in RNNoise (Valin, 2018).

The voice's harmonics add up, and noise and residual echo do not. A gain cannot do that, since a low voice's
harmonics and what lies between them share their bins. The best depth is the unwanted power over the power of
the change in one period. So a bin that does not repeat, as at the start of a word, is hardly touched.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, load, minimum, power, store, zeros
from echocancel.engine.room.suppressor.bands import Bands, spread
from echocancel.engine.room.suppressor.pitch import Pitch, frame_at, period_ago
from echocancel.filters.subband import SILENCE

PITCH_FILTER_BLOCKS = 4  # It works up to 3200 Hz, where a band is one bin or two.
_MOST_DEPTH = 0.6  # No more than this fraction of a bin is taken from a period ago.
_UNWANTED = 0.9  # In a band that holds no voice, this fraction of the power counts as unwanted.
# The filter fades in as the period's strength grows from the first to the second.
_UNVOICED, _VOICED = 0.3, 0.8
_RATE = 0.4  # Per hop, so the powers span little more than 10 ms.


class PitchFilter(NamedTuple):
    unwanted: np.ndarray  # (bins,): the unwanted fraction of each bin's power, or 0 to do nothing
    frame_power: np.ndarray  # (bins,), smoothed
    change_power: np.ndarray  # the same, for the frame's change in one period
    change: np.ndarray  # (blocks, 2, 16): the result, to be added to the hop's spectrum


def new_pitch_filter(used: bool) -> PitchFilter:
    blocks = PITCH_FILTER_BLOCKS * used
    return PitchFilter(
        zeros(blocks * WIDTH), zeros(blocks * WIDTH), zeros(blocks * WIDTH), zeros(blocks, 2, WIDTH)
    )


@kernel
def set_depth(comb: PitchFilter, pitch: Pitch, bands: Bands, voice_masks: np.ndarray, extent: float) -> None:
    """Take a step. `extent` runs from 0 to 1. A band that is all voice is left as it is."""
    voiced = extent * min(max((pitch.now[0].strength - _UNVOICED) / (_VOICED - _UNVOICED), 0.0), 1.0)
    spread(bands, voice_masks, comb.unwanted)
    for at in range(0, len(comb.unwanted), WIDTH):
        mask = load(comb.unwanted, at)
        store(comb.unwanted, at, _UNWANTED * voiced * (1 - mask * mask))


@inlined
def filter_hop(comb: PitchFilter, pitch: Pitch) -> None:
    """Fill `comb.change` for the newest frame."""
    for block in range(len(comb.change)):
        at, new = block * WIDTH, frame_at(pitch, 0, block)
        apart = period_ago(pitch, block) - new
        whole = smooth(load(comb.frame_power, at), power(new) + SILENCE, _RATE)
        changed = smooth(load(comb.change_power, at), power(apart) + SILENCE, _RATE)
        store(comb.frame_power, at, whole)
        store(comb.change_power, at, changed)
        store(comb.change, block, apart * minimum(load(comb.unwanted, at) * whole / changed, _MOST_DEPTH))
