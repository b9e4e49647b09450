"""What the suppressor's network sees of each band.

Nearly all are logarithms of ratios, so they do not depend on level. A change to any calls for training again.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    if_greater,
    lanes,
    load,
    maximum,
    minimum,
    rough_log,
    store,
    total,
    zeros,
)
from echocancel.engine.room.suppressor.band_powers import (
    EARLIER_ERROR,
    ECHO,
    ERROR,
    FAR,
    HEARD_COHERENT,
    LEFT_COHERENT,
    MIC,
    MISFIT,
    PATH,
    PLAYED,
    SLOW_ERROR,
    SUSPECT,
    TONAL,
    BandPowers,
)
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.filters.subband import SILENCE

BAND_FEATURES = 15
CALL_FEATURES = 2 * WIDTH
FEATURES = BAND_FEATURES * BANDS + CALL_FEATURES

_SCALE = 0.2  # of natural logarithms, so that features span about -3 to 3
_DEEPEST = 1e-8  # of an end's peak power: what lies 80 dB below it counts as nothing
_PEAK_DECAY = 0.999  # a step, so 10 s
_FAR_DECAY = 0.8  # a step: 60 dB in 0.6 s, as in a lively room
_PLAYED_DECAY = 0.94  # a step: 10 dB in 0.4 s, so that it outlasts the usual delays
_NOISE_RISE = 1.008  # a step: 3.5 dB a second, too slow to follow speech
_LEAK_RATE = 0.02  # a step: half a second of far-end sound in the band


class Features(NamedTuple):
    envelope: np.ndarray  # (3, BANDS): the far end as a room prolongs it, its peak, and what lately played
    noise: np.ndarray  # (2, BANDS): the error's smoothed power, and the floor under it
    leak: np.ndarray  # (2, BANDS): the usual log of error over envelope, and the steps it rests on
    peaks: np.ndarray  # (3,): of the error's power, the far end's, and the microphone's samples
    values: np.ndarray  # (FEATURES,): the result


def new_features() -> Features:
    return Features(zeros(3, BANDS), zeros(2, BANDS), zeros(2, BANDS), zeros(3), zeros(FEATURES))


@inlined
def _track_peak(f: Features, end: int, powers: np.ndarray) -> float:
    summed = lanes(0.0)
    for at in range(0, BANDS, WIDTH):
        summed += load(powers, at)
    f.peaks[end] = max(total(summed) / BANDS, _PEAK_DECAY * f.peaks[end], SILENCE)
    return f.peaks[end]


@inlined
def _track_noise(noise: np.ndarray, at: int, error: Lanes) -> Lanes:
    """Follow the error's valleys. After digital silence, start again from what is heard."""
    before = load(noise, (1, at))
    smoothed = if_greater(before, 10 * SILENCE, smooth(load(noise, (0, at)), error + SILENCE, 0.2), error)
    floor = if_greater(before, 10 * SILENCE, minimum(before * _NOISE_RISE, smoothed), 100 * error)
    store(noise, (0, at), smoothed)
    store(noise, (1, at), floor)
    return floor


@inlined
def _track_leak(f: Features, at: int, far: Lanes, log_error: Lanes) -> Lanes:
    """Return the log of the error over what the far end usually leaves in it."""
    envelope = maximum(far, _FAR_DECAY * load(f.envelope, (0, at)))
    peak = maximum(envelope, _PEAK_DECAY * load(f.envelope, (1, at)))
    telling = if_greater(envelope, 0.01 * peak, 1.0, 0.0)
    usual, steps = load(f.leak, (0, at)), minimum(load(f.leak, (1, at)) + telling, 1 / _LEAK_RATE)
    excess = log_error - rough_log(envelope) - usual
    reach = if_greater(steps, 5, 1.0, 30.0)
    pull = clamp(excess, -3 * reach, 0.5 * reach)  # near speech only ever adds, so rise slowly
    store(f.envelope, (0, at), envelope)
    store(f.envelope, (1, at), peak)
    store(f.leak, (0, at), usual + telling * pull / maximum(steps, 1))
    store(f.leak, (1, at), steps)
    return excess


@kernel
def describe_bands(f: Features, p: BandPowers, deaf: bool) -> None:
    """Fill the bands' part of `f.values`. A `deaf` microphone gives zeros, which say nothing of the room."""
    means = p.means
    peak, far_peak = _track_peak(f, 0, means[ERROR]), _track_peak(f, 1, means[PLAYED])
    least, least_far = _DEEPEST * peak + SILENCE, _DEEPEST * far_peak
    for at in range(0, BANDS, WIDTH):
        newest, earlier = load(means, (ERROR, at)) + least, load(means, (EARLIER_ERROR, at)) + least
        error, far = 0.5 * (newest + earlier), load(means, (FAR, at)) + least_far
        played, unit = (
            maximum(load(means, (PLAYED, at)), _PLAYED_DECAY * load(f.envelope, (2, at))),
            1 / error,
        )
        store(f.envelope, (2, at), played)
        floor = error if deaf else _track_noise(f.noise, at, error - least) + least
        ratios = (
            error * (1e3 / peak),
            (newest * unit) * (newest * unit),
            far * (1e3 / far_peak),
            (load(means, (SUSPECT, at)) + least_far) * (1e3 / far_peak),
            (played + least_far) * (1e3 / far_peak),
            load(means, (ECHO, at)) * unit + 1e-3,
            load(means, (PATH, at)) * unit + 1e-3,
            load(means, (MISFIT, at)) * unit * 10 + 1e-3,
            (load(means, (MIC, at)) + least) * unit,
            (load(means, (SLOW_ERROR, at)) + least) * unit,
            floor * unit * 30,
        )
        scale = if_greater(load(p.bands.shares, at), 0, _SCALE, 0.0)
        for index in range(len(ratios)):
            store(f.values, index * BANDS + at, scale * clamp(rough_log(ratios[index]), -15, 15))
        store(f.values, 11 * BANDS + at, scale * clamp(_track_leak(f, at, far, rough_log(error)), -15, 15))
        store(f.values, 12 * BANDS + at, 3 * load(means, (LEFT_COHERENT, at)))
        store(f.values, 13 * BANDS + at, 2 * load(means, (HEARD_COHERENT, at)))
        store(f.values, 14 * BANDS + at, 1.5 * load(means, (TONAL, at)))
