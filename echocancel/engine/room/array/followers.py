"""The filters of the microphones that follow the lead. Each is a main filter with no shadow.

Microphones of one device have their echoes in the same groups of taps, at the same gain. So a follower shares
the lead's groups, their proportionate gains and X^H P', and has only its weights and their covariance to
itself. The weights are stored by tap, so they stay in place while the lead's groups come and go.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    add_product,
    conj,
    from_parts,
    if_greater,
    imag,
    lanes,
    largest,
    load,
    minimum,
    power,
    real,
    store,
    zeros,
)
from echocancel.engine.room.subtractor.subtractor import (
    Subtractor,
    is_adapting,
    is_frozen,
    is_idle,
    scale_weights,
)
from echocancel.filters.subband import (
    GROUP,
    NEWEST,
    PREVIOUS,
    SILENCE,
    DelayLine,
    SubbandFilter,
    adapt,
    far_at,
    new_subband_filter,
    skip_block,
    skip_update,
)

# With no shadow filter, the path must be assumed to change faster than the lead's main filter assumes it.
_PROCESS_NOISE = 5e-5
_FRESH_PATH, _EXTRA_TAPS = 0.004, 10.0  # as for the main filter
_UPKEEP_HOPS = 10  # Each block is looked after every 50 ms. The blocks take turns.
_POWER_RATE = 0.1
# Weights that were learned from noise can be any size. Where they double the power, they are halved.
_DIVERGED, _SHRINK = 2.0, 0.5


class Followers(NamedTuple):
    filters: SubbandFilter  # Its rows are the blocks of one microphone after another.
    powers: np.ndarray  # (rows, 2, 16): the microphone's and the error's, smoothed, as one complex number
    taps: int  # of the window, for each channel of the far end


def new_followers(mics: int, lead: Subtractor) -> Followers:
    blocks, channels, span = lead.active.slots.shape
    return Followers(
        new_subband_filter(np.full(mics * blocks, channels * span)),
        zeros(mics * blocks, 2, WIDTH),
        GROUP * span,
    )


@inlined
def _estimate(followers: Followers, row: int, lead: Subtractor, line: DelayLine, block: int) -> Lanes:
    """As `subband.estimate`."""
    f, main, groups = followers.filters, lead.filters.main, lead.filters.groups
    store(f.cross, row, load(main.cross, block))
    for column in NEWEST, PREVIOUS:
        store(f.energy, (column, row), load(main.energy, (column, block)))
    echo, leaving = load(f.cross, row) * load(f.pending, (row, NEWEST)), load(f.pending, (row, PREVIOUS))
    for slot in range(groups.starts[block], groups.starts[block] + groups.counts[block]):
        channel, age, step = groups.channels[slot], groups.ages[slot], leaving * load(groups.gains, slot)
        first = GROUP * f.starts[row] + channel * followers.taps + age
        for member in range(GROUP):
            older = conj(far_at(line, block, channel, age + member + 2))
            weight = add_product(load(f.weights, first + member), step, older)
            store(f.weights, first + member, weight)
            echo = add_product(echo, weight, far_at(line, block, channel, age + member))
    return echo


@kernel
def follow(
    followers: Followers,
    mic: int,
    lead: Subtractor,
    line: DelayLine,
    heard: np.ndarray,
    far_active: bool,
    error: np.ndarray,
) -> None:
    """Fill `error` from the spectrum that one microphone has `heard`, after the lead has had the same hop."""
    f, gain = followers.filters, lead.gain.now[0].gain
    for block in range(len(heard)):
        row = mic * len(heard) + block
        if is_idle(lead, block):
            skip_block(f, row)
            store(error, block, load(heard, block))
            continue
        store(error, block, load(heard, block) - gain * _estimate(followers, row, lead, line, block))
        powers = from_parts(power(load(heard, block)) + SILENCE, power(load(error, block)) + SILENCE)
        store(followers.powers, row, smooth(load(followers.powers, row), powers, _POWER_RATE))
        if is_frozen(lead) or not is_adapting(lead):
            skip_update(f, row)
            continue
        prior = load(lead.prior.path_energy, block) * (1 / (gain * gain))
        changeable = (load(lead.active.path_energy, block) + _FRESH_PATH * prior) * (1.0 * far_active)
        taps = _EXTRA_TAPS + GROUP * lead.filters.groups.counts[block]
        adapt(f, row, taps, load(error, block) * (1 / gain), prior, _PROCESS_NOISE * changeable)


@inlined
def _shift(followers: Followers, count: int) -> None:
    weights, taps = followers.filters.weights, followers.taps
    for first in range(0, len(weights), taps):
        for step in range(taps):
            tap = step if count > 0 else taps - 1 - step
            inside = 0 <= tap + count < taps
            store(weights, first + tap, load(weights, first + tap + count) if inside else lanes(0j))


@inlined
def _look_after(followers: Followers, row: int, lead: Subtractor, block: int) -> None:
    """Clear the groups that the lead has dropped, be no surer than it is, and shrink what has diverged."""
    f, slots = followers.filters, lead.active.slots[block]
    for channel in range(slots.shape[0]):
        for group in range(slots.shape[1]):
            for member in range(GROUP if slots[channel, group] < 0 else 0):
                store(
                    f.weights, GROUP * (f.starts[row] + group) + channel * followers.taps + member, lanes(0j)
                )
    store(f.precision, row, minimum(load(f.precision, row), load(lead.filters.main.precision, block)))
    powers = load(followers.powers, row)
    excess = imag(powers) - _DIVERGED * real(powers)
    if largest(excess) > 0 and not is_idle(lead, block):
        scale_weights(f, row, if_greater(excess, 0, _SHRINK, 1.0))


@kernel
def keep_up(followers: Followers, lead: Subtractor, hops: int) -> None:
    """Do what the echo path's control has done to the lead since the last hop."""
    f, changes = followers.filters, lead.changes[0]
    if changes.shift:
        _shift(followers, changes.shift)
    if changes.shift or changes.scale != 1 or changes.precision != 1:
        for row in range(len(f.precision)):
            scale_weights(f, row, lanes(changes.scale))
            store(f.precision, row, changes.precision * load(f.precision, row))
            skip_update(f, row)
    changes.shift, changes.scale, changes.precision = 0, 1.0, 1.0
    for row in range(hops % _UPKEEP_HOPS, len(f.precision), _UPKEEP_HOPS):
        _look_after(followers, row, lead, row % len(lead.error))
