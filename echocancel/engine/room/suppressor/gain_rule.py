"""The gain rule: from a network's mask to a gain for each band.

A mask is raised to an exponent, which sets the strength. The gain then rises at once and falls slowly, or a
voice under loud echo or noise would flutter. A gain that is held never lets its band grow louder, so a click
or an echo right after a word is still caught. The networks are trained through this rule at normal strength,
so a change to it calls for training again.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lane_math import exp, log, sigmoid
from echocancel._native.lanes import Lanes, load, maximum, minimum, sqrt, store, zeros
from echocancel.engine.room.suppressor.bands import BANDS

LEAST_LOG_GAIN = -12.0  # No gain is lower than 104 dB down.
# The fraction of a gain that is held for the next step. It takes 0.2 s to fall by 20 dB, or 0.45 s in noise.
RELEASE, RELEASE_IN_NOISE = 0.9, 0.95


class Exponents(NamedTuple):
    """Higher ones remove more of what is unwanted, and more of the voice."""

    with_speech: float
    without_speech: float


ECHO_EXPONENTS = {
    "off": Exponents(0.0, 0.0),
    "gentle": Exponents(0.5, 0.6),
    "normal": Exponents(1.0, 2.0),
    "strong": Exponents(2.0, 4.0),
}
VOICE_EXPONENTS, DENOISER_EXPONENTS = Exponents(1.0, 1.0), Exponents(1.0, 2.0)


class BandGains(NamedTuple):
    near: np.ndarray  # (BANDS,): the gain that removes the echo
    voice: np.ndarray  # the gain that leaves only the voice
    power: np.ndarray  # the error's power when these were chosen
    voice_release: float


def new_band_gains(denoising: bool) -> BandGains:
    return BandGains(zeros(BANDS), zeros(BANDS), zeros(BANDS), RELEASE_IN_NOISE if denoising else RELEASE)


@inlined
def gain_for(logits: Lanes, exponents: Exponents, speech: float, depth: float) -> Lanes:
    """`speech` is the chance of near speech. As `depth` falls from 1 to 0, the gain fades to 1."""
    exponent = depth * (
        exponents.without_speech + speech * (exponents.with_speech - exponents.without_speech)
    )
    return minimum(exp(maximum(exponent * log(sigmoid(logits)), LEAST_LOG_GAIN)), 1)


@inlined
def _held(gain: Lanes, before: Lanes) -> Lanes:
    return maximum(gain, before)


@inlined
def set_gains(gains: BandGains, at: int, power: Lanes, near: Lanes, voice: Lanes) -> None:
    """Take a step for the 16 bands from `at` on, which now have `power`."""
    fall = minimum(load(gains.power, at) / power, 1)  # A rise in power may well be echo, so it is not held.
    store(gains.near, at, _held(near, RELEASE * fall * load(gains.near, at)))
    store(gains.voice, at, _held(voice, gains.voice_release * sqrt(fall) * load(gains.voice, at)))
    store(gains.power, at, power)
