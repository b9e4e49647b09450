"""Estimates the nonlinear echo in each band, which the filters' own covariance knows nothing of.

Nonlinear echo, such as harmonics, rattle and the products of clipping, appears in other bands than the sound
that causes it, and grows faster than that sound does. So each band's error power is modelled as a weighted
sum of a few envelopes of the far end. They are its bass and its total power, each to the first three powers,
and each with a quick and a slow decay for the room. The noise and the linear residual are two more terms, so
that the envelopes need not explain them. The weights are learned during the call by multiplicative steps, as
in non-negative matrix factorisation. The steps are bounded, so a loud near voice pulls no harder than a faint
one.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    lanes,
    load,
    maximum,
    minimum,
    rough_log,
    store,
    total,
    zeros,
)
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.suppressor.band_powers import EXPECTED_ECHO, FAR, BandPowers, step_error
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.filters.subband import SILENCE

_BASS_BANDS = 6  # The bass is what lies below 300 Hz, where a small loudspeaker's cone moves furthest.
_BASS, _WHOLE = range(2)
_ORDERS = 3
_DECAYS = 0.3, 0.8  # Per step: one for the direct sound, and one for a room that rings for 0.6 s.
_LINEAR = 2 * _ORDERS * len(_DECAYS)  # The linear residual's term comes after those of the envelopes.
_PEAK_DECAY = 1 - 1 / 3000  # Per step. The higher powers are measured against the peak of the last 30 s.
_COUPLING_RATE = 0.005  # Per step, so the echo's level is compared with the far end's over 2 s.
_PRESENCE_DECAY = 0.9  # Per step. The estimate outlasts a drop in the path gain by about 0.1 s.

# The weights are relative to the linear echo. They start at -40 dB, and the linear residual's at -15 dB.
_FIRST_WEIGHT, _FIRST_LINEAR_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 1e-4, 0.03, 1e-6, 1e2
# A weight changes by this fraction for each neper by which the model misses, within these limits. With more,
# the start of a near voice is learned as echo. With less, a rattle takes many seconds to learn.
_STEP_SIZE, _MOST_OVER, _MOST_UNDER = 0.1, 1.0, 2.0
_SHARE_DECAY = 0.97  # Per step. A term takes a whole step when its share of the model is at its recent peak.
_SPEECH_RATE = 0.05  # Per step. Near speech in the last 0.2 s keeps the weights from rising,
_FALL_IN_SPEECH = 0.3  # and slows their fall to this fraction.

_SCALARS = np.dtype(
    [
        ("speech", "f8"),  # the mean chance of near speech
        ("presence", "f8"),  # of the echo, from 0 to 1
        ("far_level", "f8"),
        ("echo_level", "f8"),
    ]
)


class NonlinearEcho(NamedTuple):
    peaks: np.ndarray  # (2,): of _BASS and _WHOLE
    envelopes: np.ndarray  # (_LINEAR,)
    weights: np.ndarray  # (_LINEAR + 1, BANDS)
    shares: np.ndarray  # the same: the recent peak of each term's share of the model
    power: np.ndarray  # (BANDS,): the result
    now: np.ndarray  # (1,) of _SCALARS


def new_nonlinear_echo() -> NonlinearEcho:
    weights = zeros(_LINEAR + 1, BANDS)
    weights[:_LINEAR], weights[_LINEAR] = _FIRST_WEIGHT, _FIRST_LINEAR_WEIGHT
    return NonlinearEcho(
        np.zeros(2),
        zeros(_LINEAR),
        weights,
        zeros(*weights.shape),
        zeros(BANDS),
        np.zeros(1, _SCALARS),
    )


@inlined
def _mean(row: np.ndarray) -> float:
    summed = lanes(0.0)
    for at in range(0, BANDS, WIDTH):
        summed += load(row, at)
    return total(summed) / BANDS


@inlined
def _follow_source(model: NonlinearEcho, source: int, power: float, coupling: float) -> None:
    model.peaks[source] = max(power, _PEAK_DECAY * model.peaks[source], SILENCE)
    value, term = power * coupling, source * _ORDERS * len(_DECAYS)
    for _ in range(_ORDERS):
        for decay in _DECAYS:
            model.envelopes[term] += (1 - decay) * (value + SILENCE - model.envelopes[term])
            term += 1
        value *= 2 * power / model.peaks[source]


@inlined
def _follow_envelopes(model: NonlinearEcho, means: np.ndarray, reports: Reports) -> None:
    """The envelopes are scaled to the linear echo, so they follow the volume and are zero on a headset."""
    now, fit, bass, whole = model.now[0], reports.fit, 0.0, _mean(means[FAR])
    for band in range(_BASS_BANDS):
        bass += means[FAR, band] / BANDS
    if reports.far.active:
        now.far_level += _COUPLING_RATE * (whole - now.far_level)
        now.echo_level += _COUPLING_RATE * (_mean(means[EXPECTED_ECHO]) - now.echo_level)
    presence = min(fit.gain / fit.usual_gain, 1.0) if reports.path.heard else 0.0
    now.presence = max(presence, _PRESENCE_DECAY * now.presence - SILENCE, 0.0)
    coupling = now.presence * now.echo_level / (now.far_level + SILENCE)
    _follow_source(model, _BASS, bass, coupling)
    _follow_source(model, _WHOLE, whole, coupling)


@inlined
def _update_weight(model: NonlinearEcho, term: int, at: int, unit_share: Lanes, step: Lanes) -> None:
    weight = load(model.weights, (term, at))
    share = weight * unit_share
    peak = maximum(share, _SHARE_DECAY * load(model.shares, (term, at))) + 1e-9
    store(model.shares, (term, at), peak)
    store(model.weights, (term, at), clamp(weight * (1 + step * share / peak), _LEAST_WEIGHT, _MOST_WEIGHT))


@inlined
def _nonlinear_power(model: NonlinearEcho, at: int) -> Lanes:
    summed = lanes(0.0)
    for term in range(_LINEAR):
        summed += model.envelopes[term] * load(model.weights, (term, at))
    return summed


@kernel
def _learn(model: NonlinearEcho, powers: BandPowers, noise: np.ndarray) -> None:
    now = model.now[0]
    rate, alone = _STEP_SIZE * now.presence, 1 - now.speech
    rise, fall = rate * alone * alone, rate * (_FALL_IN_SPEECH + (1 - _FALL_IN_SPEECH) * alone)
    for at in range(0, BANDS, WIDTH):
        echo = load(powers.means, (EXPECTED_ECHO, at))
        linear = echo * load(model.weights, (_LINEAR, at))
        unit = 1 / (load(model.power, at) + linear + 2 * load(noise, at) + SILENCE)
        miss = clamp(rough_log(step_error(powers, at) * unit + 1e-6), -_MOST_OVER, _MOST_UNDER)
        step = rise * maximum(miss, 0) + fall * minimum(miss, 0)
        _update_weight(model, _LINEAR, at, echo * unit, step)
        for term in range(_LINEAR):
            _update_weight(model, term, at, model.envelopes[term] * unit, step)


@kernel
def estimate_nonlinear(
    model: NonlinearEcho, powers: BandPowers, noise: np.ndarray, reports: Reports, speech: float
) -> None:
    """Take a step, with the floor of the `noise` and the last step's chance of near `speech`."""
    now = model.now[0]
    now.speech += _SPEECH_RATE * (speech - now.speech)
    _follow_envelopes(model, powers.means, reports)
    for at in range(0, BANDS, WIDTH):
        store(model.power, at, _nonlinear_power(model, at))
    if reports.far.active and reports.path.heard:
        _learn(model, powers, noise)
