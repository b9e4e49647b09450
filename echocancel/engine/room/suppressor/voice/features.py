"""What the denoiser sees of each band: the fine structure that sets a voice apart from noise.

A frame of 20 ms blurs a low voice's harmonics into each other. Its phases still say where within a bin a
harmonic lies, and how well a band repeats with the voice's period.
A change to any feature calls for training again.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import clamp, smooth
from echocancel._native.lanes import (
    WIDTH,
    conj,
    if_greater,
    imag,
    load,
    pack,
    power,
    real,
    rough_log,
    sqrt,
    store,
    zeros,
)
from echocancel._native.layout import shared
from echocancel.engine.room.suppressor.band_powers import EARLIER_ERROR, ERROR, BandPowers
from echocancel.engine.room.suppressor.bands import BANDS, ROWS, WIDE_BLOCK, pool
from echocancel.engine.room.suppressor.network import NEAR, VOICE
from echocancel.engine.room.suppressor.voice.pitch import Pitch, part_turn, period_ago
from echocancel.engine.stages.filter_bank import OVERLAP
from echocancel.filters.subband import SILENCE

# Pooled from bins: a hop's turn against that of the bin's middle, the power in the bin's two halves, the
# likeness to a period ago, where the period's harmonics lie, and the power that the likeness is held against.
_COSINE, _SINE, _LOWER, _UPPER, _REPEATS, _COMB, _BOTH = range(7)
_POOLED = 7
_STRENGTH, _NEAR, _VOICE, _FIRST_BORROWED = range(6, 10)  # the first takes the place of _BOTH
_BORROWED = 0, 1, 6, 7, 10, 14  # of `describe_bands`: level, change, echo, misfit, background, tonality
VOICE_FEATURES = _FIRST_BORROWED + len(_BORROWED)
MARGIN = 2  # zeros before the first band
_RESONANCE_RATE = 0.2  # a hop: the last 25 ms, over the frame's own 20


class VoiceFeatures(NamedTuple):
    turns: np.ndarray  # (WIDE_BLOCK, 3, 2, 16): a hop's turn in each bin's lower half, upper half and middle
    resonators: np.ndarray  # (blocks, 2, 2, 16): one for each half of a bin
    rows: np.ndarray  # (_POOLED, ROWS, 16)
    values: np.ndarray  # (VOICE_FEATURES, BANDS + 16): the result, from MARGIN on


def new_voice_features(blocks: int, used: bool) -> VoiceFeatures:
    blocks = min(blocks, WIDE_BLOCK) * used
    return VoiceFeatures(
        turns=_turns(),
        resonators=zeros(blocks, 2, 2, WIDTH),
        rows=zeros(_POOLED * used, ROWS, WIDTH),
        values=zeros(VOICE_FEATURES * used, BANDS + WIDTH),
    )


@cache
def _turns() -> np.ndarray:
    bins = np.add.outer(np.arange(WIDE_BLOCK * WIDTH), (0.25, 0.75, 0.5))
    return shared(pack(np.exp(2j * np.pi * bins / OVERLAP)))


@kernel
def follow_phases(v: VoiceFeatures, error: np.ndarray) -> None:
    """Take one hop of what the filters have left."""
    for block in range(len(v.resonators)):
        for half in range(2):
            turned = load(v.resonators, (block, half)) * load(v.turns, (block, half))
            store(v.resonators, (block, half), smooth(turned, load(error, block), _RESONANCE_RATE))


@kernel
def _measure_bins(v: VoiceFeatures, pitch: Pitch) -> None:
    for block in range(len(v.resonators)):
        new, hop_turn = load(pitch.frames, (0, block)), load(v.turns, (block, 2))
        turn = new * conj(load(pitch.frames, (1, block)) * hop_turn)
        turn = turn / (sqrt(power(turn)) + 1e-18)
        old, comb = period_ago(pitch, block), part_turn(pitch, block)
        for _ in range(pitch.now[0].hops):
            comb = comb * hop_turn
        store(v.rows, (_COSINE, block), real(turn))
        store(v.rows, (_SINE, block), imag(turn))
        store(v.rows, (_LOWER, block), power(load(v.resonators, (block, 0))))
        store(v.rows, (_UPPER, block), power(load(v.resonators, (block, 1))))
        store(v.rows, (_REPEATS, block), 3 * real(new * conj(old)))
        store(v.rows, (_COMB, block), 2 * pitch.now[0].strength * real(comb))
        store(v.rows, (_BOTH, block), power(new) + power(old))


@kernel
def describe_voice(
    v: VoiceFeatures, pitch: Pitch, p: BandPowers, features: np.ndarray, logits: np.ndarray
) -> None:
    """Fill `v.values`. `features` and `logits` are the echo network's, of the same step."""
    _measure_bins(v, pitch)
    for which in range(_POOLED):
        pool(p.bands, v.rows[which], v.values[which, MARGIN:])
    for at in range(0, BANDS, WIDTH):
        error = 0.5 * (load(p.means, (ERROR, at)) + load(p.means, (EARLIER_ERROR, at))) + SILENCE
        present, to = if_greater(load(p.bands.shares, at), 0, 1.0, 0.0), MARGIN + at
        for which in _LOWER, _UPPER:
            ratio = 4 * load(v.values, (which, to)) / error + 1e-3
            store(v.values, (which, to), 0.4 * present * clamp(rough_log(ratio), -7, 7))
        store(
            v.values, (_REPEATS, to), load(v.values, (_REPEATS, to)) / (load(v.values, (_BOTH, to)) + SILENCE)
        )
        store(v.values, (_STRENGTH, to), 2 * present * pitch.now[0].strength)
        store(v.values, (_NEAR, to), 0.3 * present * clamp(load(logits, NEAR + at), -12, 12))
        store(v.values, (_VOICE, to), 0.3 * present * clamp(load(logits, VOICE + at), -12, 12))
        for index in range(len(_BORROWED)):
            store(v.values, (_FIRST_BORROWED + index, to), load(features, _BORROWED[index] * BANDS + at))
