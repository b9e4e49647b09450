"""The suppressor's 64 bands: single bins where a voice's harmonics are strong, and wider ones above.

Their widths are powers of two up to 8 kHz, so that bins are pooled in whole SIMD vectors.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    blocks_for,
    halves,
    lanes,
    load,
    pack,
    pair_sums,
    real,
    store,
)
from echocancel._native.layout import shared

# The widths are in bins of 50 Hz. The first 50 bands reach 4 kHz and the first 60 reach 8 kHz; the last takes
# the rest.
_SINGLES, _PAIRS = 32, 16
_WIDTHS = [1] * _SINGLES + [2] * _PAIRS + [8] * 12 + [48, 64, 80, 608]
BANDS = len(_WIDTHS)
WIDE_BLOCK = 10  # This is the first block of bins above 8 kHz.
ROWS = WIDE_BLOCK + 4  # `pool` takes a row for each block below that, and one for each band above it.


class Bands(NamedTuple):
    inverse_widths: np.ndarray  # (BANDS,): 1 / the bins in each band, or 0 if it lies above this rate's top
    band_of: np.ndarray  # (bins,), padded to whole blocks
    row_of: np.ndarray  # (blocks,)


@cache
def new_bands(bins: int) -> Bands:
    widths = np.diff(np.minimum(np.cumsum([0, *_WIDTHS]), bins))
    band_of = np.pad(np.repeat(np.arange(BANDS), widths), (0, -bins % WIDTH), "edge")
    row_of = np.minimum(np.arange(blocks_for(bins)), np.maximum(band_of[::WIDTH] - BANDS + ROWS, WIDE_BLOCK))
    inverse_widths = pack((widths > 0) / np.maximum(widths, 1)).ravel()
    return shared(Bands(inverse_widths, band_of.astype(np.uint8), row_of.astype(np.uint8)))


@inlined
def _pairs_at(rows: np.ndarray, row: int) -> Lanes:
    return pair_sums(load(rows, row), load(rows, row + 1))


@kernel
def pool(bands: Bands, rows: np.ndarray, means: np.ndarray) -> None:
    """Fill (BANDS,) `means` from (ROWS, 16) sums, and clear those."""
    wide = pair_sums(_pairs_at(rows, WIDE_BLOCK), _pairs_at(rows, WIDE_BLOCK + 2))  # four lanes for each band
    upper = pair_sums(pair_sums(_pairs_at(rows, 4), _pairs_at(rows, 6)), pair_sums(_pairs_at(rows, 8), wide))
    for block, sums in enumerate((load(rows, 0), load(rows, 1), _pairs_at(rows, 2), upper)):
        store(means, block * WIDTH, sums * load(bands.inverse_widths, block * WIDTH))
    for row in range(ROWS):
        store(rows, row, lanes(0.0))


@kernel
def spread(bands: Bands, by_band: np.ndarray, by_bin: np.ndarray) -> None:
    """Give each bin its band's value."""
    for k in range(0, _SINGLES, WIDTH):
        store(by_bin, k, load(by_band, k))
    for pair in range(_PAIRS):
        by_bin[_SINGLES + 2 * pair] = by_bin[_SINGLES + 2 * pair + 1] = by_band[_SINGLES + pair]
    for k in range(_SINGLES + 2 * _PAIRS, len(by_bin), WIDTH):  # No block has more than two of these bands.
        low, high = by_band[bands.band_of[k]], by_band[bands.band_of[k + WIDTH // 2]]
        store(by_bin, k, real(halves(lanes(low), lanes(high))))
