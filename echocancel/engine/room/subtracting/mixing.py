"""Keeps, in each bin, whichever of the two filters leaves least.

The raw microphone is a third candidate, so the result is never louder than it.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, Lanes, lanes, load, minimum, power, store, zeros
from echocancel.engine.stages.filter_bank import energy
from echocancel.filters.subband import SILENCE

_MIC, _SLOW, _FAST = range(3)
# Overlapping frames let the fast filter predict the near voice and cancel it. These guard against that.
_MIC_HANDICAP, _FAST_HANDICAP = 1.3, 1.3
_RECENT_RATE = 0.7  # a hop
_LOUDEST = 1.2  # a frame's energy over the microphone's. At 1, a voice that its echo partly cancels is cut.


class Mixer(NamedTuple):
    recent: np.ndarray  # (3, bins + 32): each candidate's power, with a block of margin on either side


def new_mixer(blocks: int) -> Mixer:
    return Mixer(zeros(3, (blocks + 2) * WIDTH))


@inlined
def _note_power(recent: np.ndarray, candidate: int, block: int, value: Lanes) -> None:
    at = candidate, (block + 1) * WIDTH
    store(recent, at, smooth(load(recent, at), power(value) + SILENCE, _RECENT_RATE))


@inlined
def _around(recent: np.ndarray, candidate: int, block: int) -> Lanes:
    """Sum a candidate's power over five bins."""
    summed = lanes(0.0)
    for neighbour in range(-2, 3):
        summed += load(recent, (candidate, (block + 1) * WIDTH + neighbour))
    return summed


@inlined
def _favour(ratio: Lanes) -> Lanes:
    squared = ratio * ratio + 1e-6
    return squared * squared


@kernel
def hold_below(spectrum: np.ndarray, mic: np.ndarray) -> None:
    """Turn a frame down if it is louder than the microphone's."""
    excess = energy(spectrum) / (_LOUDEST * energy(mic))
    if excess > 1:
        for block in range(len(mic)):
            store(spectrum, block, load(spectrum, block) * (1 / np.sqrt(excess)))


@kernel
def mix(m: Mixer, mic: np.ndarray, slow: np.ndarray, fast: np.ndarray, busy: int, out: np.ndarray) -> None:
    """Fill `out` from the microphone and the two filters' errors, which differ only in `busy` blocks."""
    for block in range(min(busy + 1, len(mic))):
        _note_power(m.recent, _MIC, block, load(mic, block))
        _note_power(m.recent, _SLOW, block, load(slow, block))
        _note_power(m.recent, _FAST, block, load(fast, block))
    for block in range(busy):
        raw, held = _MIC_HANDICAP * _around(m.recent, _MIC, block), _around(m.recent, _SLOW, block)
        moved = _FAST_HANDICAP * _around(m.recent, _FAST, block)
        least = minimum(raw, minimum(held, moved))
        a, b, c = _favour(least / raw), _favour(least / held), _favour(least / moved)
        store(
            out,
            block,
            (a * load(mic, block) + b * load(slow, block) + c * load(fast, block)) * (1 / (a + b + c)),
        )
    for block in range(busy, len(mic)):
        store(out, block, load(mic, block))
    hold_below(out, mic)
