"""Measures how the echo slides in time when the two ends run on different clocks.

An echo that comes t samples later than its estimate y leaves the error -i w t y in the bin at
frequency w. A weighted fit over the bins gives t, and a two-state Kalman filter turns the run of
these fits into a correction for this hop and a rate. The cost is a few operations for each bin.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import conj, imag, lanes, load, maximum, power, total
from echocancel.engine.room.subtracting.subtractor import Subtractor
from echocancel.filters.subband import SILENCE

MAX_DRIFT = 6e-3  # a fifth more than is promised: a device that runs at 44000 Hz for 44100 is 2270 ppm off
_TYPICAL_DRIFT = 2e-4
_LAG_WANDER = 1e-5  # hops in a hop
_RATE_WANDER = 2e-6  # a hop. Far more than clocks do: the filter absorbs part of any slide, and hides it.
_MODEL_ERROR = 0.03  # of the echo's power: no bin is trusted beyond 15 dB
_FIT_PENALTY = 30.0  # on the fit's variance, because neighbouring bins and hops share their errors
_UNSURE_LAG = 0.01  # hops: how far out a path may be, once it has been matched to a new delay
_REPORT_RATE = 0.002  # a hop, so 2.5 s of far-end sound
_BLOCKS = 5  # up to 4 kHz: higher bins wrap around sooner, and hold little speech

_SCALARS = np.dtype(
    [
        ("rate", "f8"),  # samples of delay gained in a sample
        ("reported", "f8"),  # the same, smoothed
        ("lag_variance", "f8"),  # this and the next two: the Kalman covariance, in hops and hops a hop
        ("covariance", "f8"),
        ("rate_variance", "f8"),
    ]
)


class Drift(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS


def new_drift() -> Drift:
    now = np.zeros(1, _SCALARS)
    now["rate_variance"] = _TYPICAL_DRIFT**2
    return Drift(now)


@kernel
def _fit_lag(s: Subtractor, mic: np.ndarray, frequencies: np.ndarray, hop: int) -> tuple[float, float]:
    """Return how many hops later than its estimate the echo is, and the inverse of that fit's variance."""
    slope, information, scale = lanes(0.0), lanes(0.0), s.gain.now[0].gain ** 2
    for block in range(_BLOCKS):
        error, turn = load(s.slow_error, block), load(frequencies, block) * hop
        echo = load(mic, block) - error
        noise = (
            maximum(scale * load(s.slow.error_power, block), power(error))
            + _MODEL_ERROR * power(echo)
            + SILENCE
        )
        slope -= turn * imag(error * conj(echo)) / noise
        information += turn * turn * power(echo) / noise
    return total(slope) / (total(information) + 1e-9), total(information) + 1e-9


@kernel
def track_drift(
    drift: Drift, s: Subtractor, mic: np.ndarray, frequencies: np.ndarray, hop: int, measurable: bool
) -> float:
    """Return how many samples the delay has grown by in this hop."""
    now, correction = drift.now[0], 0.0
    if measurable:
        now.lag_variance += 2 * now.covariance + now.rate_variance + _LAG_WANDER**2
        now.covariance += now.rate_variance
        now.rate_variance += _RATE_WANDER**2
        lag, information = _fit_lag(s, mic, frequencies, hop)
        spread = now.lag_variance + _FIT_PENALTY / information
        lag_gain, rate_gain = now.lag_variance / spread, now.covariance / spread
        correction = lag_gain * lag
        now.rate = min(max(now.rate + rate_gain * lag, -MAX_DRIFT), MAX_DRIFT)
        now.rate_variance -= rate_gain * now.covariance
        now.covariance *= 1 - lag_gain
        now.lag_variance *= 1 - lag_gain
        change = now.rate - now.reported
        now.reported += _REPORT_RATE * (1 + min(abs(change) / _TYPICAL_DRIFT, 3) ** 2) * change
    return (now.rate + correction) * hop


@inlined
def expect_lag(drift: Drift) -> None:
    """The window has jumped, and may have landed a little off. That is no sign of drift."""
    drift.now[0].lag_variance, drift.now[0].covariance = _UNSURE_LAG**2, 0.0


@inlined
def set_rate(drift: Drift, rate: float) -> None:
    """Go on from a rate that was found some other way."""
    now = drift.now[0]
    now.rate = now.reported = min(max(rate, -MAX_DRIFT), MAX_DRIFT)
    now.rate_variance, now.covariance = _TYPICAL_DRIFT**2, 0.0
