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
from echocancel.engine.room.suppressor.band_powers import BandPowers, step_error
from echocancel.engine.room.suppressor.bands import BANDS, ROWS, WIDE_BLOCK, pool
from echocancel.engine.room.suppressor.features import Feature
from echocancel.engine.room.suppressor.network import NEAR, VOICE
from echocancel.engine.room.suppressor.pitch import Pitch, frame_at, part_rotation, period_ago
from echocancel.engine.stages.filter_bank import OVERLAP
from echocancel.filters.subband import SILENCE

# The rows of the features. The first are pooled from bins: the cosine and sine of a hop's rotation against
# that of the bin's middle, the power in the bin's two halves, the correlation with a period ago, where the
# period's harmonics lie, and the power by which that correlation is divided.
_COSINE, _SINE, _LOWER, _UPPER, _REPEATS, _COMB, _BOTH = range(7)
_POOLED = 7
_STRENGTH, _NEAR, _VOICE, _FIRST_BORROWED = range(6, 10)  # The period's strength takes the row of _BOTH.
# The last rows are copied from the echo network's features.
_BORROWED = tuple(
    map(
        int,
        (
            Feature.ERROR_LEVEL,
            Feature.ERROR_CHANGE,
            Feature.EXPECTED_ECHO,
            Feature.EXPECTED_RESIDUAL,
            Feature.NOISE,
            Feature.TONALITY,
        ),
    )
)
VOICE_FEATURES = _FIRST_BORROWED + len(_BORROWED)
MARGIN = 2  # Each row has this many zeros before its first band.
_LOWER_HALF, _UPPER_HALF, _MIDDLE = range(3)  # These are the places within a bin.
_RESONANCE_RATE = 0.2  # Per hop, so the resonators add 25 ms of memory to the frame's own 20 ms.


class VoiceFeatures(NamedTuple):
    rotations: np.ndarray  # (WIDE_BLOCK, 3, 2, 16): a hop's rotation at each place within a bin
    resonators: np.ndarray  # (blocks, 2, 2, 16): one for each half of a bin
    rows: np.ndarray  # (_POOLED, ROWS, 16)
    values: np.ndarray  # (VOICE_FEATURES, BANDS + 16): the result, from MARGIN on


def new_voice_features(blocks: int, used: bool) -> VoiceFeatures:
    blocks = min(blocks, WIDE_BLOCK) * used
    return VoiceFeatures(
        rotations=_rotations(),
        resonators=zeros(blocks, 2, 2, WIDTH),
        rows=zeros(_POOLED * used, ROWS, WIDTH),
        values=zeros(VOICE_FEATURES * used, BANDS + WIDTH),
    )


@cache
def _rotations() -> np.ndarray:
    bins = np.add.outer(np.arange(WIDE_BLOCK * WIDTH), (0.25, 0.75, 0.5))
    return shared(pack(np.exp(2j * np.pi * bins / OVERLAP)))


@kernel
def follow_phases(v: VoiceFeatures, error: np.ndarray) -> None:
    """Take one hop of what the filters have left."""
    for block in range(len(v.resonators)):
        for half in _LOWER_HALF, _UPPER_HALF:
            rotated = load(v.resonators, (block, half)) * load(v.rotations, (block, half))
            store(v.resonators, (block, half), smooth(rotated, load(error, block), _RESONANCE_RATE))


@kernel
def _measure_bins(v: VoiceFeatures, pitch: Pitch) -> None:
    for block in range(len(v.resonators)):
        new, hop_rotation = frame_at(pitch, 0, block), load(v.rotations, (block, _MIDDLE))
        rotation = new * conj(frame_at(pitch, 1, block) * hop_rotation)
        rotation = rotation / (sqrt(power(rotation)) + 1e-18)
        old, comb = period_ago(pitch, block), part_rotation(pitch, block)
        for _ in range(pitch.now[0].hops):
            comb = comb * hop_rotation
        store(v.rows, (_COSINE, block), real(rotation))
        store(v.rows, (_SINE, block), imag(rotation))
        store(v.rows, (_LOWER, block), power(load(v.resonators, (block, _LOWER_HALF))))
        store(v.rows, (_UPPER, block), power(load(v.resonators, (block, _UPPER_HALF))))
        store(v.rows, (_REPEATS, block), 3 * real(new * conj(old)))
        store(v.rows, (_COMB, block), 2 * pitch.now[0].strength * real(comb))
        store(v.rows, (_BOTH, block), power(new) + power(old))


@kernel
def describe_voice(
    v: VoiceFeatures, pitch: Pitch, powers: BandPowers, features: np.ndarray, logits: np.ndarray
) -> None:
    """Fill `v.values`. `features` and `logits` are the echo network's, of the same step."""
    _measure_bins(v, pitch)
    for which in range(_POOLED):
        pool(powers.bands, v.rows[which], v.values[which, MARGIN:])
    for at in range(0, BANDS, WIDTH):
        error = step_error(powers, at) + SILENCE
        present, to = if_greater(load(powers.bands.inverse_widths, at), 0, 1.0, 0.0), MARGIN + at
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
