"""Tracks one gain for the whole echo path, so that a change of volume need not be learned tap by tap.

A gain's cost is the logarithm of the power that it leaves, summed over the bins. The few bins that a near
voice fills hardly move that sum. In each hop the best gain is fitted afresh, and a CUSUM test (Page, 1954)
decides when it has beaten the gain in use for long enough to replace it.

When the echo is muted, moves or gives way to another, the gain falls to zero within a hop or two. Nothing is
then subtracted, and the weights stay as they are until the echo is back.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import conj, lanes, load, power, real, rough_log, sqrt, total
from echocancel.filters.subband import SILENCE

_BLOCKS = 5  # The fit uses the bins up to 4 kHz, which every sample rate has.
_DEPTH = 3e-3  # Leaving less than this fraction of a bin's power lowers the cost no further.
_SPREAD = 0.05  # A bin counts in full towards the fit while its error is below this fraction of its echo.
# Costs are in nepers. A freshly fitted gain wins a hop by _CUSUM_DRIFT through luck alone. It replaces the
# gain in use when its wins beyond that add up to _CUSUM_THRESHOLD.
_CUSUM_DRIFT, _CUSUM_THRESHOLD = 6.0, 14.0
_LEAST_GAIN, _MOST_GAIN = 2e-3, 300.0  # About 50 dB either way. A fit below that range counts as no echo.
_SETTLING_HOPS, _SETTLING_RATE = 40, 0.3  # For 0.2 s after a jump, the gain follows the fits with no test.
# An echo has stopped when the microphone is 10 dB below it. It may be back when the microphone has risen 6 dB
# above its quiet level, which falls in 25 ms and rises in 0.25 s.
_STOPPED, _RESUMED, _QUIET_FALL, _QUIET_RISE = 0.1, 4.0, 0.2, 0.02
_MEAN_FIT_RATE = 0.05  # Per hop, so the mean fit spans 0.1 s of far-end sound.
# The path is present while its mean fit is above _LEAST_MEAN_FIT, and a hop within the last 0.4 s has had a
# fit of _PLAIN_FIT, which only a real echo reaches. After a longer gap, the path may have changed unseen.
_LEAST_MEAN_FIT, _PLAIN_FIT, _LAPSE_HOPS = 5.0, 15.0, 80

_SCALARS = np.dtype(
    [
        ("gain", "f8"),
        ("usual", "f8"),  # the gain at which the path last worked for a while
        ("fit", "f8"),  # nepers by which subtracting the path lowered this hop's cost
        ("mean_fit", "f8"),
        ("quiet_energy", "f8"),  # the microphone's, for `gate_gain`
        ("cusum", "f8"),
        ("steady_hops", "i8"),  # of far-end sound since the gain last jumped
        ("unseen_hops", "i8"),  # since a plain fit
    ]
)


class PathGain(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS


def new_path_gain() -> PathGain:
    now = np.zeros(1, _SCALARS)
    now["gain"] = now["usual"] = 1
    now["unseen_hops"] = _LAPSE_HOPS
    return PathGain(now)


@inlined
def is_present(path: PathGain) -> bool:
    """Whether the filter's estimate has lately explained some of the microphone."""
    now = path.now[0]
    return now.mean_fit > _LEAST_MEAN_FIT and now.unseen_hops < _LAPSE_HOPS and now.gain > 0


@inlined
def normalise_gain(path: PathGain) -> None:
    path.now[0].gain = path.now[0].usual = 1.0


@inlined
def reset_gain(path: PathGain) -> None:
    normalise_gain(path)
    path.now[0].mean_fit = path.now[0].cusum = 0.0


@inlined
def _cost(echo: np.ndarray, mic: np.ndarray, gain: float) -> float:
    cost = lanes(0.0)
    for block in range(_BLOCKS):
        heard = load(mic, block)
        cost += rough_log(power(heard - gain * load(echo, block)) + _DEPTH * power(heard) + SILENCE)
    return total(cost)


@inlined
def _refit(echo: np.ndarray, mic: np.ndarray, gain: float) -> float:
    """Improve a gain by one round of iteratively reweighted least squares."""
    match, size = lanes(0.0), lanes(0.0)
    for block in range(_BLOCKS):
        heard, y = load(mic, block), load(echo, block)
        weight = 1 / (power(heard - gain * y) + (_SPREAD * gain * gain) * power(y) + SILENCE)
        match += weight * real(heard * conj(y))
        size += weight * power(y)
    return min(max(total(match) / (total(size) + 1e-20), 0.0), _MOST_GAIN)


@inlined
def _first_guess(echo: np.ndarray, mic: np.ndarray) -> float:
    """Fit a gain with weights that do not depend on the gain in use, which may be far out."""
    match, size = lanes(0.0), lanes(0.0)
    for block in range(_BLOCKS):
        heard, y = load(mic, block), load(echo, block)
        weight = 1 / (sqrt(power(heard)) * sqrt(power(y)) + SILENCE)
        match += weight * real(heard * conj(y)) * sqrt(sqrt(power(y)))
        size += weight * power(y) * sqrt(sqrt(power(y)))
    return min(max(total(match) / (total(size) + 1e-20), 0.0), _MOST_GAIN)


@inlined
def has_stopped(expected: float, heard: float) -> bool:
    return heard < _STOPPED * expected


@inlined
def gate_gain(path: PathGain, expected: float, heard: float) -> None:
    """Stand in for the CUSUM test while the weights are too poor for it, from the energies of one hop.

    The gain is zero from when the microphone falls far below the `expected` echo, until it rises again. So a
    filter that has had only a short burst of echo does not unlearn it in the silence that follows.
    """
    now = path.now[0]
    if now.gain and has_stopped(expected, heard):
        now.gain, now.steady_hops, now.quiet_energy = 0.0, 0, heard
    elif not now.gain and heard > _RESUMED * now.quiet_energy and not has_stopped(expected, heard):
        now.gain, now.steady_hops = now.usual, 0
    else:
        now.quiet_energy += (_QUIET_FALL if heard < now.quiet_energy else _QUIET_RISE) * (
            heard - now.quiet_energy
        )


@inlined
def open_gate(path: PathGain) -> None:
    path.now[0].gain = path.now[0].gain or path.now[0].usual


@kernel
def track_gain(path: PathGain, echo: np.ndarray, mic: np.ndarray, active: bool, trusted: bool) -> None:
    """Take one hop of the `echo` estimate at a gain of 1.

    The test runs only if the weights are `trusted`. Until then, a poor fit is their own fault.
    """
    now = path.now[0]
    now.unseen_hops += 1
    if not active:
        return
    bare_cost, cost = _cost(echo, mic, 0.0), _cost(echo, mic, now.gain)
    if trusted:
        rival = _refit(echo, mic, _refit(echo, mic, _first_guess(echo, mic)))
        rival_cost = _cost(echo, mic, rival)
        if rival_cost > bare_cost - _CUSUM_DRIFT or rival < _LEAST_GAIN:
            rival, rival_cost = 0.0, bare_cost
        now.cusum = max(now.cusum + cost - rival_cost - _CUSUM_DRIFT, 0.0)
        if now.cusum > _CUSUM_THRESHOLD:
            now.gain, now.cusum, now.steady_hops, cost = rival, 0.0, 0, rival_cost
        elif now.steady_hops < _SETTLING_HOPS and rival and now.gain and rival_cost < cost:
            now.gain += _SETTLING_RATE * (rival - now.gain)
    now.steady_hops += 1
    now.fit = bare_cost - cost
    now.mean_fit += _MEAN_FIT_RATE * (now.fit - now.mean_fit)
    if now.fit > _PLAIN_FIT:
        now.unseen_hops = 0
    if now.steady_hops > _SETTLING_HOPS and is_present(path):
        now.usual = now.gain
