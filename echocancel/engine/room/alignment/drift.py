"""The drift tracker: measures how the echo slides in time when the two ends run on different clocks.

An echo that comes t samples later than its estimate y leaves the error -i w t y in the bin at frequency w. A
weighted fit over the bins gives t. A Kalman filter with two states, lag and rate, turns the run of these fits
into a correction for this hop and a rate. The cost is a few operations for each bin.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import conj, imag, lanes, load, maximum, power, total
from echocancel.engine.room.subtractor.results import FilterOutput
from echocancel.engine.stages.filter_bank import FilterBank
from echocancel.filters.subband import SILENCE

MAX_DRIFT = 6e-3  # This is a fifth more than is promised. A device at 44000 Hz for 44100 is 2270 ppm off.
_TYPICAL_DRIFT = 2e-4  # The rate's standard deviation at the start.
# The process noise, as standard deviations per hop. The rate's is far more than real clocks wander, because
# the adaptive filter absorbs part of any slide and so hides it.
_LAG_WANDER, _RATE_WANDER = 1e-5, 2e-6
_MODEL_ERROR = 0.03  # This fraction of the echo's power counts as noise, so no bin is trusted beyond 15 dB.
_FIT_PENALTY = 30.0  # Multiplies the fit's variance, because neighbouring bins and hops share their errors.
_UNSURE_LAG = 0.01  # A path that has been matched to a new delay may be this many hops out.
# Per hop, so the reported rate spans 2.5 s of far-end sound. It follows a big change sooner.
_SMOOTHING = 0.002
_BLOCKS = 5  # The fit uses the bins up to 4 kHz. Higher ones wrap around sooner, and hold little speech.

_SCALARS = np.dtype(
    [
        ("rate", "f8"),  # samples of delay gained in a sample
        ("smoothed", "f8"),  # the same, smoothed
        ("lag_variance", "f8"),  # this and the next two: the Kalman covariance, in hops and hops a hop
        ("covariance", "f8"),
        ("rate_variance", "f8"),
    ]
)


class Drift(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS

    @property
    def reported(self) -> float:
        return self.now["smoothed"].item()

    def restore(self, rate: float) -> None:
        self.now["rate"] = self.now["smoothed"] = rate


def new_drift() -> Drift:
    now = np.zeros(1, _SCALARS)
    now["rate_variance"] = _TYPICAL_DRIFT**2
    return Drift(now)


@kernel
def _fit_lag(bank: FilterBank, mic: np.ndarray, filtered: FilterOutput, gain: float) -> tuple[float, float]:
    """Return how many hops later than its estimate the echo is, and the inverse of that fit's variance."""
    slope, information = lanes(0.0), lanes(0.0)
    for block in range(_BLOCKS):
        error, frequency = load(filtered.main_error, block), load(bank.frequencies, block) * bank.hop
        echo, usual_error = load(mic, block) - error, gain**2 * load(filtered.main_error_power, block)
        noise = maximum(usual_error, power(error)) + _MODEL_ERROR * power(echo) + SILENCE
        slope -= frequency * imag(error * conj(echo)) / noise
        information += frequency * frequency * power(echo) / noise
    return total(slope) / (total(information) + 1e-9), total(information) + 1e-9


@kernel
def track_drift(
    drift: Drift, bank: FilterBank, mic: np.ndarray, filtered: FilterOutput, gain: float, measurable: bool
) -> float:
    """Take one hop of the main filter's work at a path `gain`. Return the delay's growth in samples.

    While the lag is not `measurable`, the rate stays as it is.
    """
    now, correction = drift.now[0], 0.0
    if measurable:
        now.lag_variance += 2 * now.covariance + now.rate_variance + _LAG_WANDER**2
        now.covariance += now.rate_variance
        now.rate_variance += _RATE_WANDER**2
        lag, information = _fit_lag(bank, mic, filtered, gain)
        spread = now.lag_variance + _FIT_PENALTY / information
        lag_gain, rate_gain = now.lag_variance / spread, now.covariance / spread
        correction = lag_gain * lag
        now.rate = min(max(now.rate + rate_gain * lag, -MAX_DRIFT), MAX_DRIFT)
        now.rate_variance -= rate_gain * now.covariance
        now.covariance *= 1 - lag_gain
        now.lag_variance *= 1 - lag_gain
        change = now.rate - now.smoothed
        now.smoothed += _SMOOTHING * (1 + min(abs(change) / _TYPICAL_DRIFT, 3) ** 2) * change
    return (now.rate + correction) * bank.hop


@inlined
def drift_rate(drift: Drift) -> float:
    return drift.now[0].rate


@inlined
def smoothed_rate(drift: Drift) -> float:
    return drift.now[0].smoothed


@inlined
def expect_lag(drift: Drift) -> None:
    """The window has jumped, and may have landed a little off. That is no sign of drift."""
    drift.now[0].lag_variance, drift.now[0].covariance = _UNSURE_LAG**2, 0.0


@inlined
def set_rate(drift: Drift, rate: float) -> None:
    """Go on from a rate that was found some other way."""
    now = drift.now[0]
    now.rate = now.smoothed = min(max(rate, -MAX_DRIFT), MAX_DRIFT)
    now.rate_variance, now.covariance = _TYPICAL_DRIFT**2, 0.0
