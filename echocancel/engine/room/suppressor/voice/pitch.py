"""Finds the period of the near voice, from the spectra that the filters leave.

A frame that lies a period back is one of the last three, turned by the rest of that delay. So no samples are
needed, and the search can weigh each bin by the share of it that is voice, and not echo or noise.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import peak_of, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    conj,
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

_HOPS, _PARTS = 3, 3 * WIDTH  # periods run from half a hop to 3.5, which is 400 to 57 Hz, in 48ths of a hop
_BINS = 2 * WIDTH  # searched: those below 1600 Hz, where each band is one bin
_RATE = 0.45  # a step
_FAVOUR = 0.0015  # for each part by which a period is shorter, since its multiples fit as well

_SCALARS = np.dtype([("hops", "i8"), ("part", "i8"), ("strength", "f8")])  # the result


class Tables(NamedTuple):
    by_bin: np.ndarray  # (_BINS, _PARTS / 16, 2, 16): how far each part of a hop turns each bin
    by_part: np.ndarray  # (_PARTS, WIDE_BLOCK, 2, 16): the same
    favour: np.ndarray  # (periods,)
    weights: np.ndarray  # (_BINS,): less on the lowest, which hold more rumble than voice


class Pitch(NamedTuple):
    tables: Tables
    frames: np.ndarray  # (1 + _HOPS, blocks, 2, 16), the newest first
    cross: np.ndarray  # (2, _BINS) scratch
    scores: np.ndarray  # (periods,)
    now: np.ndarray  # (1,) of _SCALARS


def new_pitch(blocks: int) -> Pitch:
    """It keeps this many blocks of each frame."""
    frames, periods = zeros(1 + _HOPS, blocks, 2, WIDTH), _HOPS * _PARTS if blocks else 0
    return Pitch(_tables(), frames, zeros(2, _BINS), zeros(periods), np.zeros(1, _SCALARS))


@cache
def _tables() -> Tables:
    bins = np.arange(WIDE_BLOCK * WIDTH) + 0.5
    turns = np.exp(2j * np.pi / OVERLAP * np.outer(bins, np.arange(_PARTS) / _PARTS - 0.5))
    by_bin, by_part = (np.stack([pack(row) for row in rows]) for rows in (turns[:_BINS], turns.T))
    favour, weights = 1 - _FAVOUR * np.arange(_HOPS * _PARTS), np.minimum(bins[:_BINS] / 3, 1) ** 2
    return shared(Tables(by_bin, by_part, pack(favour).ravel(), pack(weights).ravel()))


@inlined
def note_frame(p: Pitch, error: np.ndarray) -> None:
    for block in range(p.frames.shape[1]):
        for age in range(_HOPS, 0, -1):
            store(p.frames, (age, block), load(p.frames, (age - 1, block)))
        store(p.frames, (0, block), load(error, block))


@inlined
def _correlate(p: Pitch, age: int, voice_shares: np.ndarray) -> float:
    """Fill `p.cross` from the newest frame and one `age` hops old, and return their mean energy."""
    energy = lanes(SILENCE)
    for block in range(_BINS // WIDTH):
        weight = load(voice_shares, block * WIDTH) * load(p.tables.weights, block * WIDTH)
        new, old = load(p.frames, (0, block)), load(p.frames, (age, block))
        store(p.cross, (0, block * WIDTH), weight * real(new * conj(old)))
        store(p.cross, (1, block * WIDTH), weight * imag(new * conj(old)))
        energy += weight * (power(new) + power(old))
    return 0.5 * total(energy)


@kernel
def find_period(p: Pitch, voice_shares: np.ndarray) -> None:
    """Take a step, and fill `p.now`."""
    for age in range(1, 1 + _HOPS):
        unit = 1 / _correlate(p, age, voice_shares)
        for group in range(_PARTS // WIDTH):
            alike, at = lanes(0.0), (age - 1) * _PARTS + group * WIDTH
            for k in range(_BINS):
                turn = load(p.tables.by_bin, (k, group))
                alike += p.cross[0, k] * real(turn) - p.cross[1, k] * imag(turn)
            store(p.scores, at, smooth(load(p.scores, at), alike * unit * load(p.tables.favour, at), _RATE))
    now, best = p.now[0], peak_of(p.scores, 0, len(p.scores))
    now.hops, now.part, now.strength = 1 + best // _PARTS, best % _PARTS, p.scores[best]


@inlined
def part_turn(p: Pitch, block: int) -> Lanes:
    """How far each bin turns in what the period has beyond its whole hops."""
    return load(p.tables.by_part, (p.now[0].part, block))


@inlined
def period_ago(p: Pitch, block: int) -> Lanes:
    return load(p.frames, (p.now[0].hops, block)) * conj(part_turn(p, block))
