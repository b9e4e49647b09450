"""The phase search: finds an echo's delay to the nearest hop, in about 0.15 s of far-end speech.

It is a cross-correlation with the phase transform (GCC-PHAT; Knapp and Carter, 1976), made in the STFT. Both
ends are reduced to their phases in 32 bins. For each lag, a running sum of the phase differences stays large
only where one end is an echo of the other. A lag's score is that sum's power over what chance would give.

It works in steps of two hops, on one far frame and two of the microphone's. Each step costs one complex
multiply-add for each bin and lag. A lag that nearly makes a finding is remembered, so bursts of echo add up.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill, peak_of, row_totals
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    add_product,
    blocks_for,
    conj,
    even_lanes,
    flat,
    if_greater,
    lanes,
    load,
    load_packed,
    maximum,
    pack,
    power,
    sqrt,
    store,
    store_packed,
    total,
    zeros,
)
from echocancel.engine.stages.filter_bank import OVERLAP

# The search reads every second bin up to 3.2 kHz, which any loudspeaker carries. They fill two SIMD vectors.
BIN_STEP, HALVES = 2, 2
NOT_FOUND = -1
NEAR_LAGS = 12  # Reflections and loudspeakers within these 60 ms count as one echo, and not as rivals.
_LOW = 0  # The first vector has the bins up to 1.6 kHz.
FAR, MIC = range(2)  # The rows of `DelaySearch.peaks`.

_RUMBLE_BINS = 2  # The lowest bins are left out: below 200 Hz there is little echo, and much else.
_QUIET = 0.03  # Below this fraction of a bin's recent peak, its phase is noise and counts for less.
_EXPLAINED = 0.25  # A filter's error counts for less below this fraction of the microphone's magnitude.
_PEAK_DECAY = 0.997  # Per frame, so a bin's peak lasts about 2.5 s.
_SILENT = 1e-7  # A bin with a smaller magnitude has no phase.
_MEMORY = 0.985  # Per step, so 0.7 s. Longer is surer in double talk, and slower to follow a jump.
_LEAST_CHANCE = 10.0  # Added to the chance level, so that lags with few frames do not score by luck.
_CHANCE_SCORE = 3.0  # Unrelated voices reach this score, because frames overlap.
_PLAIN_SCORE = 11.0  # Unrelated voices never reach this one.
_GUESS_STEPS = 100  # After 1 s above _PLAIN_SCORE, the best lag is taken even if it does not stand out.
# The best lag is a finding once it has scored _CONTRAST times its best rival for _HELD_STEPS in a row. With
# lower values of either, the search locks on to music and unrelated voices.
_CONTRAST, _HELD_STEPS = 1.8, 6
_ONSET = 8.0  # When the microphone rises by more than 18 dB, what was summed before is scaled down.
_FULL_STEPS = 150  # That is done only once they have had 1.5 s to fill with noise.
_NOISE_SCORE = 2.0  # A lag with a lower score holds nothing but noise.
_BURST_MEMORY = 1 - 1 / 3000  # Per step, so the evidence of earlier bursts lasts 30 s.
_BURST_CONTRAST = 1.3  # A burst counts while its lag scores this many times its best rival.
_ONSET_SHARE = 0.2  # The echo starts at the earliest nearby lag that reaches this fraction of the best score.
_LEAST_LAGS = 64  # The peak needs rivals to stand out from, however short the range is.

_SCALARS = np.dtype(
    [
        ("head", "i8"),
        ("far_age", "i8"),  # steps since the far end last had sound
        ("candidate", "i8"),  # the best lag
        ("held", "i8"),  # steps for which it has stood out
        ("plain_steps", "i8"),  # steps for which its score has been beyond chance
        ("age", "i8"),  # steps since the sums were empty
        ("level", "f8"),  # the microphone's magnitude in this step,
        ("mean_level", "f8"),  # and its mean over the steps in the sums
        ("summed_steps", "f8"),  # how many steps that mean is worth
        ("suspect", "i8"),  # the lag that has come nearest to a finding
        ("excess", "f8"),  # its highest score over chance, since it last was at chance
        ("earlier_excess", "f8"),  # the sum of those from earlier bursts
        ("score", "f8"),
        ("contrast", "f8"),  # the best score over its best rival's
    ]
)


class DelaySearch(NamedTuple):
    far_phases: np.ndarray  # (lags / 2, HALVES, 16) packed: a ring of steps
    far_weights: np.ndarray  # (2 * lags,): their mean power for each lag, in a ring that is written twice
    mic_phases: np.ndarray  # (2, HALVES, 2, 16): of this step's two hops
    mic_weights: np.ndarray  # (16,): their summed squared magnitudes, in even and odd lanes
    peaks: np.ndarray  # (2, HALVES, 16): each bin's recent peak magnitude, for FAR and MIC
    in_band: np.ndarray  # (HALVES, 16)
    cross: np.ndarray  # (lags, HALVES, 16) packed
    chance: np.ndarray  # (lags,): what the summed |cross|^2 would be if the ends were unrelated
    unscaled: np.ndarray  # (lags,): the same, had no onset scaled it down
    scores: np.ndarray  # (lags,): the summed |cross|^2 over `chance`
    rows: np.ndarray  # (16, 16) scratch
    now: np.ndarray  # (1,) of _SCALARS
    max_lag: int


def new_delay_search(max_delay_samples: int, hop: int) -> DelaySearch:
    max_lag = -(-max_delay_samples // hop) + OVERLAP
    lags = WIDTH * blocks_for(max(max_lag + 1, _LEAST_LAGS))
    now = np.zeros(1, _SCALARS)
    now["far_age"] = lags
    return DelaySearch(
        far_phases=zeros(lags // 2, HALVES, WIDTH, dtype=np.uint32),
        far_weights=zeros(2 * lags),
        mic_phases=zeros(2, HALVES, 2, WIDTH),
        mic_weights=zeros(WIDTH),
        peaks=zeros(2, HALVES, WIDTH),
        in_band=pack(np.arange(HALVES * WIDTH) >= _RUMBLE_BINS),
        cross=zeros(lags, HALVES, WIDTH, dtype=np.uint32),
        chance=zeros(lags),
        unscaled=zeros(lags),
        scores=zeros(lags),
        rows=zeros(WIDTH, WIDTH),
        now=now,
        max_lag=max_lag,
    )


def searched_frequencies() -> np.ndarray:
    """Return the frequencies of the searched bins, in radians per hop."""
    return 2 * np.pi * (BIN_STEP * np.arange(HALVES * WIDTH) + 0.5) / OVERLAP


@inlined
def searched_bins(spectrum: np.ndarray, half: int) -> Lanes:
    return even_lanes(load(spectrum, 2 * half), load(spectrum, 2 * half + 1))


@inlined
def _phases(search: DelaySearch, end: int, half: int, bins: Lanes, whole: Lanes) -> Lanes:
    """The phase transform: scale `bins` to 1, or to less where they are faint or a small part of `whole`."""
    size, of_whole = sqrt(power(bins)), sqrt(power(whole))
    peak = maximum(of_whole, _PEAK_DECAY * load(search.peaks, (end, half)))
    store(search.peaks, (end, half), peak)
    scale = (
        (1 + _EXPLAINED) * load(search.in_band, half) / (size + _EXPLAINED * of_whole + _QUIET * peak + 1e-20)
    )
    return bins * if_greater(of_whole, _SILENT, scale, 0.0)


@kernel
def note_far(search: DelaySearch, far: np.ndarray) -> None:
    """Take the far end's spectrum, in the first hop of a step."""
    now, lags, weight = search.now[0], len(search.scores), lanes(0.0)
    now.head = (now.head or lags // 2) - 1
    for half in range(HALVES):
        phases = _phases(search, FAR, half, searched_bins(far, half), searched_bins(far, half))
        store_packed(search.far_phases, (now.head, half), phases)
        weight += power(phases)
    mean = total(weight) / (HALVES * WIDTH - _RUMBLE_BINS)
    for place in 2 * now.head, 2 * now.head + lags:
        search.far_weights[place] = search.far_weights[place + 1] = mean
    now.far_age = 0 if mean else now.far_age + 1


@inlined
def note_mic(
    search: DelaySearch, second: int, error: np.ndarray, mic: np.ndarray, rotation: np.ndarray
) -> None:
    """Take the `error` that a filter leaves of `mic`, in a step's first or `second` hop.

    `rotation` is a phasor for each bin that undoes the drift so far.
    """
    weight = lanes(0.0)
    for half in range(HALVES):
        phases = _phases(search, MIC, half, searched_bins(error, half), searched_bins(mic, half))
        store(search.mic_phases, (second, half), phases * load(rotation, half))
        weight += power(phases)
    search.now[0].level = np.sqrt(total(power(searched_bins(mic, _LOW))))
    for lane in range(second, WIDTH, 2):
        search.mic_weights[lane] = total(weight)


@inlined
def _memory(search: DelaySearch) -> float:
    """Return the factor on the sums in this step.

    The phase transform gives a quiet microphone's noise full weight. When a far louder sound begins, that
    noise would dilute it for most of a second, and a short burst of echo would be over before it was found.
    So the sums are then scaled down, unless they already hold evidence.
    """
    now = search.now[0]
    onset = min(_ONSET * now.mean_level / (now.level + _SILENT), 1.0)
    memory = _MEMORY * onset if now.score < _NOISE_SCORE and now.age > _FULL_STEPS else _MEMORY
    now.age += 1
    now.summed_steps = memory * now.summed_steps + 1
    now.mean_level += (now.level - now.mean_level) / now.summed_steps
    return memory


@inlined
def _add_term(sums: np.ndarray, at: int, memory: float, mic: Lanes, far: Lanes) -> Lanes:
    """Add a phase difference to a running sum, and return that sum's power."""
    cross = add_product(memory * load_packed(sums, at), mic, far)
    store_packed(sums, at, cross)
    return power(cross)


@inlined
def _correlate(search: DelaySearch, memory: float) -> None:
    head, steps = search.now[0].head, len(search.far_phases)
    far_phases, sums = flat(search.far_phases), flat(search.cross)
    for start in range(0, 2 * steps, WIDTH):
        for row in range(0, WIDTH, 2):
            place = head + (start + row) // 2
            place -= steps * (place >= steps)
            first = second = lanes(0.0)  # the scores at the lags of this step's two hops
            for half in range(HALVES):
                far = conj(load_packed(far_phases, (HALVES * place + half) * WIDTH))
                at = (HALVES * (start + row) + half) * WIDTH
                first += _add_term(sums, at, memory, load(search.mic_phases, (0, half)), far)
                second += _add_term(
                    sums, at + HALVES * WIDTH, memory, load(search.mic_phases, (1, half)), far
                )
            store(search.rows, row, first)
            store(search.rows, row + 1, second)
        weights = load(search.mic_weights, 0) * load(search.far_weights, 2 * head + start)
        chance = memory**2 * load(search.chance, start) + weights
        store(search.unscaled, start, _MEMORY**2 * load(search.unscaled, start) + weights)
        store(search.chance, start, chance)
        store(search.scores, start, row_totals(search.rows) / (chance + _LEAST_CHANCE))


@inlined
def _best_in(scores: np.ndarray, start: int, stop: int) -> float:
    return scores[peak_of(scores, start, stop)] if start < stop else 0.0


@inlined
def has_sound(search: DelaySearch) -> bool:
    """Whether both ends have anything to correlate."""
    return search.now[0].far_age < len(search.far_phases) and total(load(search.mic_weights, 0)) > 0


@inlined
def _earlier_evidence(search: DelaySearch, lag: int, rival: float) -> float:
    """Return what earlier bursts add to the best lag's score. One burst may be too short for a finding."""
    now, score = search.now[0], search.scores[lag]
    now.earlier_excess *= _BURST_MEMORY
    if search.scores[now.suspect] < _NOISE_SCORE:
        now.earlier_excess, now.excess = now.earlier_excess + now.excess, 0.0
    if score < max(_BURST_CONTRAST * rival, _CHANCE_SCORE):
        return 0.0
    if abs(lag - now.suspect) > 1:
        if score - _CHANCE_SCORE < now.earlier_excess:
            return 0.0
        now.excess = now.earlier_excess = 0.0
    now.suspect, now.excess = lag, max(now.excess, score - _CHANCE_SCORE)
    return now.earlier_excess


@kernel
def find_delay(search: DelaySearch, steps: int) -> int:
    """End a step that stands for `steps`. Return a lag that has stood out for a while, or NOT_FOUND."""
    now, scores = search.now[0], search.scores
    _correlate(search, _memory(search))
    lag = peak_of(scores, 0, search.max_lag + 1)
    rival = max(_best_in(scores, 0, lag - NEAR_LAGS), _best_in(scores, lag + NEAR_LAGS, len(scores)))
    now.score, now.contrast = scores[lag], scores[lag] / max(rival, _CHANCE_SCORE)
    now.plain_steps = now.plain_steps + steps if now.score > _PLAIN_SCORE else 0
    evidence = now.score + _earlier_evidence(search, lag, rival)
    steady = evidence > _CONTRAST * max(rival, _CHANCE_SCORE) and abs(lag - now.candidate) <= 1
    now.held, now.candidate = now.held + 1 if steady else 0, lag
    return lag if now.held >= _HELD_STEPS else NOT_FOUND


@inlined
def kept_evidence(search: DelaySearch) -> float:
    """Return the fraction of the best lag's sums that onsets have left."""
    lag = search.now[0].candidate
    return (search.chance[lag] + _LEAST_CHANCE) / (search.unscaled[lag] + _LEAST_CHANCE)


@inlined
def best_guess(search: DelaySearch) -> int:
    """Return the best lag if the ends have long been plainly related, or NOT_FOUND.

    None stands out where two echoes are as loud, or where a sound repeats. Either is worth cancelling.
    """
    return search.now[0].candidate if search.now[0].plain_steps >= _GUESS_STEPS else NOT_FOUND


@kernel
def reset_search(search: DelaySearch) -> None:
    """Forget the evidence, once it has been acted on."""
    now = search.now[0]
    now.held = now.plain_steps = now.age = 0
    now.score = now.contrast = now.excess = now.earlier_excess = 0.0
    fill(search.cross, 0)
    fill(search.chance, 0.0)
    fill(search.unscaled, 0.0)
    fill(search.scores, 0.0)


@inlined
def forget_far(search: DelaySearch) -> None:
    """Forget the far end's past, when it will be given at another delay from now on."""
    fill(search.far_phases, 0)
    fill(search.far_weights, 0.0)


@inlined
def onset_lag(search: DelaySearch, lag: int) -> int:
    """Return the first lag of the echo whose strongest part is at `lag`."""
    onset, enough = max(lag - NEAR_LAGS, 0), max(_ONSET_SHARE * search.scores[lag], 2 * _CHANCE_SCORE)
    while onset < lag and search.scores[onset] < enough:
        onset += 1
    return onset


@inlined
def refined_peak(values: np.ndarray, at: int) -> float:
    """Return the top of the parabola through the values around `at`."""
    if at == 0 or at + 1 >= len(values):
        return float(at)
    before, peak, after = values[at - 1], values[at], values[at + 1]
    return at + min(max(0.5 * (after - before) / (2 * peak - before - after + 1e-9), -0.5), 0.5)
