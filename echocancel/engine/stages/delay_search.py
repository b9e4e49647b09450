"""Finds the echo's delay, to the nearest hop, in about 0.2 s of far-end speech.

Both ends are reduced to their phases in 32 bins. For each lag, a running average of the phase
differences stays large only where one end is an echo of the other. The cost is one complex
multiply-add for each bin and lag, and it is paid only while the far end has sound within reach.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import new_sum, plus, sum_of
from echocancel._native.lanes import WIDTH, blocks_for, conj, from_parts, load, power, store, zeros
from echocancel.engine.stages.filter_bank import OVERLAP

FIRST_BIN, BIN_STEP, BINS = 6, 2, 32  # 325 to 3425 Hz, which every loudspeaker and line carries
NOT_FOUND = -1
_QUIET = 0.02  # of a bin's recent peak magnitude: below this its phase is noise, and counts for less
_PEAK_DECAY = 0.998  # a hop, so 2.5 s
_SILENT = 1e-7  # a magnitude
_MEMORY = 0.9935  # a hop, so 0.8 s. Longer is surer in double talk, and slower to follow a jump.
_LEAST_CHANCE = 50.0  # keeps lags that have seen only a few hops from scoring by luck
_CHANCE_SCORE = 5.0  # what unrelated voices reach, since frames overlap
_PLAIN_SCORE = 20.0  # what they never reach
_GUESS_HOPS = 300  # 1.5 s above that, with no clear peak
_CONTRAST = 1.8  # the best lag must score this many times its best rival,
_HELD_HOPS = 16  # for 80 ms. Lower values of either lock on to music and unrelated voices.
_NEAR_LAGS = 12  # 60 ms: reflections and other loudspeakers this close are the same echo, not rivals
_ONSET_SHARE = 0.2  # of the best score: an earlier lag that reaches it is where the echo starts
_LEAST_LAGS = 64  # the peak needs rivals to stand out from, however short the range

_SCALARS = np.dtype(
    [
        ("head", "i8"),
        ("max_lag", "i8"),
        ("far_age", "i8"),  # hops since the far end last had sound
        ("mic_weight", "f8"),  # the summed squared size of the microphone's phases
        ("candidate", "i8"),
        ("held", "i8"),  # hops for which the candidate has stood out
        ("plain_hops", "i8"),  # hops for which the best score has been beyond chance
        ("contrast", "f8"),  # the best lag's score over its best rival's
    ]
)


class DelaySearch(NamedTuple):
    far_phases: np.ndarray  # (2, BINS, 2 * lags): real and imaginary; each ring is written twice
    far_weights: np.ndarray  # (2 * lags,): the mean squared size of those phases
    mic_phases: np.ndarray  # (BINS,) complex
    peaks: np.ndarray  # (2, BINS): far and mic
    cross: np.ndarray  # (lags / 16, BINS, 2, 16)
    chance: np.ndarray  # (lags,): what the summed |cross|^2 would be if the ends were unrelated
    scores: np.ndarray  # (lags,): what it is, over that
    now: np.ndarray  # (1,) of _SCALARS


def new_delay_search(max_delay_samples: int, hop: int, spare_samples: int = 0) -> DelaySearch:
    """`spare_samples` is how much further `widen` may take the search."""
    max_lag = -(-max_delay_samples // hop) + OVERLAP
    blocks = blocks_for(max(max_lag + spare_samples // hop + 1, _LEAST_LAGS))
    now = np.zeros(1, _SCALARS)
    now["far_age"], now["max_lag"] = blocks * WIDTH, max_lag
    return DelaySearch(
        far_phases=zeros(2, BINS, 2 * blocks * WIDTH),
        far_weights=zeros(2 * blocks * WIDTH),
        mic_phases=np.zeros(BINS, np.complex64),
        peaks=zeros(2, BINS),
        cross=zeros(blocks, BINS, 2, WIDTH),
        chance=zeros(blocks * WIDTH),
        scores=zeros(blocks * WIDTH),
        now=now,
    )


@inlined
def widen(search: DelaySearch, lag: int) -> None:
    """Keep an echo that drift has carried to `lag` within the search."""
    now = search.now[0]
    now.max_lag = max(now.max_lag, min(lag + OVERLAP, len(search.scores) - 1))


@inlined
def _lags_in_use(search: DelaySearch) -> int:
    return max((search.now[0].max_lag // WIDTH + 1) * WIDTH, _LEAST_LAGS)


@inlined
def _phase(spectrum: np.ndarray, peaks: np.ndarray, end: int, index: int) -> complex:
    k = FIRST_BIN + BIN_STEP * index
    re, im = spectrum[k // WIDTH, 0, k % WIDTH], spectrum[k // WIDTH, 1, k % WIDTH]
    magnitude = np.sqrt(re * re + im * im)
    peaks[end, index] = max(magnitude, _PEAK_DECAY * peaks[end, index], _SILENT)
    scale = 1 / (magnitude + _QUIET * peaks[end, index]) if magnitude > _SILENT else 0.0
    return complex(re * scale, im * scale)


@kernel
def _take_phases(search: DelaySearch, far: np.ndarray, mic: np.ndarray) -> bool:
    """Note both ends' phases. Return whether there is anything to correlate."""
    now, lags = search.now[0], len(search.scores)
    now.head = (now.head - 1) % lags
    far_weight = mic_weight = 0.0
    for index in range(BINS):
        phase = _phase(far, search.peaks, 0, index)
        for place in now.head, now.head + lags:
            search.far_phases[0, index, place], search.far_phases[1, index, place] = phase.real, phase.imag
        far_weight += phase.real**2 + phase.imag**2
        search.mic_phases[index] = phase = _phase(mic, search.peaks, 1, index)
        mic_weight += phase.real**2 + phase.imag**2
    search.far_weights[now.head] = search.far_weights[now.head + lags] = far_weight / BINS
    now.far_age, now.mic_weight = 0 if far_weight else now.far_age + 1, mic_weight
    return mic_weight > 0 and now.far_age < _lags_in_use(search)


@kernel
def _correlate(search: DelaySearch) -> None:
    head = search.now[0].head
    for block in range(_lags_in_use(search) // WIDTH):
        score, place = new_sum(0.0), head + block * WIDTH
        for index in range(BINS):
            far = from_parts(
                load(search.far_phases, (0, index, place)), load(search.far_phases, (1, index, place))
            )
            cross = _MEMORY * load(search.cross, (block, index)) + search.mic_phases[index] * conj(far)
            store(search.cross, (block, index), cross + (1e-9 + 1e-9j))  # never decays into denormals
            score = plus(score, power(cross))
        chance = _MEMORY**2 * load(search.chance, block * WIDTH) + 1e-9
        chance += search.now[0].mic_weight * load(search.far_weights, place)
        store(search.chance, block * WIDTH, chance)
        store(search.scores, block * WIDTH, sum_of(score) / (chance + _LEAST_CHANCE))


@inlined
def _largest(scores: np.ndarray, start: int, stop: int) -> np.float32:
    """Non-negative floats order like their bits, and a maximum of integers vectorises."""
    bits, largest = scores.view(np.int32), np.int32(0)
    for lag in range(max(start, 0), min(stop, len(scores))):
        largest = max(largest, bits[lag])
    return np.int32(largest).view(np.float32)


@kernel
def find_delay(search: DelaySearch, far: np.ndarray, mic: np.ndarray) -> int:
    """Take one hop of both spectra. Return the lag in hops if one has stood out for a while, or NOT_FOUND."""
    now, scores = search.now[0], search.scores
    if not _take_phases(search, far, mic):
        return NOT_FOUND
    _correlate(search)
    peak, lag = _largest(scores, 0, now.max_lag + 1), 0
    while scores[lag] < peak:
        lag += 1
    rival = max(
        _largest(scores, 0, lag - _NEAR_LAGS), _largest(scores, lag + _NEAR_LAGS, _lags_in_use(search))
    )
    now.contrast = peak / max(float(rival), _CHANCE_SCORE)
    now.plain_hops = now.plain_hops + 1 if peak > _PLAIN_SCORE else 0
    steady = now.contrast > _CONTRAST and abs(lag - now.candidate) <= 1
    now.held, now.candidate = now.held + 1 if steady else 0, lag
    return lag if now.held >= _HELD_HOPS else NOT_FOUND


@inlined
def best_guess(search: DelaySearch) -> int:
    """Return the best lag if the ends have long been plainly related, or NOT_FOUND.

    A sound that repeats matches at several lags, so none stands out. Any of them cancels its echo.
    """
    return search.now[0].candidate if search.now[0].plain_hops >= _GUESS_HOPS else NOT_FOUND


@inlined
def onset_lag(search: DelaySearch, lag: int) -> int:
    """Return the first lag of the echo whose strongest part is at `lag`."""
    onset, enough = max(lag - _NEAR_LAGS, 0), max(_ONSET_SHARE * search.scores[lag], 2 * _CHANCE_SCORE)
    while onset < lag and search.scores[onset] < enough:
        onset += 1
    return onset


@inlined
def cross_at(search: DelaySearch, lag: int, index: int) -> complex:
    block, lane = lag // WIDTH, lag % WIDTH
    return complex(search.cross[block, index, 0, lane], search.cross[block, index, 1, lane])


@inlined
def refined_lag(search: DelaySearch, lag: int) -> float:
    """Return the top of the parabola through the scores around `lag`."""
    if lag == 0 or lag + 1 >= len(search.scores):
        return float(lag)
    before, peak, after = search.scores[lag - 1], search.scores[lag], search.scores[lag + 1]
    return lag + min(max(0.5 * (after - before) / (2 * peak - before - after + 1e-9), -0.5), 0.5)
