"""Hand corrections on the networks' outputs. Their training saw none of them."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lane_math import sigmoid
from echocancel._native.lanes import WIDTH, Lanes, maximum, minimum
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.suppressor.legacy.hangover import Hangover, near_cap, new_hangover
from echocancel.engine.room.suppressor.legacy.headset_prior import (
    HeadsetPrior,
    headset_chance,
    new_headset_prior,
)

# The networks hedge, and would take a little from even a clear voice. So each mask is multiplied by a lift.
_NEAR_LIFTS = {"off": 1.0, "gentle": 1.4, "normal": 1.25, "strong": 1.1}
_VOICE_LIFT, _DENOISER_LIFT = 1.1, 1.2
_TREBLE_BIAS = 0.4  # Added to the denoiser's logits for each 16 bands, because it would leave a voice dull.
# Added to the near logits. More spares a voice, and lets more of a very late echo through.
_HEADSET_BIAS = 5.0
# The network has not been trained with the estimate of `residual_echo`, and hardly heeds it. So the near mask
# is also held below a Wiener gain. The estimate is near the median, and a bin's peaks lie 7 dB above that.
_OVER_SUBTRACTION, _LEAST_MASK = 5.0, 0.01

_SCALARS = np.dtype(
    [
        ("cap", "f8"),  # the most that the near mask and the chance of speech may be
        ("headset", "f8"),  # the prior that there is no echo, from 0 to 1
    ]
)


class Corrections(NamedTuple):
    hangover: Hangover
    headset_prior: HeadsetPrior
    now: np.ndarray  # (1,) of _SCALARS
    near_lift: float


def new_corrections(suppression: str) -> Corrections:
    return Corrections(new_hangover(), new_headset_prior(), np.zeros(1, _SCALARS), _NEAR_LIFTS[suppression])


@inlined
def run_rules(
    corrections: Corrections, frame: Frame, reports: Reports, speech: float, over_floor: float
) -> None:
    """Take a step, with the last step's chance of near `speech` and the error's power over its noise's."""
    now = corrections.now[0]
    now.cap = near_cap(corrections.hangover, frame, reports, speech)
    now.headset = headset_chance(corrections.headset_prior, frame, reports, over_floor)


@inlined
def mask_cap(corrections: Corrections) -> float:
    return corrections.now[0].cap


@inlined
def corrected_expectation(corrections: Corrections, expectation: float) -> float:
    return expectation * (1 - corrections.now[0].headset)


@inlined
def _lifted(logits: Lanes, lift: float) -> Lanes:
    return minimum(lift * sigmoid(logits), 1)


@inlined
def near_mask(corrections: Corrections, logits: Lanes) -> Lanes:
    return _lifted(logits + _HEADSET_BIAS * corrections.now[0].headset, corrections.near_lift)


@inlined
def wiener_mask(residual: Lanes, error: Lanes) -> Lanes:
    """Return the most that the near mask may be, where `residual_echo` expects this much of the error."""
    return maximum(1 - _OVER_SUBTRACTION * residual / error, _LEAST_MASK)


@inlined
def voice_mask(logits: Lanes) -> Lanes:
    return _lifted(logits, _VOICE_LIFT)


@inlined
def denoiser_mask(logits: Lanes, at: int) -> Lanes:
    """`at` is the first of the 16 bands."""
    return _lifted(logits + _TREBLE_BIAS * (at / WIDTH - 1), _DENOISER_LIFT)
