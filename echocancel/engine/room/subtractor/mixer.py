"""Mixes the two filters' errors in each bin, steeply favouring whichever is quieter.

The raw microphone is a third candidate, so that subtracting never makes it louder.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, Lanes, lanes, load, minimum, power, store, zeros
from echocancel.engine.stages.filter_bank import energy
from echocancel.filters.subband import SILENCE

_MIC, _MAIN, _SHADOW = range(3)
# The other two candidates must be this much quieter than the main filter's error to count as its equal.
# Frames overlap, so the shadow filter can predict some of a near voice and look better by cancelling it.
_MIC_HANDICAP, _SHADOW_HANDICAP = 1.3, 1.3
_RECENT_RATE = 0.7  # Per hop, so the powers that are compared span little more than one hop.
# A frame may have this many times the microphone's energy. A limit of 1 would turn down a voice whenever its
# echo happened to cancel part of it.
_LOUDEST = 1.2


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
    """Sum a candidate's power over five neighbouring bins."""
    summed = lanes(0.0)
    for neighbour in range(-2, 3):
        summed += load(recent, (candidate, (block + 1) * WIDTH + neighbour))
    return summed


@inlined
def _weight(ratio: Lanes) -> Lanes:
    """Return a candidate's weight in the mix, from the quietest one's power over its own."""
    squared = ratio * ratio + 1e-6
    return squared * squared


@kernel
def limit_to_mic(spectrum: np.ndarray, mic: np.ndarray) -> None:
    """Turn a frame down if it is louder than the microphone's."""
    excess = energy(spectrum) / (_LOUDEST * energy(mic))
    if excess > 1:
        for block in range(len(mic)):
            store(spectrum, block, load(spectrum, block) * (1 / np.sqrt(excess)))


@kernel
def mix(
    mixer: Mixer, mic: np.ndarray, main: np.ndarray, shadow: np.ndarray, busy: int, out: np.ndarray
) -> None:
    """Fill `out` from the microphone and the two filters' errors, which differ only in `busy` blocks."""
    recent = mixer.recent
    for block in range(min(busy + 1, len(mic))):
        _note_power(recent, _MIC, block, load(mic, block))
        _note_power(recent, _MAIN, block, load(main, block))
        _note_power(recent, _SHADOW, block, load(shadow, block))
    for block in range(busy):
        mic_power, main_power = _MIC_HANDICAP * _around(recent, _MIC, block), _around(recent, _MAIN, block)
        shadow_power = _SHADOW_HANDICAP * _around(recent, _SHADOW, block)
        least = minimum(mic_power, minimum(main_power, shadow_power))
        a, b, c = _weight(least / mic_power), _weight(least / main_power), _weight(least / shadow_power)
        mixed = a * load(mic, block) + b * load(main, block) + c * load(shadow, block)
        store(out, block, mixed * (1 / (a + b + c)))
    for block in range(busy, len(mic)):
        store(out, block, load(mic, block))
