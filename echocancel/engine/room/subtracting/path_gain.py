"""Tracks one gain for the whole echo path, so that a change of volume need not be learned tap by tap.

A gain is judged by the summed logarithm of what it leaves in each bin, which the bins that a near voice
fills hardly move. When the echo is muted, moves or gives way to another, the gain falls to zero within a
hop or two. Nothing is then subtracted, and the weights stay as they are until the echo is back.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import conj, lanes, load, power, real, rough_log, sqrt, total
from echocancel.filters.subband import SILENCE

BLOCKS = 5  # up to 4 kHz, which every rate has
_DEPTH = 3e-3  # of the microphone's power: leaving less than this in a bin earns nothing more
_SPREAD = 0.05  # of the echo's power: the error up to which a bin counts in full towards a fitted gain
_CHANCE, _PROOF = 6.0, 14.0  # nepers by which a fitted gain wins a hop by luck, and beyond that, in all
_LEAST_GAIN, _MOST_GAIN = 2e-3, 300.0
_SETTLING_HOPS, _SETTLING_RATE = 40, 0.3  # after a change, the gain follows the fits without proof
_SUPPORT_RATE = 0.05  # a hop
_PLAIN_FIT = 15.0  # nepers in a hop, which only an echo that is really there reaches
_LAPSE_HOPS = 80  # with no such hop, after which the path may have changed unseen
_SUPPORTED = 5.0

_SCALARS = np.dtype(
    [
        ("gain", "f8"),
        ("usual", "f8"),  # the gain at which the path last worked for a while
        ("fit", "f8"),  # nepers that the path removed in this hop
        ("support", "f8"),  # the same, over the last 0.1 s of far-end sound
        ("evidence", "f8"),  # towards _PROOF
        ("steady_hops", "i8"),  # of far-end sound since the gain last jumped
        ("unseen_hops", "i8"),  # since a plain fit
        ("proven", "?"),  # the weights have been seen to work, so a misfit is the echo's doing and not theirs
    ],
    align=True,
)


class PathGain(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS


def new_path_gain() -> PathGain:
    now = np.zeros(1, _SCALARS)
    now["gain"] = now["usual"] = 1
    now["unseen_hops"] = _LAPSE_HOPS
    return PathGain(now)


@inlined
def is_present(g: PathGain) -> bool:
    """Whether the known path has lately explained some of the microphone."""
    return g.now[0].support > _SUPPORTED and g.now[0].unseen_hops < _LAPSE_HOPS and g.now[0].gain > 0


@inlined
def _cost(echo: np.ndarray, mic: np.ndarray, gain: float) -> float:
    cost = lanes(0.0)
    for block in range(BLOCKS):
        heard = load(mic, block)
        cost += rough_log(power(heard - gain * load(echo, block)) + _DEPTH * power(heard) + SILENCE)
    return total(cost)


@inlined
def _refit(echo: np.ndarray, mic: np.ndarray, gain: float) -> float:
    """One round of reweighted least squares."""
    match, size = lanes(0.0), lanes(0.0)
    for block in range(BLOCKS):
        heard, y = load(mic, block), load(echo, block)
        weight = 1 / (power(heard - gain * y) + (_SPREAD * gain * gain) * power(y) + SILENCE)
        match += weight * real(heard * conj(y))
        size += weight * power(y)
    return min(max(total(match) / (total(size) + 1e-20), 0.0), _MOST_GAIN)


@inlined
def _first_guess(echo: np.ndarray, mic: np.ndarray) -> float:
    match, size = lanes(0.0), lanes(0.0)
    for block in range(BLOCKS):
        heard, y = load(mic, block), load(echo, block)
        weight = 1 / (sqrt(power(heard)) * sqrt(power(y)) + SILENCE)
        match += weight * real(heard * conj(y)) * sqrt(sqrt(power(y)))
        size += weight * power(y) * sqrt(sqrt(power(y)))
    return min(max(total(match) / (total(size) + 1e-20), 0.0), _MOST_GAIN)


@kernel
def track_gain(g: PathGain, echo: np.ndarray, mic: np.ndarray, far_active: bool) -> bool:
    """Take a hop of the path's estimate at a gain of 1. Return whether the gain has jumped."""
    now, jumped = g.now[0], False
    now.unseen_hops += 1
    if not far_active:
        return False
    none, kept = _cost(echo, mic, 0.0), _cost(echo, mic, now.gain)
    if now.proven:
        rival = _refit(echo, mic, _refit(echo, mic, _first_guess(echo, mic)))
        cost = _cost(echo, mic, rival)
        if cost > none - _CHANCE or rival < _LEAST_GAIN:
            rival, cost = 0.0, none
        now.evidence = max(now.evidence + kept - cost - _CHANCE, 0.0)
        jumped = now.evidence > _PROOF
        if jumped:
            now.gain, now.evidence, now.steady_hops, kept = rival, 0.0, 0, cost
        elif now.steady_hops < _SETTLING_HOPS and rival and now.gain and cost < kept:
            now.gain += _SETTLING_RATE * (rival - now.gain)
    now.steady_hops += 1
    now.fit = none - kept
    now.support += _SUPPORT_RATE * (now.fit - now.support)
    if now.fit > _PLAIN_FIT:
        now.unseen_hops = 0
    if now.steady_hops > _SETTLING_HOPS and is_present(g):
        now.usual = now.gain
    return jumped
