"""The denoiser behind `noise_suppression`: a second network, which gives a voice mask for each band.

It sees the fine structure that sets a voice apart from noise. A frame of 20 ms blurs a low voice's harmonics
into each other. Its phases still say where within a bin a harmonic lies, and how well a band repeats with the
voice's period. A change to any feature calls for training again.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, sigmoid, smooth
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
from echocancel.engine.room.suppressor.network import MARGIN, Network, infer, new_feature_rows, new_network
from echocancel.engine.room.suppressor.pitch import Pitch, frame_at, part_rotation, period_ago
from echocancel.engine.room.suppressor.suppressor import NEAR, VOICE, Suppressor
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
_LOWER_HALF, _UPPER_HALF, _MIDDLE = range(3)  # These are the places within a bin.
_RESONANCE_RATE = 0.2  # Per hop, so the resonators add 25 ms of memory to the frame's own 20 ms.


class Denoiser(NamedTuple):
    rotations: np.ndarray  # (WIDE_BLOCK, 3, 2, 16): a hop's rotation at each place within a bin
    resonators: np.ndarray  # (blocks, 2, 2, 16): one for each half of a bin
    rows: np.ndarray  # (_POOLED, ROWS, 16)
    features: np.ndarray  # (VOICE_FEATURES, BANDS + 16)
    network: Network  # holds the result's logits,
    masks: np.ndarray  # and these are the same, through the sigmoid


def new_denoiser(blocks: int, used: bool) -> Denoiser:
    blocks = min(blocks, WIDE_BLOCK) * used
    return Denoiser(
        rotations=_rotations(),
        resonators=zeros(blocks, 2, 2, WIDTH),
        rows=zeros(_POOLED * used, ROWS, WIDTH),
        features=new_feature_rows(VOICE_FEATURES * used),
        network=new_network("noise" if used else None),
        masks=zeros(BANDS * used),
    )


@cache
def _rotations() -> np.ndarray:
    bins = np.add.outer(np.arange(WIDE_BLOCK * WIDTH), (0.25, 0.75, 0.5))
    return shared(pack(np.exp(2j * np.pi * bins / OVERLAP)))


@kernel
def follow_phases(d: Denoiser, error: np.ndarray) -> None:
    """Take one hop of what the filters have left."""
    for block in range(len(d.resonators)):
        for half in _LOWER_HALF, _UPPER_HALF:
            rotated = load(d.resonators, (block, half)) * load(d.rotations, (block, half))
            store(d.resonators, (block, half), smooth(rotated, load(error, block), _RESONANCE_RATE))


@kernel
def _measure_bins(d: Denoiser, pitch: Pitch) -> None:
    for block in range(len(d.resonators)):
        new, hop_rotation = frame_at(pitch, 0, block), load(d.rotations, (block, _MIDDLE))
        rotation = new * conj(frame_at(pitch, 1, block) * hop_rotation)
        rotation = rotation / (sqrt(power(rotation)) + 1e-18)
        old, comb = period_ago(pitch, block), part_rotation(pitch, block)
        for _ in range(pitch.now[0].hops):
            comb = comb * hop_rotation
        store(d.rows, (_COSINE, block), real(rotation))
        store(d.rows, (_SINE, block), imag(rotation))
        store(d.rows, (_LOWER, block), power(load(d.resonators, (block, _LOWER_HALF))))
        store(d.rows, (_UPPER, block), power(load(d.resonators, (block, _UPPER_HALF))))
        store(d.rows, (_REPEATS, block), 3 * real(new * conj(old)))
        store(d.rows, (_COMB, block), 2 * pitch.now[0].strength * real(comb))
        store(d.rows, (_BOTH, block), power(new) + power(old))


@kernel
def _describe_voice(
    d: Denoiser, pitch: Pitch, powers: BandPowers, features: np.ndarray, logits: np.ndarray
) -> None:
    """Fill `d.features`. `features` and `logits` are the echo network's, of the same step."""
    _measure_bins(d, pitch)
    for which in range(_POOLED):
        pool(powers.bands, d.rows[which], d.features[which, MARGIN:])
    for at in range(0, BANDS, WIDTH):
        error = step_error(powers, at) + SILENCE
        present, to = if_greater(load(powers.bands.inverse_widths, at), 0, 1.0, 0.0), MARGIN + at
        for which in _LOWER, _UPPER:
            ratio = 4 * load(d.features, (which, to)) / error + 1e-3
            store(d.features, (which, to), 0.4 * present * clamp(rough_log(ratio), -7, 7))
        store(
            d.features,
            (_REPEATS, to),
            load(d.features, (_REPEATS, to)) / (load(d.features, (_BOTH, to)) + SILENCE),
        )
        store(d.features, (_STRENGTH, to), 2 * present * pitch.now[0].strength)
        store(d.features, (_NEAR, to), 0.3 * present * clamp(load(logits, NEAR + at), -12, 12))
        store(d.features, (_VOICE, to), 0.3 * present * clamp(load(logits, VOICE + at), -12, 12))
        for index in range(len(_BORROWED)):
            store(d.features, (_FIRST_BORROWED + index, to), load(features, (_BORROWED[index], to)))


@inlined
def find_voice(d: Denoiser, pitch: Pitch, suppressor: Suppressor) -> None:
    """Take a step, after the suppressor's own, and fill the results."""
    features = suppressor.features
    _describe_voice(d, pitch, suppressor.powers, features.of_bands, suppressor.network.logits)
    infer(d.network, d.features, features.of_call)
    for at in range(0, BANDS, WIDTH):
        store(d.masks, at, sigmoid(load(d.network.logits, at)))
