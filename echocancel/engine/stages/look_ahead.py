"""Finds where a second of the microphone lies in many seconds of the far end, as `envelope_search` would.

It keeps nothing from one call to the next, and takes about a millisecond.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from echocancel._native.border import Bound
from echocancel._native.decorators import entry, kernel
from echocancel._native.lanes import WIDTH, conj, lanes, load_packed, real, total
from echocancel.engine.room.delay.envelope_search import _CERTAIN as CERTAIN
from echocancel.engine.room.delay.envelope_search import _LEAST_CHANCE as LEAST_CHANCE
from echocancel.engine.room.delay.envelope_search import Flux as Detail
from echocancel.engine.room.delay.envelope_search import _new_flux as new_detail
from echocancel.engine.room.delay.envelope_search import _place_of as place_of
from echocancel.engine.room.delay.envelope_search import note_flux as note_detail
from echocancel.engine.stages.delay_search import HALVES
from echocancel.engine.stages.filter_bank import FilterBank, analyse, hop_for, new_filter_bank

MAX_FAR_SECONDS, MAX_MIC_SECONDS = 20, 2


class _Scratch(NamedTuple):
    bank: FilterBank
    far: Detail
    mic: Detail


def _new_scratch(sample_rate: int) -> _Scratch:
    far, mic = (
        new_detail(seconds * sample_rate // (2 * hop_for(sample_rate)))
        for seconds in (MAX_FAR_SECONDS, MAX_MIC_SECONDS)
    )
    return _Scratch(new_filter_bank(sample_rate), far, mic)


@kernel
def _describe(bank: FilterBank, audio: np.ndarray, d: Detail) -> int:
    """Return the number of steps."""
    d.now[0].peak, d.now[0].head, d.now[0].steps = 0.0, 0, 0
    steps = min(max((len(audio) - len(bank.frame)) // (2 * bank.hop) + 1, 0), len(d.ring))
    for step in range(steps):
        analyse(bank, audio[2 * bank.hop * step :], bank.spectrum)
        note_detail(d, bank.spectrum)
    return steps


@entry(lambda: [(_new_scratch(8000), np.float32)])
def _score_places(s: _Scratch, far: np.ndarray, mic: np.ndarray, scores: np.ndarray) -> int:
    far_steps, mic_steps = _describe(s.bank, far, s.far), _describe(s.bank, mic, s.mic)
    count = min(max(far_steps - mic_steps + 1, 0), len(scores))
    for start in range(count):
        summed, chance = lanes(0.0), 0.0
        for age in range(mic_steps):
            played, heard = place_of(s.far, far_steps - mic_steps - start + age), place_of(s.mic, age)
            summed += real(load_packed(s.mic.ring, heard) * conj(load_packed(s.far.ring, played)))
            chance += s.far.energies[played] * s.mic.energies[heard]
        scores[start] = total(summed) / (CERTAIN * np.sqrt(chance / (HALVES * WIDTH) + LEAST_CHANCE))
    return count


@lru_cache(maxsize=4)
def _scorer(sample_rate: int) -> Bound[_Scratch]:
    return Bound(_score_places, partial(_new_scratch, sample_rate))


def score_places(far: np.ndarray, mic: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Return places in `far` at which `mic` could start, and a score for each. Above 1 is beyond chance."""
    step = 2 * hop_for(sample_rate)
    scores = np.empty(len(far) // step, np.float32)
    count = _scorer(sample_rate)(far, mic, scores)
    return step * np.arange(count), scores[:count]
