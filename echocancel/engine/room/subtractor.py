"""Subtracts the echo with two filters, and keeps in each bin whichever leaves least.

The slow filter goes deep and holds through double talk. The fast one follows a moving room. The raw
microphone is a third candidate, so the result is never louder than it.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, Lanes, if_greater, lanes, load, minimum, power, store, zeros
from echocancel.engine.room.levels import Levels
from echocancel.engine.stages.filter_bank import energy
from echocancel.filters.subband import (
    GROUP,
    SILENCE,
    FarLine,
    SubbandFilter,
    adapt,
    new_subband_filter,
    pull_towards,
    rest,
)

_MIC, _SLOW, _FAST = range(3)

# Found by coordinate search, like the filter's own. With more agility, overlapping frames let the fast
# filter predict the near voice and cancel it. The handicaps on the candidates' powers guard against that.
_SLOW_AGILITY, _FAST_AGILITY = 5e-6, 8e-3
_MIC_HANDICAP, _FAST_HANDICAP = 1.15, 1.3
_RECENT_RATE, _LASTING_RATE, _ENERGY_RATE = 0.5, 0.1, 0.05  # a hop
_FAST_WINS, _SLOW_CATCH_UP = 0.46, 0.04  # the ratio of errors that makes a winner, and the share then copied
_SLOW_WINS, _FAST_CATCH_UP = 0.9, 0.6
_TURNS = 10  # hops from one such copy to the next
_LOUDEST = 1.2  # a frame's energy over the microphone's. At 1, a voice that its echo partly cancels is cut.

# Air and walls absorb the treble sooner, so above 4 kHz and 8 kHz it gets these shares of the tail,
_TAIL_SHARES = {5: 2 / 3, 10: 1 / 3}  # by the first block of bins
_LEAST_GROUPS = 8  # though never less than 120 ms of it.

_SCALARS = np.dtype(
    [
        ("turn", "i8"),  # the block whose filters are compared next
        ("mic_energy", "f8"),  # these three are averaged over the last 0.1 s of far-end activity
        ("slow_energy", "f8"),
        ("error_energy", "f8"),
    ]
)


class Subtractor(NamedTuple):
    slow: SubbandFilter
    fast: SubbandFilter
    recent: np.ndarray  # (3, bins + 32): each candidate's power, with a block of margin on either side
    lasting: np.ndarray  # (2, blocks, 16): the two filters' errors over a longer time
    error: np.ndarray  # (blocks, 2, 16): the result
    now: np.ndarray  # (1,) of _SCALARS


def new_subtractor(blocks: int, channels: int, taps: int) -> Subtractor:
    groups = np.full(blocks, taps // GROUP)
    for first, share in _TAIL_SHARES.items():
        groups[first:] = max(round(share * groups[0]), min(groups[0], _LEAST_GROUPS))
    return Subtractor(
        slow=new_subband_filter(groups, channels, _SLOW_AGILITY),
        fast=new_subband_filter(groups, channels, _FAST_AGILITY),
        recent=zeros(3, (blocks + 2) * WIDTH),
        lasting=zeros(2, blocks, WIDTH),
        error=zeros(blocks, 2, WIDTH),
        now=np.zeros(1, _SCALARS),
    )


@inlined
def _note_power(recent: np.ndarray, candidate: int, block: int, value: Lanes) -> None:
    at = candidate, (block + 1) * WIDTH
    store(recent, at, smooth(load(recent, at), power(value) + SILENCE, _RECENT_RATE))


@inlined
def _around(recent: np.ndarray, candidate: int, block: int) -> Lanes:
    """Sum a candidate's power over five bins."""
    summed = lanes(0.0)
    for neighbour in range(-2, 3):
        summed += load(recent, (candidate, (block + 1) * WIDTH + neighbour))
    return summed


@inlined
def _favour(ratio: Lanes) -> Lanes:
    squared = ratio * ratio + 1e-6
    return squared * squared


@kernel
def _mix(s: Subtractor, mic: np.ndarray) -> None:
    for block in range(len(mic)):
        _note_power(s.recent, _MIC, block, load(mic, block))
        _note_power(s.recent, _SLOW, block, load(s.slow.error, block))
        _note_power(s.recent, _FAST, block, load(s.fast.error, block))
    for block in range(len(mic)):
        raw, slow = _MIC_HANDICAP * _around(s.recent, _MIC, block), _around(s.recent, _SLOW, block)
        fast = _FAST_HANDICAP * _around(s.recent, _FAST, block)
        least = minimum(raw, minimum(slow, fast))
        a, b, c = _favour(least / raw), _favour(least / slow), _favour(least / fast)
        mixed = a * load(mic, block) + b * load(s.slow.error, block) + c * load(s.fast.error, block)
        store(s.error, block, mixed * (1 / (a + b + c)))


@inlined
def recent_slow_power(s: Subtractor, block: int) -> Lanes:
    """Return the mean power of the slow filter's error, around each bin and over the last few hops."""
    return _around(s.recent, _SLOW, block) * (1 / 5)


@kernel
def hold_below(spectrum: np.ndarray, mic: np.ndarray) -> None:
    """Turn a frame down if it is louder than the microphone's."""
    excess = energy(spectrum) / (_LOUDEST * energy(mic))
    if excess > 1:
        for block in range(len(mic)):
            store(spectrum, block, load(spectrum, block) * (1 / np.sqrt(excess)))


@kernel
def _share_progress(s: Subtractor) -> None:
    """Where one filter has long been clearly better, let the other catch up. Blocks take turns."""
    now = s.now[0]
    for block in range(len(s.error)):
        for which, error in enumerate((s.slow.error, s.fast.error)):
            average = smooth(
                load(s.lasting, (which, block)), power(load(error, block)) + SILENCE, _LASTING_RATE
            )
            store(s.lasting, (which, block), average)
    now.turn = (now.turn + 1) % _TURNS
    for block in range(now.turn, len(s.error), _TURNS):
        slow, fast = load(s.lasting, (0, block)), load(s.lasting, (1, block))
        pull_towards(s.slow, s.fast, block, if_greater(_FAST_WINS * slow, fast, _SLOW_CATCH_UP, 0.0))
        pull_towards(s.fast, s.slow, block, if_greater(_SLOW_WINS * fast, slow, _FAST_CATCH_UP, 0.0))


@kernel
def subtract(s: Subtractor, line: FarLine, levels: Levels, mic: np.ndarray) -> None:
    """Fill `s.error` with one hop of `mic`, less the echo."""
    now, ends = s.now[0], levels.now[0]
    idle = ends.silent_hops > s.slow.weights.shape[2] or ends.mic_power < SILENCE  # or muted
    for block in range(len(mic)):  # both filters in turn, while this block's far end is in the CPU's cache
        if idle:
            rest(s.slow, block, load(mic, block))
            rest(s.fast, block, load(mic, block))
        else:
            adapt(s.slow, line, block, load(mic, block), load(levels.prior, block), ends.far_active)
            adapt(s.fast, line, block, load(mic, block), load(levels.prior, block), ends.far_active)
    _mix(s, mic)
    hold_below(s.error, mic)
    if ends.far_active and not idle:
        _share_progress(s)
        now.mic_energy += _ENERGY_RATE * (energy(mic) - now.mic_energy)
        now.slow_energy += _ENERGY_RATE * (energy(s.slow.error) - now.slow_energy)
        now.error_energy += _ENERGY_RATE * (energy(s.error) - now.error_energy)
