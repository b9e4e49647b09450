"""What the suppressor's network sees: sixteen features of each band, and then those of the call as a whole.

Nearly all are logarithms of ratios, so they do not depend on level. A change to any calls for training again.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    if_greater,
    lanes,
    load,
    maximum,
    rough_log,
    store,
    total,
    zeros,
)
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.suppressor.band_powers import (
    CANDIDATE,
    EARLIER_ERROR,
    ECHO,
    ERROR,
    ERROR_COHERENCE,
    EXPECTED_ECHO,
    EXPECTED_RESIDUAL,
    FAR,
    MAIN_ERROR,
    MIC,
    MIC_COHERENCE,
    PLAYED,
    TONALITY,
    BandPowers,
)
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.call.features import (
    CALL_FEATURES,
    CallFeatures,
    describe_call,
    new_call_features,
)
from echocancel.engine.room.suppressor.coupling import Coupling, excess_over_coupling, new_coupling
from echocancel.engine.room.suppressor.network import MARGIN, new_feature_rows
from echocancel.filters.subband import SILENCE


class Feature(IntEnum):
    """The rows of the bands' features."""

    # Levels, against the end's recent peak.
    ERROR_LEVEL = 0
    ERROR_CHANGE = 1  # from the step's first hop to its second
    FAR_LEVEL = 2  # at the strongest echo's delay
    CANDIDATE_LEVEL = 3  # at the searches' likeliest lag
    PLAYED_LEVEL = 4  # at any of the usual delays
    # Powers, against the error's.
    ECHO = 5
    EXPECTED_ECHO = 6
    EXPECTED_RESIDUAL = 7  # by the filter's covariance
    NONLINEAR_ECHO = 8
    MIC = 9
    MAIN_ERROR = 10
    NOISE = 11
    COUPLING = 12
    # These are not logarithms.
    ERROR_COHERENCE = 13
    MIC_COHERENCE = 14
    TONALITY = 15


BAND_FEATURES = len(Feature)

_SCALE, _LIMIT = 0.2, 15  # Natural logarithms are limited and scaled, so that features lie within +-3.
_DYNAMIC_RANGE = 1e-8  # What lies 80 dB below an end's peak power counts as nothing.
_PEAK_DECAY = 0.999  # Per step, so the peaks that the levels are measured against last 10 s.
_PLAYED_DECAY = 0.94  # Per step: 10 dB in 0.4 s, so that what was played outlasts the usual delays.

_SCALARS = np.dtype([("error_peak", "f4"), ("far_peak", "f4")])


class Features(NamedTuple):
    played: np.ndarray  # (BANDS,): the far end's power, with a slow decay
    coupling: Coupling
    call: CallFeatures
    now: np.ndarray  # (1,) of _SCALARS
    of_bands: np.ndarray  # the results: a row for each `Feature`,
    of_call: np.ndarray  # and (CALL_FEATURES,)


def new_features() -> Features:
    return Features(
        zeros(BANDS),
        new_coupling(),
        new_call_features(),
        np.zeros(1, _SCALARS),
        new_feature_rows(BAND_FEATURES),
        zeros(CALL_FEATURES),
    )


@inlined
def _next_peak(peak: float, powers: np.ndarray) -> float:
    summed = lanes(0.0)
    for at in range(0, BANDS, WIDTH):
        summed += load(powers, at)
    return max(total(summed) / BANDS, _PEAK_DECAY * peak, SILENCE)


@inlined
def _put(features: Features, feature: int, at: int, value: Lanes) -> None:
    store(features.of_bands, (feature, MARGIN + at), value)


@kernel
def _describe_bands(
    features: Features, powers: BandPowers, nonlinear: np.ndarray, noise_floor: np.ndarray, mic_is_zero: bool
) -> None:
    now, means = features.now[0], powers.means
    now.error_peak = _next_peak(now.error_peak, means[ERROR])
    now.far_peak = _next_peak(now.far_peak, means[PLAYED])
    least, least_far = _DYNAMIC_RANGE * now.error_peak + SILENCE, _DYNAMIC_RANGE * now.far_peak
    error_unit, far_unit = 1e3 / now.error_peak, 1e3 / now.far_peak
    for at in range(0, BANDS, WIDTH):
        newest, earlier = load(means, (ERROR, at)) + least, load(means, (EARLIER_ERROR, at)) + least
        error, far = 0.5 * (newest + earlier), load(means, (FAR, at)) + least_far
        played = maximum(load(means, (PLAYED, at)), _PLAYED_DECAY * load(features.played, at))
        unit = 1 / error
        store(features.played, at, played)
        floor = error if mic_is_zero else load(noise_floor, at) + least
        ratios = (  # in the order of `Feature`
            error * error_unit,
            (newest * unit) * (newest * unit),
            far * far_unit,
            (load(means, (CANDIDATE, at)) + least_far) * far_unit,
            (played + least_far) * far_unit,
            load(means, (ECHO, at)) * unit + 1e-3,
            load(means, (EXPECTED_ECHO, at)) * unit + 1e-3,
            load(means, (EXPECTED_RESIDUAL, at)) * unit * 10 + 1e-3,
            load(nonlinear, at) * unit * 10 + 1e-3,
            (load(means, (MIC, at)) + least) * unit,
            (load(means, (MAIN_ERROR, at)) + least) * unit,
            floor * unit * 30,
        )
        scale = if_greater(load(powers.bands.inverse_widths, at), 0, _SCALE, 0.0)  # 0 above this rate's top
        for feature in range(len(ratios)):
            _put(features, feature, at, scale * clamp(rough_log(ratios[feature]), -_LIMIT, _LIMIT))
        excess = excess_over_coupling(features.coupling, at, far, rough_log(error))
        _put(features, Feature.COUPLING, at, scale * clamp(excess, -_LIMIT, _LIMIT))
        _put(features, Feature.ERROR_COHERENCE, at, 3 * load(means, (ERROR_COHERENCE, at)))
        _put(features, Feature.MIC_COHERENCE, at, 2 * load(means, (MIC_COHERENCE, at)))
        _put(features, Feature.TONALITY, at, 1.5 * load(means, (TONALITY, at)))


@inlined
def describe(
    features: Features,
    powers: BandPowers,
    nonlinear: np.ndarray,
    noise_floor: np.ndarray,
    over_noise: float,
    frame: Frame,
    reports: Reports,
) -> None:
    """Take a step, and fill the results."""
    _describe_bands(features, powers, nonlinear, noise_floor, frame.mic_is_zero)
    describe_call(features.call, frame, reports, over_noise, features.of_call)
