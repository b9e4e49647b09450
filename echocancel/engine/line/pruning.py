"""Tells the line's shadow filter which groups hold the echo, by clearing those that hold only its own error.

A hybrid fills a few groups of the window. Every step spills some error into all the others, which the
paper's gains then drain slowest. Clearing them gains about 10 dB in the first second.
"""

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel.filters.projection import Projection, grouping

_SPILL = 1.5  # This many times the median group's energy counts as error, since most groups are empty.
# But no more than this many times the error that is heard, so that a path that fills the window survives.
_HEARD = 1.0
_NEIGHBOUR = 0.1  # A group counts as at least this much of its neighbour, since ringing crosses borders.
_STANDS_OUT = 10.0  # A group with this many times the median's energy gets half of the full emphasis.
_LEAST_EMPHASIS = 0.1  # Every group keeps this much, so that a new reflection can still grow.
_TINY = 1e-30


@inlined
def _median(energies: np.ndarray, groups: int) -> float:
    """The least value that has half of them at or below it. There is no room to sort in."""
    median = np.inf
    for k in range(groups):
        below = 0
        for other in range(groups):
            below += energies[other] <= energies[k]
        if 2 * below > groups:
            median = min(median, energies[k])
    return median


@kernel
def prune(shadow: Projection, misalignment: float) -> None:
    """Shrink each group of a settled filter by its Wiener factor. `misalignment` is the error's energy."""
    energies, (groups, size) = shadow.energies, grouping(shadow)
    median = _median(energies, groups)
    spill = min(_SPILL * median, _HEARD * misalignment / groups)
    for k in range(groups):
        beside = max(energies[max(k - 1, 0)], energies[min(k + 1, groups - 1)])
        energy = max(energies[k], _NEIGHBOUR * beside, _TINY)
        kept = np.float32(max(1 - spill / energy, 0.0))
        for tap in range(k * size, (k + 1) * size):
            shadow.weights[tap] *= kept
        shadow.emphasis[k] = max(energy / (energy + _STANDS_OUT * median), _LEAST_EMPHASIS)


@inlined
def widen(shadow: Projection) -> None:
    """The echo may be anywhere."""
    for k in range(grouping(shadow)[0]):
        shadow.emphasis[k] = 1.0
