"""The gain rule: from a network's mask to a gain for each band.

A mask is raised to an exponent, which sets the strength. The gain then rises at once and falls slowly, or a
voice under loud echo or noise would flutter. A gain that is held never lets its band grow louder, so a click
or an echo right after a word is still caught.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lane_math import exp, log
from echocancel._native.lanes import Lanes, load, maximum, minimum, sqrt, store, zeros
from echocancel.engine.room.suppressor.bands import BANDS

_LEAST_LOG_GAIN = -12.0  # No gain is lower than 104 dB down.
# The fraction of a gain that is held for the next step. It takes 0.2 s to fall by 20 dB, or 0.45 s in noise.
_RELEASE, _RELEASE_IN_NOISE = 0.9, 0.95


class Exponents(NamedTuple):
    """Higher ones remove more of what is unwanted, and more of the voice."""

    with_speech: float
    without_speech: float


ECHO_EXPONENTS = {
    "off": Exponents(0.0, 0.0),
    "gentle": Exponents(1.0, 0.8),
    "normal": Exponents(2.0, 3.0),
    "strong": Exponents(3.0, 6.0),
}
VOICE_EXPONENTS, DENOISER_EXPONENTS = Exponents(1.0, 1.0), Exponents(1.0, 3.0)


class BandGains(NamedTuple):
    near: np.ndarray  # (BANDS,): the gain that removes the echo
    voice: np.ndarray  # the gain that leaves only the voice
    power: np.ndarray  # the error's power when these were chosen
    voice_release: float


def new_band_gains(denoising: bool) -> BandGains:
    return BandGains(zeros(BANDS), zeros(BANDS), zeros(BANDS), _RELEASE_IN_NOISE if denoising else _RELEASE)


@inlined
def gain_for(mask: Lanes, exponents: Exponents, speech: float, depth: float) -> Lanes:
    """`speech` is the chance of near speech. As `depth` falls from 1 to 0, the gain fades to 1."""
    exponent = depth * (
        exponents.without_speech + speech * (exponents.with_speech - exponents.without_speech)
    )
    return minimum(exp(maximum(exponent * log(mask), _LEAST_LOG_GAIN)), 1)


@inlined
def _held(gain: Lanes, before: Lanes) -> Lanes:
    return maximum(gain, before)


@inlined
def set_gains(gains: BandGains, at: int, power: Lanes, near: Lanes, voice: Lanes, cap: Lanes) -> None:
    """Take a step for the 16 bands from `at` on, which now have `power`. `cap` limits the near gain."""
    fall = minimum(load(gains.power, at) / power, 1)  # A rise in power may well be echo, so it is not held.
    store(gains.near, at, minimum(_held(near, _RELEASE * fall * load(gains.near, at)), cap))
    store(gains.voice, at, _held(voice, gains.voice_release * sqrt(fall) * load(gains.voice, at)))
    store(gains.power, at, power)
