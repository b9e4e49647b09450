"""Recognises a known echo path in what the phase search hears, at any delay.

A path's signature is the cross-spectrum that the search would see around its strongest tap. The phases of 32
bins match by chance far less often than a score peaks by chance. So a known path is recognised sooner than a
new one is found, and to a fraction of a sample.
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
    lanes,
    load,
    load_packed,
    pack,
    power,
    real,
    sqrt,
    store,
    total,
    zeros,
)
from echocancel._native.layout import shared
from echocancel.engine.room.delay.estimator import DelayEstimator
from echocancel.engine.room.subtractor.operations import weight_at
from echocancel.engine.room.subtractor.subtractor import Subtractor, strongest_tap
from echocancel.engine.stages.delay_search import HALVES, refined_peak, searched_frequencies

_SIDE = 1  # A signature has this many taps on each side of the strongest.
_TAPS = 2 * _SIDE + 1
_OVERLAPS = (1.0, 0.66, 0.16)  # The correlation of two STFT frames that lie 0, 1 and 2 hops apart.
_DELAYS = 10 * WIDTH  # So many delays are tried within a hop. They are 0.5 samples apart at 16 kHz.


class Phasors(NamedTuple):
    hop: np.ndarray  # (HALVES, 2, 16): each searched bin's rotation in one hop
    first_bin: np.ndarray  # (_DELAYS / 16, 2, 16): the first bin's rotation for each delay that is tried,
    next_bin: np.ndarray  # and the further rotation from each bin to the next


class Signatures(NamedTuple):
    spectra: np.ndarray  # (paths, _TAPS, HALVES, 2, 16), scaled to a power of 1 in each bin
    phasors: Phasors
    match: np.ndarray  # (HALVES, 2, 16) scratch
    fits: np.ndarray  # (_DELAYS,) scratch


def new_signatures(paths: int) -> Signatures:
    return Signatures(
        zeros(paths, _TAPS, HALVES, 2, WIDTH), _phasors(), zeros(HALVES, 2, WIDTH), zeros(_DELAYS)
    )


@cache
def _phasors() -> Phasors:
    frequencies, delays = searched_frequencies(), np.arange(_DELAYS) / _DELAYS - 0.5
    angles = frequencies, frequencies[0] * delays, (frequencies[1] - frequencies[0]) * delays
    return shared(Phasors(*(pack(np.exp(1j * angle)) for angle in angles)))


@inlined
def _searched_weight(sub: Subtractor, half: int, tap: int) -> Lanes:
    return even_lanes(weight_at(sub, 2 * half, 0, tap), weight_at(sub, 2 * half + 1, 0, tap))


@kernel
def take_signature(signatures: Signatures, path: int, sub: Subtractor) -> None:
    """Sign the main filter. Frames overlap, so the search sees each weight at its neighbours' lags too."""
    spectra = signatures.spectra[path]
    for half in range(HALVES):
        size = lanes(1e-24)
        for side in range(_TAPS):
            tap, rotation = strongest_tap(sub) - _SIDE + side, lanes(1 + 0j)
            seen = _searched_weight(sub, half, tap)
            for apart in range(1, len(_OVERLAPS)):
                rotation *= load(signatures.phasors.hop, half)
                earlier = _searched_weight(sub, half, tap - apart)
                later = _searched_weight(sub, half, tap + apart)
                seen += _OVERLAPS[apart] * (earlier * rotation + later * conj(rotation))
            store(spectra, (side, half), seen)
            size += power(seen)
        for side in range(_TAPS):
            store(spectra, (side, half), load(spectra, (side, half)) / sqrt(size))


@inlined
def similarity(signatures: Signatures, path: int, other: int) -> float:
    """Return the correlation of two signatures, which is 1 if they are the same."""
    summed, spectra = lanes(0.0), signatures.spectra
    for side in range(_TAPS):
        for half in range(HALVES):
            summed += real(load(spectra, (path, side, half)) * conj(load(spectra, (other, side, half))))
    return total(summed) / (HALVES * WIDTH)


@inlined
def _bin_of(spectrum: np.ndarray, index: int) -> complex:
    block, lane = index // WIDTH, index % WIDTH
    return complex(spectrum[block, 0, lane], spectrum[block, 1, lane])


@kernel
def match_signature(
    signatures: Signatures, path: int, estimator: DelayEstimator, lag: int
) -> tuple[float, float]:
    """Compare a path with what the phase search has heard around `lag`.

    Return their correlation at the best delay, from 0 to 1, and the lag of the path's strongest tap then.
    """
    search, phasors, size = estimator.phase, signatures.phasors, lanes(1e-9)
    for half in range(HALVES):
        match, heard = lanes(0j), lanes(0.0)
        for side in range(max(_SIDE - lag, 0), min(_TAPS, len(search.scores) + _SIDE - lag)):
            cross = load_packed(search.cross, (lag - _SIDE + side, half))
            match += cross * conj(load(signatures.spectra, (path, side, half)))
            heard += power(cross)
        weight = 1 / sqrt(sqrt(heard) + 1e-9)  # This keeps a few loud bins from deciding the match.
        store(signatures.match, half, match * conj(load(estimator.rotation, half)) * weight)
        size += sqrt(heard) * weight
    for block in range(_DELAYS // WIDTH):  # Horner's rule sums the bins for 16 delays at once.
        summed, step = lanes(0j), load(phasors.next_bin, block)
        for index in range(HALVES * WIDTH - 1, -1, -1):
            summed = summed * step + _bin_of(signatures.match, index)
        store(signatures.fits, block * WIDTH, real(summed * load(phasors.first_bin, block)))
    best = peak_of(signatures.fits, 0, _DELAYS)
    return signatures.fits[best] / total(size), lag + refined_peak(signatures.fits, best) / _DELAYS - 0.5
