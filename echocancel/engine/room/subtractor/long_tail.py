"""Finds that a room rings for longer than the filters reach, and carries their state over to longer ones.

A dry room leaves slots empty, or fills them with groups that hold only their own error. In a hall, even the
weakest groups of a full block remove much echo.
"""

import numpy as np

from echocancel._native.decorators import kernel
from echocancel.engine.room.subtractor.active_groups import request_evenly
from echocancel.engine.room.subtractor.subtractor import Subtractor
from echocancel.filters.subband import GROUP

_BLOCKS, _LAST_GROUPS = 3, 5  # It looks at the weakest five groups, up to 2.4 kHz.
# Their mean contribution. Groups of noise reach 0.01, with double talk or distortion, and a hall's pass this
# within 2 s.
_LEAST_CONTRIBUTION = 0.03
# Their mean share of the path's energy. At -27 dB, about 20 dB of echo can be removed without a longer tail.
_LEAST_SHARE = 2e-3
_KEPT_PRECISION = 0.3  # so that the new groups learn quickly


@kernel
def is_too_short(sub: Subtractor) -> bool:
    groups, last, share = sub.filters.groups, 0.0, 0.0
    for block in range(_BLOCKS):
        start, stop = groups.starts[block], groups.starts[block + 1]
        if groups.counts[block] < stop - start:
            continue
        weakest, whole = 0.0, 1e-9
        for slot in range(start, stop):
            whole += sub.active.contributions[slot]
            weakest += sub.active.contributions[slot] * (slot >= stop - _LAST_GROUPS)
        last, share = last + weakest, share + weakest / whole
    count = _BLOCKS * _LAST_GROUPS
    return last > count * _LEAST_CONTRIBUTION and share > count * _LEAST_SHARE


def moved_slots(old_starts: np.ndarray, new_starts: np.ndarray, each: int = 1) -> np.ndarray:
    """Return where the old slots lie among the new, in an array that has `each` rows for a slot."""
    moves = np.repeat(new_starts[:-1] - old_starts[:-1], each * np.diff(old_starts))
    return np.arange(len(moves)) + each * moves


def lengthen_filters(old: Subtractor, new: Subtractor) -> None:
    """Fill the arrays of `new` whose sizes depend on the tail, and ask for the whole of that tail."""
    for shorter, longer in (old.filters.main, new.filters.main), (old.filters.shadow, new.filters.shadow):
        longer.weights[moved_slots(shorter.starts, longer.starts, GROUP)] = shorter.weights
    before, after = old.filters.groups, new.filters.groups
    slots, span = moved_slots(before.starts, after.starts), len(old.active.credits)
    after.channels[slots], after.ages[slots], after.gains[slots] = before.channels, before.ages, before.gains
    new.active.contributions[slots] = old.active.contributions
    new.active.slots[..., :span] = old.active.slots
    # The old groups are asked for too, or the new ones would take their slots where there are few.
    request_evenly(new.active, max(new.now["strongest_tap"].item(), 0) // GROUP)
    new.filters.main.precision[:] *= _KEPT_PRECISION
