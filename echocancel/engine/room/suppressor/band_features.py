"""What the suppressor's network sees: nine measures in each band, and a few of the call as a whole.

Nearly all are logarithms of ratios, so they do not depend on level. Powers are gathered in every hop
and become features in every second one. A change to any of them calls for training again.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import log, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    conj,
    if_greater,
    lanes,
    load,
    maximum,
    minimum,
    power,
    store,
    total,
    zeros,
)
from echocancel.engine.room.subtractor import Subtractor
from echocancel.engine.room.suppressor.bands import BAND_BLOCKS, BANDS, Bands
from echocancel.filters.subband import SILENCE, FarLine, far_at

BAND_FEATURES = 9
CALL_FEATURES = WIDTH
FEATURES = BAND_FEATURES * BANDS + CALL_FEATURES

ERROR, MIC, ECHO, SLOW_ERROR, FAR, MISFIT, COHERENT = range(7)  # the powers that are gathered
_SCALE = 0.2  # of natural logarithms, so that features span about -3 to 3
_DEEPEST = 1e-8  # of an end's peak power: what lies 80 dB below it counts as nothing
_COHERENCE_RATE = 0.08  # a hop, so 60 ms. Over less, unrelated sounds look coherent.
_PEAK_DECAY = 0.999  # a step, so 10 s
_FAR_DECAY = 0.8  # a step: 60 dB in 0.6 s, as in a lively room
_NOISE_RISE = 1.008  # a step: 3.5 dB a second, too slow to follow speech
_LEAK_RATE = 0.02  # a step: half a second of far-end sound in the band


class Features(NamedTuple):
    by_bin: np.ndarray  # (7, bins): powers summed over this step's hops
    powers: np.ndarray  # (7, BANDS): the same, for each band
    cross: np.ndarray  # (blocks, 2, 16): running average of the error times the echo estimate's conjugate
    autos: np.ndarray  # (2, blocks, 16): and of their two powers
    envelope: np.ndarray  # (2, BANDS): the far end as a room would prolong it, and the peak of that
    noise: np.ndarray  # (2, BANDS): the error's smoothed power, and the floor under it
    leak: np.ndarray  # (2, BANDS): the usual log of error over envelope, and the steps it rests on
    peaks: np.ndarray  # (2,): of the microphone's power and the far end's
    values: np.ndarray  # (FEATURES,): the result


def new_features(blocks: int) -> Features:
    return Features(
        by_bin=zeros(7, blocks * WIDTH),
        powers=zeros(7, BANDS),
        cross=zeros(blocks, 2, WIDTH),
        autos=zeros(2, blocks, WIDTH),
        envelope=zeros(2, BANDS),
        noise=zeros(2, BANDS),
        leak=zeros(2, BANDS),
        peaks=zeros(2),
        values=zeros(FEATURES),
    )


@inlined
def _add(by_bin: np.ndarray, which: int, block: int, value: Lanes) -> None:
    store(by_bin, (which, block * WIDTH), load(by_bin, (which, block * WIDTH)) + value)


@kernel
def gather(f: Features, s: Subtractor, line: FarLine, echo_tap: int, mic: np.ndarray) -> None:
    """Add one hop's powers."""
    for block in range(len(mic)):
        error, slow_error = load(s.error, block), load(s.slow.error, block)
        echo = load(mic, block) - slow_error
        cross = smooth(load(f.cross, block), error * conj(echo) + (1e-18 + 1e-18j), _COHERENCE_RATE)
        error_power = smooth(load(f.autos, (0, block)), power(error) + SILENCE, _COHERENCE_RATE)
        echo_power = smooth(load(f.autos, (1, block)), power(echo) + SILENCE, _COHERENCE_RATE)
        store(f.cross, block, cross)
        store(f.autos, (0, block), error_power)
        store(f.autos, (1, block), echo_power)
        _add(f.by_bin, COHERENT, block, power(cross) / (error_power * echo_power))
        _add(f.by_bin, ERROR, block, power(error))
        _add(f.by_bin, MIC, block, power(load(mic, block)))
        _add(f.by_bin, ECHO, block, power(echo))
        _add(f.by_bin, SLOW_ERROR, block, power(slow_error))
        _add(f.by_bin, MISFIT, block, load(s.slow.misfit, block))
        for channel in range(line.spectra.shape[1]):  # a hop early, since gains also serve the next hop
            _add(f.by_bin, FAR, block, power(far_at(line, block, channel, max(echo_tap - 1, 0))))


@kernel
def _pool(f: Features, bands: Bands) -> None:
    """Turn two hops' sums into each band's mean, and start the sums again."""
    for which in range(len(f.by_bin)):
        for block in range(BAND_BLOCKS):
            store(f.powers, (which, block * WIDTH), lanes(0.0))
    for k in range(np.int64(bands.edges[BANDS])):
        for which in range(7):
            f.powers[which, bands.band_of[k]] += f.by_bin[which, k]
    for which in range(len(f.by_bin)):
        for block in range(BAND_BLOCKS):
            at = which, block * WIDTH
            store(f.powers, at, 0.5 * load(f.powers, at) * load(bands.shares, block))
        for block in range(len(f.cross)):
            store(f.by_bin, (which, block * WIDTH), lanes(0.0))


@inlined
def _track_peak(f: Features, end: int, which: int) -> float:
    summed = lanes(0.0)
    for block in range(BAND_BLOCKS):
        summed += load(f.powers, (which, block * WIDTH))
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
    excess = log_error - log(envelope) - usual
    reach = if_greater(steps, 5, 1.0, 30.0)
    pull = minimum(maximum(excess, -3 * reach), 0.5 * reach)  # near speech only ever adds, so rise slowly
    store(f.envelope, (0, at), envelope)
    store(f.envelope, (1, at), peak)
    store(f.leak, (0, at), usual + telling * pull / maximum(steps, 1))
    store(f.leak, (1, at), steps)
    return excess


@kernel
def describe_bands(f: Features, bands: Bands) -> None:
    """Fill the bands' part of `f.values`."""
    _pool(f, bands)
    mic_peak, far_peak = _track_peak(f, 0, MIC), _track_peak(f, 1, FAR)
    least = _DEEPEST * mic_peak + SILENCE
    for block in range(BAND_BLOCKS):
        at = block * WIDTH
        error, far = load(f.powers, (ERROR, at)), load(f.powers, (FAR, at)) + _DEEPEST * far_peak
        unit = 1 / (error + least)
        ratios = (
            (error + least) * (1e3 / mic_peak),
            far * (1e3 / far_peak),
            load(f.powers, (ECHO, at)) * unit + 1e-3,
            load(f.powers, (MISFIT, at)) * unit * 10 + 1e-3,
            (load(f.powers, (MIC, at)) + least) * unit,
            (load(f.powers, (SLOW_ERROR, at)) + least) * unit,
            (_track_noise(f.noise, at, error) + least) * unit * 30,
        )
        scale = if_greater(load(bands.shares, block), 0, _SCALE, 0.0)
        for index in range(len(ratios)):
            store(f.values, index * BANDS + at, scale * minimum(log(ratios[index]), 15))
        excess = _track_leak(f, at, far, log(error + least))
        store(f.values, 7 * BANDS + at, scale * minimum(maximum(excess, -15), 15))
        store(f.values, 8 * BANDS + at, 3 * load(f.powers, (COHERENT, at)))
