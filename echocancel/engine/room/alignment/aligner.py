"""Keeps the window: the stretch of the far end's past that the filters can reach.

The window starts `offset` samples back in the history, to a fraction of a sample. The whole samples set where
a frame is read, and the fraction rotates each bin's phase. Drift slides the window a little in every hop.
When the delay jumps, the window jumps by as much, and the filters' weights stay right as they are.

When the window moves and the echo does not, the weights must move the other way. Every function that can
cause this returns the number of taps, for the subtractor's `shift_taps`.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import phasor
from echocancel._native.lanes import load
from echocancel.engine.room.alignment.drift import Drift, expect_lag, new_drift
from echocancel.engine.room.alignment.slip import Slip, forget_template, new_slip
from echocancel.engine.room.framing import Framing
from echocancel.engine.stages.filter_bank import FilterBank
from echocancel.engine.stages.history import analyse_past
from echocancel.filters.subband import DelayLine, advance, new_delay_line, put_far

# The earliest offset, in hops. Before zero, a frame lacks its last samples, which the far end has not yet
# delivered. That costs less than leaving out the taps that an echo with no delay spreads into.
_LEAST_OFFSET = -0.4

_SCALARS = np.dtype(
    [
        ("offset", "f8"),  # samples from the newest far frame to the window's first tap
        ("stale_taps", "i8"),  # the window has jumped, so this many of its first taps must be analysed again
    ]
)


class Aligner(NamedTuple):
    line: DelayLine  # the result: the window's spectra
    drift: Drift
    slip: Slip
    now: np.ndarray  # (1,) of _SCALARS
    taps: int
    hop: int
    max_offset: int

    @property
    def offset(self) -> float:
        return self.now["offset"].item()

    def analyse_again(self) -> None:
        """Fill the whole window from the history, in the next hop."""
        self.now["stale_taps"] = self.line.length

    def restore(self, offset: float, drift: float) -> None:
        self.now["offset"] = offset
        self.drift.restore(drift)


def new_aligner(bank: FilterBank, channels: int, taps: int, max_offset: int) -> Aligner:
    line = new_delay_line(len(bank.frequencies), channels, taps)
    return Aligner(line, new_drift(), new_slip(), np.zeros(1, _SCALARS), taps, bank.hop, max_offset)


@kernel
def align(aligner: Aligner, framing: Framing) -> None:
    """Add this hop's far frame to the window."""
    now, line, bank = aligner.now[0], aligner.line, framing.bank
    whole = round(now.offset)
    advance(line)
    for age in range(min(max(now.stale_taps, 1), line.length)):
        for channel in range(line.spectra.shape[1]):
            analyse_past(bank, framing.history, channel, whole + age * aligner.hop, bank.spectrum)
            for block in range(len(bank.spectrum)):
                rotation = phasor(load(bank.frequencies, block) * (whole - now.offset))
                put_far(line, block, channel, age, load(bank.spectrum, block) * rotation)
    now.stale_taps = 0


@kernel
def move_by(aligner: Aligner, hops: int) -> int:
    """Start the window `hops` later, or as near to that as it can. Return how far it has moved."""
    now = aligner.now[0]
    earliest = int(np.ceil(_LEAST_OFFSET - now.offset / aligner.hop))
    count = min(max(hops, earliest), int(np.floor((aligner.max_offset - now.offset) / aligner.hop)))
    if count:
        now.offset += count * aligner.hop
        now.stale_taps = aligner.line.length
        forget_template(aligner.slip)
    return count


@inlined
def slide(aligner: Aligner, samples: float) -> int:
    """Follow an echo that now comes `samples` later. Return the taps by which the window could not."""
    now = aligner.now[0]
    now.offset += samples
    return 0 if _LEAST_OFFSET * aligner.hop <= now.offset <= aligner.max_offset else move_by(aligner, 0)


@inlined
def jump(aligner: Aligner, samples: float, taps: int) -> int:
    """Like `slide`, for a step after which the spectra at the first `taps` are of no use."""
    aligner.now[0].stale_taps = max(aligner.now[0].stale_taps, taps)
    expect_lag(aligner.drift)
    return slide(aligner, samples)


@inlined
def tap_of(aligner: Aligner, delay: float) -> int:
    """Return the tap that holds an echo `delay` samples late. It may lie outside the window."""
    return round((delay - aligner.now[0].offset) / aligner.hop)


@inlined
def delay_of(aligner: Aligner, tap: float) -> float:
    """Return the delay of a tap, in samples."""
    return aligner.now[0].offset + aligner.hop * tap
