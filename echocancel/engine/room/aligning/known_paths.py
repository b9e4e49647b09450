"""Remembers echo paths that worked, and recognises one when the search hears it again, at any delay.

A path's signature is what the search would see of it around its peak. Phases in 32 bins match by chance far
less often than their sizes do, so a known path is found sooner than a new one, and to a fraction of a sample.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import peak_of
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    conj,
    even_lanes,
    from_parts,
    imag,
    lanes,
    load,
    load_packed,
    pack,
    power,
    real,
    sqrt,
    store,
    store_packed,
    total,
    zeros,
)
from echocancel._native.layout import shared
from echocancel.engine.room.aligning.clock_search import searched_frequencies
from echocancel.engine.room.subtracting.reshaping import clear, renew_all, weight_at
from echocancel.engine.room.subtracting.sparsity import add, weigh
from echocancel.engine.room.subtracting.subtractor import Subtractor
from echocancel.engine.stages.delay_search import HALVES, DelaySearch, refined_peak
from echocancel.filters.subband import GROUP, Groups

PATHS = 2
_KEPT_SHARE = 0.5  # of each block's slots. The weakest groups are learned again.
_SIDE = 1  # taps of the signature on each side of its peak
_OVERLAPS = (1.0, 0.66, 0.16)  # of two frames of the filter bank, by the hops between them
_DELAYS = 10 * WIDTH  # tried within one hop: 0.5 samples apart at 16 kHz, which `drift` then refines
_SAME_PATH = 0.7  # the likeness above which a path takes the place of the one that it resembles

_SCALARS = np.dtype([("peak", "i8"), ("rate", "f8"), ("used", "i8")])  # a tap, the drift, and a turn or 0


class KnownPaths(NamedTuple):
    starts: np.ndarray  # (blocks + 1,): as in `Groups`
    counts: np.ndarray  # (PATHS, blocks)
    places: np.ndarray  # (PATHS, slots, 2): each group's channel and age
    weights: np.ndarray  # (PATHS, slots * GROUP, 16) packed
    certainty: np.ndarray  # (PATHS, blocks, 16) packed, with the leak as its imaginary part
    signatures: np.ndarray  # (PATHS + 1, 2 * _SIDE + 1, HALVES, 2, 16); the last is scratch
    match: np.ndarray  # (HALVES, 2, 16) scratch
    fits: np.ndarray  # (_DELAYS,) scratch
    hop_turn: np.ndarray  # (HALVES, 2, 16): how far each searched bin turns in a hop
    delay_turns: np.ndarray  # (2, _DELAYS / 16, 2, 16): for each delay, the first bin's turn and the step
    now: np.ndarray  # (PATHS,) of _SCALARS


@cache
def _turns() -> tuple[np.ndarray, np.ndarray]:
    frequencies, delays = searched_frequencies(), np.arange(_DELAYS) / _DELAYS - 0.5
    angles = frequencies[0] * delays, (frequencies[1] - frequencies[0]) * delays
    return shared((pack(np.exp(1j * frequencies)), np.stack([pack(np.exp(1j * angle)) for angle in angles])))


def new_known_paths(groups: Groups) -> KnownPaths:
    room = np.ceil(_KEPT_SHARE * np.diff(groups.starts)).astype(int)
    hop_turn, delay_turns = _turns()
    return KnownPaths(
        starts=np.r_[0, np.cumsum(room)].astype(np.int32),
        counts=np.zeros((PATHS, len(room)), np.int32),
        places=np.zeros((PATHS, room.sum(), 2), np.int16),
        weights=zeros(PATHS, GROUP * int(room.sum()), WIDTH, dtype=np.uint32),
        certainty=zeros(PATHS, len(room), WIDTH, dtype=np.uint32),
        signatures=zeros(PATHS + 1, 2 * _SIDE + 1, HALVES, 2, WIDTH),
        match=zeros(HALVES, 2, WIDTH),
        fits=zeros(_DELAYS),
        hop_turn=hop_turn,
        delay_turns=delay_turns,
        now=np.zeros(PATHS, _SCALARS),
    )


@inlined
def _searched_weight(s: Subtractor, half: int, tap: int) -> Lanes:
    return even_lanes(weight_at(s, 2 * half, 0, tap), weight_at(s, 2 * half + 1, 0, tap))


@kernel
def _sign(known: KnownPaths, s: Subtractor, peak: int, signature: np.ndarray) -> None:
    """Frames overlap, so the search sees each weight at its neighbours' lags too."""
    for half in range(HALVES):
        size = lanes(1e-24)
        for side in range(2 * _SIDE + 1):
            tap, turn = peak - _SIDE + side, lanes(1 + 0j)
            seen = _searched_weight(s, half, tap)
            for apart in range(1, len(_OVERLAPS)):
                turn *= load(known.hop_turn, half)
                earlier, later = (
                    _searched_weight(s, half, tap - apart),
                    _searched_weight(s, half, tap + apart),
                )
                seen += _OVERLAPS[apart] * (earlier * turn + later * conj(turn))
            store(signature, (side, half), seen)
            size += power(seen)
        for side in range(2 * _SIDE + 1):
            store(signature, (side, half), load(signature, (side, half)) / sqrt(size))


@inlined
def _slot_for(known: KnownPaths, signature: np.ndarray) -> int:
    """The path that a signature resembles, or else the one that has lain unused for longest."""
    chosen = 0
    for path in range(PATHS):
        likeness = lanes(0.0)
        for side in range(2 * _SIDE + 1):
            for half in range(HALVES):
                likeness += real(
                    load(signature, (side, half)) * conj(load(known.signatures, (path, side, half)))
                )
        if total(likeness) > _SAME_PATH * HALVES * WIDTH:
            return path
        if known.now[path].used < known.now[chosen].used:
            chosen = path
    return chosen


@kernel
def memorise(known: KnownPaths, s: Subtractor, rate: float, into: int) -> int:
    """Keep the slow filter as it is at its usual gain, `into` a path or -1 for any. Return which it is."""
    peak, gain, signature = s.now[0].strongest, s.gain.now[0].usual, known.signatures[PATHS]
    _sign(known, s, peak, signature)
    path = _slot_for(known, signature) if into < 0 else into
    _sign(known, s, peak, known.signatures[path])
    known.now[path].peak, known.now[path].rate, known.now[path].used = peak, rate, s.now[0].turn + 1
    for block in range(len(s.error)):
        known.counts[path, block] = min(s.groups.counts[block], known.starts[block + 1] - known.starts[block])
        for index in range(known.counts[path, block]):
            here, there = known.starts[block] + index, s.groups.starts[block] + index
            known.places[path, here, 0], known.places[path, here, 1] = (
                s.groups.channels[there],
                s.groups.ages[there],
            )
            for member in range(GROUP):
                weight = gain * load(s.slow.weights, GROUP * there + member)
                store_packed(known.weights, (path, GROUP * here + member), weight)
        certainty = load(s.slow.certainty, block) / (gain * gain)
        store_packed(known.certainty, (path, block), from_parts(certainty, load(s.sparsity.leak, block)))
    return path


@kernel
def recall(known: KnownPaths, s: Subtractor, path: int) -> None:
    """Make a known path the slow filter's."""
    clear(s)
    for block in range(len(s.error)):
        for index in range(known.counts[path, block]):
            here, there = known.starts[block] + index, s.groups.starts[block] + index
            add(
                s.sparsity,
                s.groups,
                s.slow,
                s.fast,
                block,
                known.places[path, here, 0],
                known.places[path, here, 1] // GROUP,
            )
            for member in range(GROUP):
                store(
                    s.slow.weights,
                    GROUP * there + member,
                    load_packed(known.weights, (path, GROUP * here + member)),
                )
        store(s.slow.certainty, block, real(load_packed(known.certainty, (path, block))))
        store(s.sparsity.leak, block, imag(load_packed(known.certainty, (path, block))))
        weigh(s.sparsity, s.groups, s.slow, s.fast, block, 1.0)
    s.now[0].strongest, s.gain.now[0].proven = known.now[path].peak, True
    known.now[path].used = s.now[0].turn + 1
    renew_all(s)


@kernel
def recognise(
    known: KnownPaths, path: int, search: DelaySearch, turn: np.ndarray, lag: int
) -> tuple[float, float]:
    """Compare what the search has heard around `lag` with a path. `turn` is what it turned the microphone by.

    Return how alike they are at best, from 0 to 1, and the lag of the path's peak then, with its fraction.
    """
    size = lanes(1e-9)
    for half in range(HALVES):
        match, heard = lanes(0j), lanes(0.0)
        for side in range(max(_SIDE - lag, 0), min(2 * _SIDE + 1, len(search.scores) + _SIDE - lag)):
            cross = load_packed(search.cross, (lag - _SIDE + side, half))
            match += cross * conj(load(known.signatures, (path, side, half)))
            heard += power(cross)
        weight = 1 / sqrt(sqrt(heard) + 1e-9)  # so that a few loud bins do not decide it
        store(known.match, half, match * conj(load(turn, half)) * weight)
        size += sqrt(heard) * weight
    for block in range(_DELAYS // WIDTH):
        summed, step = lanes(0j), load(known.delay_turns, (1, block))
        for index in range(HALVES * WIDTH - 1, -1, -1):
            term = known.match[index // WIDTH]
            summed = summed * step + complex(term[0, index % WIDTH], term[1, index % WIDTH])
        store(known.fits, block * WIDTH, real(summed * load(known.delay_turns, (0, block))))
    best = peak_of(known.fits, 0, _DELAYS)
    return known.fits[best] / total(size), lag + refined_peak(known.fits, best) / _DELAYS - 0.5
