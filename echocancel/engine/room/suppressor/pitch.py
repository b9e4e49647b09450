"""Finds the period of the near voice, from the spectra that the filters leave.

A frame that lies a period back is one of the last three, rotated by the rest of that delay. So no samples are
needed, and the search can weigh each bin by its voice mask, which leaves out echo and noise.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import peak_of, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    add_product,
    conj,
    flat,
    imag,
    lanes,
    load,
    pack,
    power,
    real,
    store,
    total,
    zeros,
)
from echocancel._native.layout import shared
from echocancel.engine.room.suppressor.bands import WIDE_BLOCK
from echocancel.engine.stages.filter_bank import OVERLAP
from echocancel.filters.subband import SILENCE

# Periods run from half a hop to 3.5 hops, which is 400 Hz to 57 Hz, in parts of a 48th of a hop.
_HOPS, _PARTS = 3, 3 * WIDTH
_BINS = 2 * WIDTH  # The search reads the bins below 1600 Hz, where each band is one bin.
_RATE = 0.45  # Per step, so the scores span about 20 ms.
# A score loses this much for each part of its period, since a period's multiples fit as well.
_FAVOUR = 0.0015

_SCALARS = np.dtype([("hops", "i8"), ("part", "i8"), ("strength", "f8")])  # the result


class Tables(NamedTuple):
    by_bin: np.ndarray  # (_BINS, _PARTS / 16, 2, 16): each bin's rotation in each part of a hop
    by_part: np.ndarray  # (_PARTS, WIDE_BLOCK, 2, 16): the same
    favour: np.ndarray  # (periods,)
    weights: np.ndarray  # (_BINS,): less on the lowest, which hold more rumble than voice


class Pitch(NamedTuple):
    tables: Tables
    frames: np.ndarray  # (1 + _HOPS, blocks, 2, 16), the newest first
    cross_real: np.ndarray  # (_BINS,) scratch: a cross-spectrum
    cross_imag: np.ndarray
    scores: np.ndarray  # (periods,)
    now: np.ndarray  # (1,) of _SCALARS


def new_pitch(blocks: int) -> Pitch:
    """It keeps this many blocks of each frame."""
    frames, periods = zeros(1 + _HOPS, blocks, 2, WIDTH), _HOPS * _PARTS if blocks else 0
    return Pitch(_tables(), frames, zeros(_BINS), zeros(_BINS), zeros(periods), np.zeros(1, _SCALARS))


@cache
def _tables() -> Tables:
    bins = np.arange(WIDE_BLOCK * WIDTH) + 0.5
    rotations = np.exp(2j * np.pi / OVERLAP * np.outer(bins, np.arange(_PARTS) / _PARTS - 0.5))
    by_bin, by_part = (np.stack([pack(row) for row in rows]) for rows in (rotations[:_BINS], rotations.T))
    favour, weights = 1 - _FAVOUR * np.arange(_HOPS * _PARTS), np.minimum(bins[:_BINS] / 3, 1) ** 2
    return shared(Tables(by_bin, by_part, pack(favour).ravel(), pack(weights).ravel()))


@inlined
def note_frame(pitch: Pitch, error: np.ndarray) -> None:
    for block in range(pitch.frames.shape[1]):
        for age in range(_HOPS, 0, -1):
            store(pitch.frames, (age, block), load(pitch.frames, (age - 1, block)))
        store(pitch.frames, (0, block), load(error, block))


@inlined
def frame_at(pitch: Pitch, age: int, block: int) -> Lanes:
    """Return the error's spectrum of `age` hops ago."""
    return load(pitch.frames, (age, block))


@inlined
def _correlate(pitch: Pitch, age: int, voice_masks: np.ndarray) -> float:
    """Fill the cross-spectrum from the newest frame and one `age` hops old, and return their mean energy."""
    energy = lanes(SILENCE)
    for block in range(_BINS // WIDTH):
        weight = load(voice_masks, block * WIDTH) * load(pitch.tables.weights, block * WIDTH)
        new, old = frame_at(pitch, 0, block), frame_at(pitch, age, block)
        store(pitch.cross_real, block * WIDTH, weight * real(new * conj(old)))
        store(pitch.cross_imag, block * WIDTH, weight * imag(new * conj(old)))
        energy += weight * (power(new) + power(old))
    return 0.5 * total(energy)


@inlined
def _sum_rotated(pitch: Pitch) -> tuple[Lanes, Lanes, Lanes]:
    """Sum the cross-spectrum over the bins, for all the parts of a hop. They fill three vectors."""
    rotations = flat(pitch.tables.by_bin)
    a = b = c = lanes(0.0)
    for k in range(_BINS):
        for part, cross in enumerate((pitch.cross_real[k], -pitch.cross_imag[k])):
            at = 2 * k * _PARTS + part * WIDTH
            a = add_product(a, cross, load(rotations, at))
            b = add_product(b, cross, load(rotations, at + 2 * WIDTH))
            c = add_product(c, cross, load(rotations, at + 4 * WIDTH))
    return a, b, c


@kernel
def find_period(pitch: Pitch, voice_masks: np.ndarray) -> None:
    """Take a step, and fill `pitch.now`."""
    for age in range(1, 1 + _HOPS):
        unit = 1 / _correlate(pitch, age, voice_masks)
        for group, alike in enumerate(_sum_rotated(pitch)):
            at = (age - 1) * _PARTS + group * WIDTH
            score = alike * unit * load(pitch.tables.favour, at)
            store(pitch.scores, at, smooth(load(pitch.scores, at), score, _RATE))
    now, best = pitch.now[0], peak_of(pitch.scores, 0, len(pitch.scores))
    now.hops, now.part, now.strength = 1 + best // _PARTS, best % _PARTS, pitch.scores[best]


@inlined
def part_rotation(pitch: Pitch, block: int) -> Lanes:
    """Return each bin's rotation in what the period has beyond its whole hops."""
    return load(pitch.tables.by_part, (pitch.now[0].part, block))


@inlined
def period_ago(pitch: Pitch, block: int) -> Lanes:
    return frame_at(pitch, pitch.now[0].hops, block) * conj(part_rotation(pitch, block))
