"""Compares each band's error with what the far end usually leaves in it, from powers alone.

This needs no working filter, so it also describes an echo that a codec or another canceller has scrambled.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lane_math import clamp
from echocancel._native.lanes import Lanes, if_greater, load, maximum, minimum, rough_log, store, zeros
from echocancel.engine.room.suppressor.bands import BANDS

_ENVELOPE_DECAY = 0.8  # Per step: 60 dB in 0.6 s, as in a lively room.
_PEAK_DECAY = 0.999  # Per step, so 10 s.
_MEMORY_STEPS = 50  # The coupling is averaged over half a second of far-end sound in the band.


class Coupling(NamedTuple):
    envelope: np.ndarray  # (BANDS,): the far end's power, as a room prolongs it
    peak: np.ndarray
    usual: np.ndarray  # the usual logarithm of the error's power over that envelope
    steps: np.ndarray  # how many steps it rests on


def new_coupling() -> Coupling:
    return Coupling(*(zeros(BANDS) for _ in Coupling._fields))


@inlined
def excess_over_coupling(coupling: Coupling, at: int, far: Lanes, log_error: Lanes) -> Lanes:
    """Take a step, and return the logarithm of the error over what the far end usually leaves in it."""
    envelope = maximum(far, _ENVELOPE_DECAY * load(coupling.envelope, at))
    peak = maximum(envelope, _PEAK_DECAY * load(coupling.peak, at))
    sounding = if_greater(envelope, 0.01 * peak, 1.0, 0.0)
    usual = load(coupling.usual, at)
    steps = minimum(load(coupling.steps, at) + sounding, _MEMORY_STEPS)
    excess = log_error - rough_log(envelope) - usual
    reach = if_greater(steps, 5, 1.0, 30.0)
    pull = clamp(excess, -3 * reach, 0.5 * reach)  # Near speech only ever adds, so the coupling rises slowly.
    store(coupling.envelope, at, envelope)
    store(coupling.peak, at, peak)
    store(coupling.usual, at, usual + sounding * pull / maximum(steps, 1))
    store(coupling.steps, at, steps)
    return excess
