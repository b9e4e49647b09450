"""The envelope search: finds an echo by how its level moves in each bin, to the nearest 10 ms, in about 1 s.

It cross-correlates the two ends' log-spectral flux, which is each bin's log power less its recent mean. That
ignores phase, so it hears what the phase search cannot: an echo on a clock that is far off, or through a
codec. It also has negative lags, for a far end that arrives after its own echo.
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

LATE_STEPS = 64  # A far end that trails its own echo by up to 0.64 s is noticed.
_FLOOR = 1e-4  # What lies 40 dB below an end's peak power is noise, and makes no flux.
_PEAK_DECAY = 0.998  # Per step, so that peak lasts 5 s.
_LEVEL_RATE = 0.3  # Per step, for the mean that the flux is measured from.
_LEAST_FLUX, _MOST_FLUX = -2, 3  # In nepers. The limits keep one sharp onset from deciding the score.
# This much of the flux that all bins share is removed: any two voices start and stop alike.
_COMMON_MODE = 0.8
_MEMORY = 0.993  # Per step, so 1.4 s.
_LEAST_CHANCE = 200.0  # Added to the chance level, so that lags with few frames do not score by luck.
# A score is in standard deviations, as if frames and bins were independent. The best lag is a finding once it
# has been above _CERTAIN, and above _CONTRAST times its best rival, for _HELD_STEPS in a row.
_CERTAIN, _CONTRAST, _HELD_STEPS = 11.0, 1.4, 15
_FIRST_STEPS = 6  # Both ends start at once when a call begins, so the first 60 ms are left out.
_LOW, _HIGH = range(HALVES)

_FLUX_SCALARS = np.dtype([("peak", "f8"), ("head", "i8"), ("steps", "i8")])
_SCALARS = np.dtype(
    [
        ("candidate", "i8"),  # the best lag, in steps, counted from -LATE_STEPS
        ("held", "i8"),  # steps for which it has stood out
        ("score", "f8"),
    ]
)


class Flux(NamedTuple):
    """One end's log-spectral flux in its last steps."""

    ring: np.ndarray  # (steps, 16) packed: the lower bins as the real parts, and the upper as the imaginary
    energies: np.ndarray  # (steps,)
    levels: np.ndarray  # (HALVES, 16)
    now: np.ndarray  # (1,) of _FLUX_SCALARS


class EnvelopeSearch(NamedTuple):
    far: Flux
    mic: Flux
    sums: np.ndarray  # (LATE_STEPS + steps,)
    chance: np.ndarray  # their variances, if the ends were unrelated
    scores: np.ndarray
    rows: np.ndarray  # (16, 16) scratch
    now: np.ndarray  # (1,) of _SCALARS


def _new_flux(steps: int) -> Flux:
    return Flux(
        zeros(steps, WIDTH, dtype=np.uint32), zeros(steps), zeros(HALVES, WIDTH), np.zeros(1, _FLUX_SCALARS)
    )


def new_envelope_search(steps: int) -> EnvelopeSearch:
    steps = WIDTH * blocks_for(steps)
    sums, chance, scores = (zeros(LATE_STEPS + steps) for _ in range(3))
    far, mic = _new_flux(steps), _new_flux(LATE_STEPS + 1)
    return EnvelopeSearch(far, mic, sums, chance, scores, zeros(WIDTH, WIDTH), np.zeros(1, _SCALARS))


@inlined
def _change(flux: Flux, half: int, powers: Lanes) -> Lanes:
    level, before = rough_log(powers + _FLOOR * flux.now[0].peak), load(flux.levels, half)
    store(flux.levels, half, smooth(before, level, _LEVEL_RATE if flux.now[0].steps > _FIRST_STEPS else 1.0))
    return clamp(level - before, _LEAST_FLUX, _MOST_FLUX)


@kernel
def note_flux(flux: Flux, spectrum: np.ndarray) -> None:
    low, high = power(searched_bins(spectrum, _LOW)), power(searched_bins(spectrum, _HIGH))
    flux.now[0].peak = max(total(low + high) / (HALVES * WIDTH), _PEAK_DECAY * flux.now[0].peak, 1e-9)
    low, high = _change(flux, _LOW, low), _change(flux, _HIGH, high)
    common = _COMMON_MODE * total(low + high) / (HALVES * WIDTH)
    change, head = from_parts(low - common, high - common), (flux.now[0].head or len(flux.ring)) - 1
    change *= 1.0 * (flux.now[0].steps > _FIRST_STEPS)
    flux.now[0].steps += 1
    store_packed(flux.ring, head, change)
    flux.energies[head], flux.now[0].head = total(power(change)), head


@inlined
def _place_of(flux: Flux, age: int) -> int:
    place = flux.now[0].head + age
    return place - len(flux.ring) if place >= len(flux.ring) else place


@inlined
def _correlate(search: EnvelopeSearch) -> None:
    far, mic, late = search.far, search.mic, len(search.mic.ring) - 1
    for start in range(0, len(search.sums), WIDTH):
        for row in range(WIDTH):
            lag = start + row - late
            played, heard = _place_of(far, max(lag, 0)), _place_of(mic, max(-lag, 0))
            store(search.rows, row, real(load_packed(mic.ring, heard) * conj(load_packed(far.ring, played))))
            search.scores[start + row] = far.energies[played] * mic.energies[heard]
        sums = _MEMORY * load(search.sums, start) + row_totals(search.rows)
        chance = _MEMORY**2 * load(search.chance, start) + load(search.scores, start) / (HALVES * WIDTH)
        store(search.sums, start, sums)
        store(search.chance, start, chance)
        store(search.scores, start, sums / sqrt(chance + _LEAST_CHANCE))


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
    steady = scores[at] > max(_CERTAIN, _CONTRAST * rival) and abs(at - now.candidate) <= 1
    now.held, now.candidate, now.score = now.held + 1 if steady else 0, at, scores[at]
    return now.held >= _HELD_STEPS


@inlined
def envelope_lag(search: EnvelopeSearch) -> float:
    """Return the best lag in hops. It is negative if the far end is late."""
    return 2 * (refined_peak(search.scores, search.now[0].candidate) - (len(search.mic.ring) - 1))


@kernel
def reset_envelope(search: EnvelopeSearch) -> None:
    search.now[0].held, search.now[0].score = 0, 0.0
    fill(search.sums, 0.0)
    fill(search.chance, 0.0)
