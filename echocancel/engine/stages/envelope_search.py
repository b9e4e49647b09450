"""Finds an echo by how its level rises and falls in each bin, to the nearest 10 ms, in about a second.

It ignores phase, so it hears what `delay_search` cannot: an echo on a clock that is far off, or through a
codec. It also looks at negative lags, for a far end that arrives after its own echo. It runs only while
the filters explain nothing.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, fill, peak_of, row_totals, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    blocks_for,
    conj,
    from_parts,
    load,
    load_packed,
    power,
    real,
    rough_log,
    sqrt,
    store,
    store_packed,
    total,
    zeros,
)
from echocancel.engine.stages.delay_search import HALVES, NEAR_LAGS, refined_peak, searched_bins

LATE_STEPS = 64  # how far a far end may trail its echo and be noticed: 0.64 s
_FLOOR = 1e-4  # of the peak power: detail 40 dB down is noise
_PEAK_DECAY = 0.998  # a step
_LEVEL_RATE = 0.3  # a step. A bin's detail is its level less the mean at this rate.
_SHARED = 0.8  # how much of what all bins share is left out: any two voices start and stop alike
_MEMORY = 0.993  # a step, so 1.4 s
LEAST_CHANCE = 200.0  # keeps lags that have seen only a few frames from scoring by luck
CERTAIN = 11.0  # standard deviations, if frames and bins were independent
_CONTRAST = 1.4  # over the best rival
_HELD_STEPS = 15
_FIRST_STEPS = 6

_SCALARS = np.dtype(
    [
        ("candidate", "i8"),  # the best lag, in steps, counted from -LATE_STEPS
        ("held", "i8"),  # steps for which it has stood out
        ("score", "f8"),
    ]
)


class Detail(NamedTuple):
    """One end's recent past."""

    ring: np.ndarray  # (steps, 16) packed: the searched bins' two values, as the two parts of one
    energies: np.ndarray  # (steps,)
    levels: np.ndarray  # (HALVES, 16)
    state: np.ndarray  # (3,): the peak power, the ring's head, and the steps so far


class EnvelopeSearch(NamedTuple):
    far: Detail
    mic: Detail
    sums: np.ndarray  # (LATE_STEPS + steps,)
    chance: np.ndarray  # their variances, if the ends were unrelated
    scores: np.ndarray
    rows: np.ndarray  # (16, 16) scratch
    now: np.ndarray  # (1,) of _SCALARS


def new_detail(steps: int) -> Detail:
    return Detail(zeros(steps, WIDTH, dtype=np.uint32), zeros(steps), zeros(HALVES, WIDTH), np.zeros(3))


def new_envelope_search(steps: int) -> EnvelopeSearch:
    steps = WIDTH * blocks_for(steps)
    sums, chance, scores = (zeros(LATE_STEPS + steps) for _ in range(3))
    far, mic = new_detail(steps), new_detail(LATE_STEPS + 1)
    return EnvelopeSearch(far, mic, sums, chance, scores, zeros(WIDTH, WIDTH), np.zeros(1, _SCALARS))


@inlined
def _change(d: Detail, half: int, powers: Lanes) -> Lanes:
    level, before = rough_log(powers + _FLOOR * d.state[0]), load(d.levels, half)
    store(d.levels, half, smooth(before, level, _LEVEL_RATE if d.state[2] > _FIRST_STEPS else 1.0))
    return clamp(level - before, -2, 3)


@kernel
def note_detail(d: Detail, spectrum: np.ndarray) -> None:
    low, high = power(searched_bins(spectrum, 0)), power(searched_bins(spectrum, 1))
    d.state[0] = max(total(low + high) / (HALVES * WIDTH), _PEAK_DECAY * d.state[0], 1e-9)
    low, high = _change(d, 0, low), _change(d, 1, high)
    shared_part = _SHARED * total(low + high) / (HALVES * WIDTH)
    detail, head = from_parts(low - shared_part, high - shared_part), (int(d.state[1]) or len(d.ring)) - 1
    detail *= 1.0 * (d.state[2] > _FIRST_STEPS)  # both ends start at once, and that is no echo
    d.state[2] += 1
    store_packed(d.ring, head, detail)
    d.energies[head], d.state[1] = total(power(detail)), head


@inlined
def place_of(d: Detail, age: int) -> int:
    place = int(d.state[1]) + age
    return place - len(d.ring) if place >= len(d.ring) else place


@inlined
def _correlate(search: EnvelopeSearch) -> None:
    far, mic, late = search.far, search.mic, len(search.mic.ring) - 1
    for start in range(0, len(search.sums), WIDTH):
        for row in range(WIDTH):
            lag = start + row - late
            played, heard = place_of(far, max(lag, 0)), place_of(mic, max(-lag, 0))
            store(search.rows, row, real(load_packed(mic.ring, heard) * conj(load_packed(far.ring, played))))
            search.scores[start + row] = far.energies[played] * mic.energies[heard]
        sums = _MEMORY * load(search.sums, start) + row_totals(search.rows)
        chance = _MEMORY**2 * load(search.chance, start) + load(search.scores, start) / (HALVES * WIDTH)
        store(search.sums, start, sums)
        store(search.chance, start, chance)
        store(search.scores, start, sums / sqrt(chance + LEAST_CHANCE))


@kernel
def find_envelope(search: EnvelopeSearch) -> bool:
    """End a step. Return whether a lag has stood out for a while: `envelope_lag` then gives it."""
    now, scores, near = search.now[0], search.scores, NEAR_LAGS // 2
    _correlate(search)
    at, rival = peak_of(scores, 0, len(scores)), 0.0
    if at > near:
        rival = scores[peak_of(scores, 0, at - near)]
    if at + near < len(scores):
        rival = max(rival, scores[peak_of(scores, at + near, len(scores))])
    steady = scores[at] > max(CERTAIN, _CONTRAST * rival) and abs(at - now.candidate) <= 1
    now.held, now.candidate, now.score = now.held + 1 if steady else 0, at, scores[at]
    return now.held >= _HELD_STEPS


@inlined
def envelope_lag(search: EnvelopeSearch) -> float:
    """The best lag in hops. It is negative if the far end is late."""
    return 2 * (refined_peak(search.scores, search.now[0].candidate) - (len(search.mic.ring) - 1))


@kernel
def forget_envelope(search: EnvelopeSearch) -> None:
    search.now[0].held, search.now[0].score = 0, 0.0
    fill(search.sums, 0.0)
    fill(search.chance, 0.0)
