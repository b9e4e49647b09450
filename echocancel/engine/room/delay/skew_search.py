"""The skew search: a coarse estimate of clocks that are too far apart for the filters to learn anything.

The drift tracker needs a filter that works, so it cannot measure such clocks. On another clock, the phase
between an echo and its cause rotates steadily, and faster in higher bins. For each of 48 rates, a running sum
undoes that rotation, and only the sum for the right rate stays large.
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
from echocancel.engine.stages.delay_search import (
    FAR,
    HALVES,
    MIC,
    DelaySearch,
    refined_peak,
    searched_bins,
    searched_frequencies,
)
from echocancel.filters.subband import SILENCE, DelayLine, far_at

# The rates lie 250 ppm apart. The drift tracker pulls in from three times that.
_RATES, _RATE_STEP = 48, 2.5e-4
_MEMORY = 0.96  # Per step, so 0.25 s. A longer memory would need rates that lie closer together.
_SCORE_RATE = 0.02  # Per step, so the scores are averaged over 0.5 s,
_LEAST_STEPS = 50  # and count only after that long.
# The best rate must score this many times the rate in use, and this many times the mean of all.
_OVER_NOW, _OVER_MEAN = 1.5, 1.8
_LEAST_CHANGE = 2  # A rate that is fewer places from the one in use is left to the drift tracker.
_QUIET = 3e-3  # Below this fraction of a bin's recent peak, its phase is noise and counts for less.
_LOW, _HIGH = range(HALVES)


class SkewSearch(NamedTuple):
    sums: np.ndarray  # (_RATES, HALVES, 16) packed
    scores: np.ndarray  # (_RATES,)
    first_rate: np.ndarray  # (HALVES, 2, 16): the first rate's rotation and decay in a step,
    next_rate: np.ndarray  # and the further rotation from each rate to the next
    rows: np.ndarray  # (16, 16) scratch
    steps: np.ndarray  # (1,)


def new_skew_search() -> SkewSearch:
    angles = 2 * _RATE_STEP * searched_frequencies()
    return SkewSearch(
        sums=zeros(_RATES, HALVES, WIDTH, dtype=np.uint32),
        scores=zeros(_RATES),
        first_rate=pack(_MEMORY * np.exp(1j * angles * (_RATES // 2))),
        next_rate=pack(np.exp(-1j * angles)),
        rows=zeros(WIDTH, WIDTH),
        steps=np.zeros(1, np.int64),
    )


@inlined
def _phase_between(search: DelaySearch, line: DelayLine, tap: int, mic: np.ndarray, half: int) -> Lanes:
    far = even_lanes(far_at(line, 2 * half, 0, tap), far_at(line, 2 * half + 1, 0, tap))
    cross = searched_bins(mic, half) * conj(far)
    peaks = load(search.peaks, (FAR, half)) * load(search.peaks, (MIC, half))
    return cross * (load(search.in_band, half) / (sqrt(power(cross)) + _QUIET * peaks + SILENCE))


@inlined
def reset_skew(skew: SkewSearch) -> None:
    if skew.steps[0]:
        skew.steps[0] = 0
        fill(skew.sums, 0)
        fill(skew.scores, 0.0)


@kernel
def find_skew(skew: SkewSearch, search: DelaySearch, line: DelayLine, tap: int, mic: np.ndarray) -> float:
    """Take a step, with the echo at `tap`. Return by how much the rate in use is wrong, or 0."""
    low_phase = _phase_between(search, line, tap, mic, _LOW)
    high_phase = _phase_between(search, line, tap, mic, _HIGH)
    low, high = load(skew.first_rate, _LOW), load(skew.first_rate, _HIGH)
    for start in range(0, _RATES, WIDTH):
        for row in range(WIDTH):
            a = load_packed(skew.sums, (start + row, _LOW)) * low + low_phase
            b = load_packed(skew.sums, (start + row, _HIGH)) * high + high_phase
            store_packed(skew.sums, (start + row, _LOW), a)
            store_packed(skew.sums, (start + row, _HIGH), b)
            store(skew.rows, row, power(a) + power(b))
            low, high = low * load(skew.next_rate, _LOW), high * load(skew.next_rate, _HIGH)
        store(skew.scores, start, smooth(load(skew.scores, start), row_totals(skew.rows), _SCORE_RATE))
    skew.steps[0] += 1
    best, summed = peak_of(skew.scores, 0, _RATES), lanes(0.0)
    for start in range(0, _RATES, WIDTH):
        summed += load(skew.scores, start)
    enough = max(_OVER_NOW * skew.scores[_RATES // 2], _OVER_MEAN * total(summed) / _RATES)
    if skew.steps[0] < _LEAST_STEPS or abs(best - _RATES // 2) < _LEAST_CHANGE or skew.scores[best] <= enough:
        return 0.0
    return (refined_peak(skew.scores, best) - _RATES // 2) * _RATE_STEP
