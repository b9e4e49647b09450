"""Lets the networks' shares fall slowly, or a voice under loud echo or noise would flutter.

A share that is held never lets its band grow louder, so a click or an echo after a word is still caught.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lanes import Lanes, load, maximum, minimum, sqrt, store, zeros
from echocancel.engine.room.suppressor.band_powers import EARLIER_ERROR, ERROR, BandPowers
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.filters.subband import SILENCE

_HELD, _HELD_IN_NOISE = 0.9, 0.95  # of a share, a step: 20 dB in 0.2 s, or in 0.45 s


class Release(NamedTuple):
    near: np.ndarray  # (BANDS,): the last step's shares,
    voice: np.ndarray
    power: np.ndarray  # and the power that they were of
    voice_held: float


def new_release(denoising: bool) -> Release:
    return Release(zeros(BANDS), zeros(BANDS), zeros(BANDS), _HELD_IN_NOISE if denoising else _HELD)


@inlined
def released(
    r: Release, p: BandPowers, at: int, near: Lanes, voice: Lanes, ceiling: float
) -> tuple[Lanes, Lanes]:
    """Take a step for the bands from `at` on, and return both shares. `ceiling` limits the near end's."""
    power = load(p.means, (ERROR, at)) + load(p.means, (EARLIER_ERROR, at)) + SILENCE
    before = minimum(load(r.power, at) / power, 1)
    near = minimum(maximum(near, _HELD * before * load(r.near, at)), ceiling)  # a rise may well be echo
    voice = maximum(voice, r.voice_held * sqrt(before) * load(r.voice, at))
    store(r.near, at, near)
    store(r.voice, at, voice)
    store(r.power, at, power)
    return near, voice
