"""The suppressor's 64 bands: single bins where a voice's harmonics are strong, and wider ones above."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lanes import WIDTH, blocks_for, pack

# In bins of 50 Hz. The first 48 bands reach 4 kHz and the first 60 reach 8 kHz; the last takes the rest.
_WIDTHS = [1] * 24 + [2] * 16 + [3] * 8 + [5, 5, 5, 5, 6, 6, 7, 7, 8, 8, 9, 9] + [40, 60, 80, 620]
BANDS = len(_WIDTHS)
BAND_BLOCKS = BANDS // WIDTH


class Bands(NamedTuple):
    edges: np.ndarray  # (BANDS + 1,): each band's first bin
    shares: np.ndarray  # (BAND_BLOCKS, 16): 1 / the bins in each band, or 0 if it lies above this rate's top
    band_of: np.ndarray  # (bins,), padded to whole blocks


def new_bands(bins: int) -> Bands:
    edges = np.minimum(np.cumsum([0, *_WIDTHS]), bins)
    widths = np.diff(edges)
    band_of = np.repeat(np.arange(BANDS), widths)
    return Bands(
        edges=edges.astype(np.uint64),
        shares=pack((widths > 0) / np.maximum(widths, 1)),
        band_of=np.pad(band_of, (0, blocks_for(bins) * WIDTH - bins), "edge").astype(np.uint64),
    )


@kernel
def spread(bands: Bands, by_band: np.ndarray, by_bin: np.ndarray) -> None:
    """Give each bin its band's value."""
    for k in range(len(by_bin)):
        by_bin[k] = by_band[bands.band_of[k]]
