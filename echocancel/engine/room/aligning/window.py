"""The stretch of the far end's past that the filters can reach, placed to a fraction of a sample.

It starts `offset` samples back in the history: whole samples by where the frame is read, and the fraction
by a turn of each bin's phase. Drift slides it a little in every hop. When the delay jumps, the window jumps
by the same amount, and the weights stay right as they are.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import phasor
from echocancel._native.lanes import load
from echocancel.engine.room.framing import Framing
from echocancel.engine.room.subtracting.reshaping import shift_taps
from echocancel.engine.room.subtracting.subtractor import Subtractor
from echocancel.engine.stages.filter_bank import FilterBank
from echocancel.engine.stages.history import analyse_past
from echocancel.filters.subband import FarLine, advance, new_far_line, put_far

# In hops. Before zero, a frame lacks its last samples, which the far end has not yet delivered. That costs
# less than leaving out the taps that an echo with no delay spreads into.
_LEAST_OFFSET = -0.4

_SCALARS = np.dtype(
    [
        ("offset", "f8"),  # samples from the newest far frame to the window's first tap
        ("stale", "?"),  # the window has jumped, so every tap must be analysed again
    ],
    align=True,
)


class Window(NamedTuple):
    line: FarLine
    now: np.ndarray  # (1,) of _SCALARS
    taps: int
    hop: int
    max_offset: int


def new_window(bank: FilterBank, channels: int, taps: int, max_offset: int) -> Window:
    line = new_far_line(len(bank.frequencies), channels, taps)
    return Window(line, np.zeros(1, _SCALARS), taps, bank.hop, max_offset)


@kernel
def read_far(w: Window, f: Framing) -> None:
    """Add this hop's far frame to the window."""
    now, line, bank = w.now[0], w.line, f.bank
    whole = round(now.offset)
    advance(line)
    for age in range(line.length if now.stale else 1):
        for channel in range(line.spectra.shape[1]):
            analyse_past(bank, f.history, channel, whole + age * w.hop, bank.spectrum)
            for block in range(len(bank.spectrum)):
                turn = phasor(load(bank.frequencies, block) * (whole - now.offset))
                put_far(line, block, channel, age, load(bank.spectrum, block) * turn)
    now.stale = False


@kernel
def move_by(w: Window, s: Subtractor, hops: int) -> None:
    """Start the window `hops` later, or as near to that as it can. The weights keep their delays."""
    now = w.now[0]
    earliest = int(np.ceil(_LEAST_OFFSET - now.offset / w.hop))
    count = min(max(hops, earliest), int(np.floor((w.max_offset - now.offset) / w.hop)))
    if count:
        now.offset += count * w.hop
        now.stale = True
        shift_taps(s, count)


@inlined
def slide(w: Window, s: Subtractor, samples: float) -> None:
    """The echo has come `samples` later. The weights move with it."""
    now = w.now[0]
    now.offset += samples
    if not _LEAST_OFFSET * w.hop <= now.offset <= w.max_offset:
        move_by(w, s, 0)


@inlined
def jump_to(w: Window, s: Subtractor, offset: float) -> None:
    w.now[0].stale = True
    slide(w, s, offset - w.now[0].offset)


@inlined
def tap_of(w: Window, delay: float) -> int:
    """The tap that holds an echo `delay` samples late. It may lie outside the window."""
    return round((delay - w.now[0].offset) / w.hop)
