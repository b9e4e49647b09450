"""Restores the peaks of a far end that was clipped on its way to us, and not on its way to the loudspeaker.

That happens when a converter reads an amplifier back. The echo then holds peaks that the far end lacks, and
no filter can remove them. Clipping shows as a flat top at the loudest level. The clipped samples of each hop
get the values that a linear predictor of the last 30 ms finds likeliest (Janssen, Veldhuis and Vries, 1986).

More often the loudspeaker plays the clipped sound itself, and restoring it would do harm. Only the echo can
tell the two apart: if it holds the peaks, it is louder than its estimate just where they are. So the peaks
are always estimated, and the echo's excess is regressed on the gain that they would add.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill
from echocancel._native.lanes import WIDTH, conj, lanes, largest, load, maximum, power, real, total, zeros
from echocancel._native.layout import shared
from echocancel.engine.stages.filter_bank import OVERLAP, energy
from echocancel.filters.subband import SILENCE

_ORDER, _WINDOW_HOPS = 32, 6  # Half the order over 20 ms gains 0.4 dB less.
_NOISE = 1e-5  # is added to the spectrum, so that the predictor stays stable on pure tones
_FLAT_SAMPLES = 3  # Two equal samples are common at the top of a low note.
_AT_CEILING = 0.999  # 16-bit audio clips one step further below zero than above.
_HIGHEST = 4.0  # times the ceiling. No restored sample is louder.
_MOST_CLIPPED = 0.4  # of a hop's samples are restored. With more, too little is known.

_TRIAL_HOPS = 100  # that have clipped, for each regression
# On synthetic calls the slope is above 0.7 where the peaks are missing, and about 0.1 once they are restored.
# A loudspeaker that distorts makes it negative, and seldom more than 0.4.
_START_SLOPE, _STOP_SLOPE = 0.5, -0.2
_KEPT_HOPS = 512  # of gains, so that an echo up to 2.5 s late is judged

_SCALARS = np.dtype(
    [
        ("ceiling", "f8"),  # the loudest sample so far
        ("hops", "i8"),
        ("is_flat", "?"),  # whether the far end has had a flat top at the ceiling
        ("restores", "?"),
    ],
    align=True,
)
# Weighted sums over the trial, of the gain that the peaks add and of the echo's excess over its estimate.
_SUMS = np.dtype([(name, "f8") for name in ("hops", "weight", "gain", "gain_squared", "excess", "product")])


class Declipper(NamedTuple):
    window: np.ndarray  # It leans towards the newest samples.
    past: np.ndarray  # (channels, window): as restored
    windowed: np.ndarray  # The rest is scratch.
    lags: np.ndarray  # (_ORDER + 1,): the autocorrelation
    predictor: np.ndarray  # (_ORDER + 1,): the filter whose output is the prediction's error
    places: np.ndarray  # of this hop's clipped samples in `past`
    system: np.ndarray  # (places, places + 1): the normal equations for their corrections
    gains: np.ndarray  # (_KEPT_HOPS,): a ring, of what the peaks add to each hop of the first channel
    sums: np.ndarray  # (1,) of _SUMS
    now: np.ndarray  # (1,) of _SCALARS


def new_declipper(hop: int, channels: int) -> Declipper:
    size, most, now = _WINDOW_HOPS * hop, round(_MOST_CLIPPED * hop), np.zeros(1, _SCALARS)
    scratch = np.zeros(_ORDER + 1), np.zeros(_ORDER + 1), np.zeros(most, np.int16), zeros(most, most + 1)
    return Declipper(
        _window(size),
        zeros(channels, size),
        zeros(size),
        *scratch,
        zeros(_KEPT_HOPS),
        np.zeros(1, _SUMS),
        now,
    )


@lru_cache(maxsize=8)
def _window(size: int) -> np.ndarray:
    return shared(np.sin(np.pi * np.linspace(0, 1, size) ** 1.6).clip(0).astype(np.float32) ** 0.8)


@inlined
def _loudest(samples: np.ndarray) -> float:
    most = lanes(0.0)
    for step in range(0, len(samples), WIDTH):
        x = load(samples, min(step, len(samples) - WIDTH))
        most = maximum(most, maximum(x, 0 - x))
    return largest(most)


@inlined
def _find_clipped(d: Declipper, past: np.ndarray, hop: int) -> int:
    """Fill `d.places`, and return how many there are."""
    now, count, equal = d.now[0], 0, 1
    for n in range(len(past) - hop, len(past)):
        if abs(past[n]) >= _AT_CEILING * now.ceiling and count < len(d.places):
            equal = equal + 1 if past[n] == past[n - 1] else 1
            now.is_flat |= equal >= _FLAT_SAMPLES
            d.places[count], count = n, count + 1
    return count if now.is_flat else 0


@inlined
def _fit_predictor(d: Declipper, past: np.ndarray) -> None:
    """The autocorrelation method, with the Levinson-Durbin recursion."""
    a, x = d.predictor, d.windowed
    for n in range(len(x)):
        x[n] = past[n] * d.window[n]
    for lag in range(_ORDER + 1):
        summed = np.float32(0)
        for n in range(len(x) - lag):
            summed += x[n] * x[n + lag]
        d.lags[lag] = summed
    fill(a, 0.0)
    a[0], error = 1.0, (1 + _NOISE) * d.lags[0] + SILENCE
    for order in range(1, _ORDER + 1):
        missed = 0.0
        for k in range(order):
            missed += a[k] * d.lags[order - k]
        reflection = min(max(-missed / error, _NOISE - 1), 1 - _NOISE)
        for k in range(order // 2 + 1):
            a[k], a[order - k] = a[k] + reflection * a[order - k], a[order - k] + reflection * a[k]
        error *= 1 - reflection * reflection


@inlined
def _pose(d: Declipper, past: np.ndarray, count: int) -> None:
    """Fill `d.system`, whose solution minimises the prediction's squared error to the end of the hop."""
    a, errors = d.predictor, d.windowed
    for n in range(d.places[0], len(past)):
        error = 0.0
        for k in range(_ORDER + 1):
            error += a[k] * past[n - k]
        errors[n] = error
    for i in range(count):
        reach = min(_ORDER + 1, len(past) - d.places[i])
        for j in range(i + 1):
            apart, summed = d.places[i] - d.places[j], 0.0
            for k in range(min(reach, _ORDER + 1 - apart)):
                summed += a[k] * a[k + apart]
            d.system[j, i] = summed
        summed = 0.0
        for k in range(reach):
            summed -= a[k] * errors[d.places[i] + k]
        d.system[i, count] = summed


@inlined
def _solve(system: np.ndarray, count: int) -> None:
    """Gaussian elimination of a symmetric system's upper half. The solution replaces its last column."""
    for i in range(count):
        system[i, i] = max(system[i, i], _NOISE)
        for j in range(i + 1, count):
            factor = system[i, j] / system[i, i]
            for k in range(j, count + 1):
                system[j, k] -= factor * system[i, k]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            system[i, count] -= system[i, j] * system[j, count]
        system[i, count] /= system[i, i]


@kernel
def _restore(d: Declipper, past: np.ndarray, count: int) -> float:
    """Return the product of the peaks with the clipped samples."""
    _fit_predictor(d, past)
    _pose(d, past, count)
    _solve(d.system, count)
    product = 0.0
    for i in range(count):
        clipped = past[d.places[i]]
        gain = d.system[i, count] / clipped
        peak = clipped * (min(gain, _HIGHEST - 1) if gain > 0 else 0.0)
        past[d.places[i]] += peak
        product += peak * clipped
    return product


@kernel
def declip(d: Declipper, channel: int, samples: np.ndarray) -> None:
    """Take a hop of one channel, and restore it in place if that helps."""
    now, past, hop, loudest = d.now[0], d.past[channel], len(samples), _loudest(samples)
    if loudest > now.ceiling:
        now.is_flat &= _AT_CEILING * loudest < now.ceiling
        now.ceiling = loudest
    sounds, newest, gain = loudest > np.sqrt(SILENCE), past[len(past) - hop :], 0.0
    for n in range(len(past) - hop):
        past[n] = past[n + hop]
    for n in range(hop):
        newest[n] = samples[n] * np.float32(sounds)
    count = _find_clipped(d, past, hop) if sounds and loudest >= _AT_CEILING * now.ceiling else 0
    if count:
        product, whole = _restore(d, past, count), 0.0
        for n in range(hop):
            whole += samples[n] * samples[n]
            samples[n] = newest[n] if now.restores else samples[n]
        gain = product / whole
    if channel == 0:
        now.hops += 1
        d.gains[now.hops % _KEPT_HOPS] = gain


@inlined
def has_clipped(d: Declipper) -> bool:
    return d.now[0].is_flat


@kernel
def judge_declipping(d: Declipper, mic: np.ndarray, error: np.ndarray, delay_hops: int) -> None:
    """Take an active hop, and the `error` of a filter that works on an echo so late."""
    now, sums = d.now[0], d.sums[0]
    if not 0 <= delay_hops < _KEPT_HOPS - OVERLAP:
        return
    middle = now.hops + _KEPT_HOPS - delay_hops - OVERLAP // 2  # The frame's two middle hops count most.
    gain = 0.5 * (d.gains[middle % _KEPT_HOPS] + d.gains[(middle + 1) % _KEPT_HOPS])
    estimated, excess = lanes(0.0), lanes(0.0)
    for block in range(len(mic)):
        echo = load(mic, block) - load(error, block)
        estimated += power(echo)
        excess += real(load(error, block) * conj(echo))
    unit = 1 / (total(estimated) + energy(error))
    sums.hops += gain > 0
    sums.weight += unit * total(estimated)
    sums.gain += unit * total(estimated) * gain
    sums.gain_squared += unit * total(estimated) * gain * gain
    sums.excess += unit * total(excess)
    sums.product += unit * total(excess) * gain
    if sums.hops >= _TRIAL_HOPS:
        mean = sums.gain / (sums.weight + SILENCE)
        slope = (sums.product - mean * sums.excess) / (sums.gain_squared - mean * sums.gain + SILENCE)
        now.restores = slope > (_STOP_SLOPE if now.restores else _START_SLOPE)
        sums.hops = sums.weight = sums.gain = sums.gain_squared = sums.excess = sums.product = 0.0
