"""Finds clocks that are too far apart for the filters to learn anything, and so for `drift` to measure.

On another clock, the phase between an echo and its cause turns steadily, and faster in higher bins. For each
of 48 rates, a running average undoes that turn, and only the right one stays large. It runs only while an
echo is known and the filters do badly on it.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill, peak_of, row_totals, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    conj,
    even_lanes,
    lanes,
    load,
    load_packed,
    pack,
    power,
    sqrt,
    store,
    store_packed,
    total,
    zeros,
)
from echocancel.engine.stages.delay_search import BIN_STEP, HALVES, DelaySearch, refined_peak, searched_bins
from echocancel.engine.stages.filter_bank import OVERLAP
from echocancel.filters.subband import SILENCE, FarLine, far_at

_RATES, _RATE_STEP = 48, 2.5e-4  # `drift` pulls in from about three such steps
_MEMORY = 0.96  # a step, so 0.25 s. Longer needs more rates.
_SCORE_RATE = 0.02  # a step
_LEAST_STEPS = 50
_OVER_NOW, _OVER_MEAN = 1.5, 1.8  # the best rate's score, over that of the rate in use, and over the mean
_LEAST_CHANGE = 2  # steps of rate


class ClockSearch(NamedTuple):
    sums: np.ndarray  # (_RATES, HALVES, 16) packed
    scores: np.ndarray  # (_RATES,)
    turns: np.ndarray  # (2, HALVES, 2, 16): the first rate's turn in a step, and from each rate to the next
    rows: np.ndarray  # (16, 16) scratch
    steps: np.ndarray  # (1,)


def searched_frequencies() -> np.ndarray:
    """Those of the searches' bins, in radians a hop."""
    return 2 * np.pi * (BIN_STEP * np.arange(HALVES * WIDTH) + 0.5) / OVERLAP


def new_clock_search() -> ClockSearch:
    angles = 2 * _RATE_STEP * searched_frequencies()
    turns = np.stack([pack(_MEMORY * np.exp(1j * angles * (_RATES // 2))), pack(np.exp(-1j * angles))])
    sums = zeros(_RATES, HALVES, WIDTH, dtype=np.uint32)
    return ClockSearch(sums, zeros(_RATES), turns, zeros(WIDTH, WIDTH), np.zeros(1, np.int64))


@inlined
def _phase_between(line: FarLine, tap: int, mic: np.ndarray, half: int) -> Lanes:
    far = even_lanes(far_at(line, 2 * half, 0, tap), far_at(line, 2 * half + 1, 0, tap))
    return searched_bins(mic, half) * conj(far)


@kernel
def forget_clocks(c: ClockSearch) -> None:
    c.steps[0] = 0
    fill(c.sums, 0)
    fill(c.scores, 0.0)


@kernel
def find_clocks(c: ClockSearch, search: DelaySearch, line: FarLine, tap: int, mic: np.ndarray) -> float:
    """Take a step, with the echo at `tap`. Return by how much the rate in use is wrong, or 0."""
    phases = lanes(0j), lanes(0j)
    for half in range(HALVES):
        cross, peaks = (
            _phase_between(line, tap, mic, half),
            load(search.peaks, (0, half)) * load(search.peaks, (1, half)),
        )
        phases = (
            phases[1],
            cross * (load(search.in_band, half) / (sqrt(power(cross)) + 3e-3 * peaks + SILENCE)),
        )
    low, high = load(c.turns, (0, 0)), load(c.turns, (0, 1))
    for start in range(0, _RATES, WIDTH):
        for row in range(WIDTH):
            a = load_packed(c.sums, (start + row, 0)) * low + phases[0]
            b = load_packed(c.sums, (start + row, 1)) * high + phases[1]
            store_packed(c.sums, (start + row, 0), a)
            store_packed(c.sums, (start + row, 1), b)
            store(c.rows, row, power(a) + power(b))
            low, high = low * load(c.turns, (1, 0)), high * load(c.turns, (1, 1))
        store(c.scores, start, smooth(load(c.scores, start), row_totals(c.rows), _SCORE_RATE))
    c.steps[0] += 1
    best, summed = peak_of(c.scores, 0, _RATES), lanes(0.0)
    for start in range(0, _RATES, WIDTH):
        summed += load(c.scores, start)
    enough = max(_OVER_NOW * c.scores[_RATES // 2], _OVER_MEAN * total(summed) / _RATES)
    if c.steps[0] < _LEAST_STEPS or abs(best - _RATES // 2) < _LEAST_CHANGE or c.scores[best] <= enough:
        return 0.0
    return (refined_peak(c.scores, best) - _RATES // 2) * _RATE_STEP
