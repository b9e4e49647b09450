"""Keeps the filters' window of the far end over the echo, to a fraction of a sample.

The window starts `offset` samples back in the far end's history: whole samples by where the frame
is read, and the fraction by a turn of each bin's phase. Drift slides it a little in every hop. When
the delay jumps, the window jumps by the same amount, and the weights stay right as they are.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import phasor, scalar_phasor
from echocancel._native.lanes import WIDTH, load, store
from echocancel.engine.room.drift import Drift, new_drift, track_drift
from echocancel.engine.room.framing import Framing
from echocancel.engine.room.levels import Levels
from echocancel.engine.room.subtractor import Subtractor
from echocancel.engine.stages.delay_search import (
    BIN_STEP,
    BINS,
    FIRST_BIN,
    NOT_FOUND,
    DelaySearch,
    best_guess,
    cross_at,
    find_delay,
    onset_lag,
    refined_lag,
    widen,
)
from echocancel.engine.stages.filter_bank import OVERLAP, FilterBank, analyse, new_spectrum
from echocancel.engine.stages.history import History, frame_start
from echocancel.filters.subband import FarLine, doubt, new_far_line, shift_taps, slot, sum_groups

_LEAD_TAPS = 3  # before the echo's onset, for the filter bank's spread
_LEAST_JUMP = 2.5  # hops. The filters absorb less, and the search's peak wavers by as much.
_WORKING = 0.3  # the slow filter's error over the microphone. Below this, a new peak is not a jump.
_SOME_ECHO = 0.5  # the same ratio, below which there must be an echo
_SAME_PATH = 0.5  # the likeness above which a new peak is the known path, moved
_MATCH_STEPS = 200  # in a hop: 0.4 samples at 16 kHz, which the drift stage then refines
_LEAST_OFFSET = -0.499  # rounds to the newest frame

_SCALARS = np.dtype(
    [
        ("offset", "f8"),  # samples from the newest far frame to the window's first tap
        ("delay", "f8"),  # samples from the far end to its strongest echo
        ("lead", "i8"),  # taps that the window should hold before that
        ("tap", "i8"),  # that held the strongest echo in this hop
        ("lag", "i8"),  # its delay in hops
        ("found", "?"),
        ("evidence", "?"),  # this hop showed some sign of an echo
        ("stale", "?"),  # the window has moved, so every tap must be analysed again
    ],
    align=True,
)


class Alignment(NamedTuple):
    search: DelaySearch
    drift: Drift
    line: FarLine
    spectrum: np.ndarray  # scratch
    match: np.ndarray  # (BINS,) complex scratch
    now: np.ndarray  # (1,) of _SCALARS
    taps: int
    max_offset: int


def new_alignment(
    bank: FilterBank, search: DelaySearch, channels: int, taps: int, max_offset: int
) -> Alignment:
    line = new_far_line(len(bank.frequencies), channels, taps)
    match = np.zeros(BINS, np.complex128)
    return Alignment(
        search, new_drift(), line, new_spectrum(bank), match, np.zeros(1, _SCALARS), taps, max_offset
    )


@inlined
def echo_tap(a: Alignment, hop: int) -> int:
    """Return the tap that holds the strongest echo."""
    return min(max(round((a.now[0].delay - a.now[0].offset) / hop), 0), a.taps - 1)


@kernel
def _read_far(a: Alignment, bank: FilterBank, far: History) -> None:
    """Add this hop's far frame to the window."""
    now, line = a.now[0], a.line
    whole = round(now.offset)
    line.head[0] -= 1
    for age in range(a.taps if now.stale else 0, -1, -1):
        for channel in range(line.spectra.shape[1]):
            analyse(bank, far.samples[channel], frame_start(far, whole + age * bank.hop), a.spectrum)
            for block in range(len(a.spectrum)):
                turn = phasor(load(bank.frequencies, block) * (whole - now.offset))
                store(line.spectra, (block, channel, slot(line, age)), load(a.spectrum, block) * turn)
        sum_groups(line, age)
    now.stale = False


@kernel
def _recentre(a: Alignment, s: Subtractor, hop: int) -> None:
    """Move the window by whole hops to put the echo `lead` taps in, and the weights with it."""
    now = a.now[0]
    count = round((now.delay - now.offset) / hop) - now.lead
    count = min(
        max(count, int(np.ceil(-(now.offset - _LEAST_OFFSET) / hop))),
        int(np.floor((a.max_offset - now.offset) / hop)),
    )
    if count:
        now.offset += count * hop
        now.stale = True
        for f in s.slow, s.fast:
            shift_taps(f, count)


@kernel
def slide(a: Alignment, s: Subtractor, hop: int, samples: float) -> None:
    """The echo has come `samples` later."""
    now = a.now[0]
    now.offset += samples
    now.delay = min(max(now.delay + samples, 0.0), a.max_offset)
    if not _LEAST_OFFSET <= now.offset <= a.max_offset:
        _recentre(a, s, hop)


@kernel
def _match_path(
    a: Alignment, search: DelaySearch, weights: np.ndarray, lag: int, tap: int
) -> tuple[float, float]:
    """Compare the search's phases around `lag` with the known path's around `tap`.

    Return how alike they are at best, from 0 to 1, and by how many hops the echo is then late.
    """
    size = 1e-9
    for index in range(BINS):
        k, summed = FIRST_BIN + BIN_STEP * index, 0j
        heard = known = 1e-20
        for step in range(max(-1, -lag, -tap), min(2, len(search.scores) - lag, a.taps - tap)):
            at = weights[k // WIDTH, 0, tap + step]
            weight, cross = complex(at[0, k % WIDTH], at[1, k % WIDTH]), cross_at(search, lag + step, index)
            summed += cross * weight.conjugate()
            known += weight.real**2 + weight.imag**2
            heard += cross.real**2 + cross.imag**2
        a.match[index] = summed / np.sqrt(known)
        size += np.sqrt(heard)
    best, best_late, steps = 0.0, 0.0, _MATCH_STEPS
    for step in range(-steps, steps + 1):
        late = step / steps
        angle = 2 * np.pi * late / OVERLAP
        turn, summed = scalar_phasor(angle * BIN_STEP), 0j
        for index in range(BINS - 1, -1, -1):
            summed = summed * turn + a.match[index]
        half = scalar_phasor(angle * (FIRST_BIN + 0.5) / 2)
        likeness = (summed * half * half).real
        if likeness > best:
            best, best_late = likeness, late
    return best / size, best_late


@kernel
def _follow(a: Alignment, s: Subtractor, search: DelaySearch, hop: int, lag: int) -> None:
    """The search has found the echo at `lag`. Move the window there if it is somewhere else."""
    now, delay = a.now[0], refined_lag(search, lag) * hop
    lead = min(_LEAD_TAPS + lag - onset_lag(search, lag), a.taps // 2)
    if not now.found or abs(delay - now.delay) > _LEAST_JUMP * hop:
        working = now.found and s.now[0].slow_energy < _WORKING * s.now[0].mic_energy
        if now.found and not working:
            tap = echo_tap(a, hop)
            likeness, late = _match_path(a, search, s.slow.weights, lag, tap)
            if likeness > _SAME_PATH:
                now.offset, now.stale = (lag + late - tap) * hop, True
        if not working:
            doubt(s.fast)
            doubt(s.slow)
        now.delay, now.found = delay, True
    elif echo_tap(a, hop) >= lead - 1:
        return
    now.lead = lead
    _recentre(a, s, hop)


@kernel
def align(a: Alignment, f: Framing, s: Subtractor) -> None:
    """Search this hop for the echo, move the window if it is elsewhere, and read the far end there."""
    now, hop = a.now[0], f.bank.hop
    lag = find_delay(a.search, f.played, f.heard)
    cancelling = s.now[0].slow_energy < _SOME_ECHO * s.now[0].mic_energy
    if lag == NOT_FOUND and not (now.found or cancelling):
        lag = best_guess(a.search)
    if lag != NOT_FOUND:
        _follow(a, s, a.search, hop, lag)
    _read_far(a, f.bank, f.far)
    now.tap, now.lag = echo_tap(a, hop), round(now.delay / hop)
    now.evidence = cancelling or lag != NOT_FOUND or best_guess(a.search) != NOT_FOUND
    widen(a.search, now.lag)


@kernel
def follow_drift(a: Alignment, f: Framing, s: Subtractor, levels: Levels) -> None:
    """Slide the window by as much as the two clocks have parted in this hop."""
    measurable = a.now[0].found and levels.now[0].far_active
    slide(a, s, f.bank.hop, track_drift(a.drift, s.slow, f.heard, f.bank.frequencies, f.bank.hop, measurable))
