"""Decides which groups of taps have weights. An echo path is block-sparse, and empty groups cost nothing.

A group stays while it removes a fair part of what the filter leaves. Its neighbours are tried as well, so a
cluster grows to the length that its room needs. The search starts a new cluster by sowing its first groups.
Each block of bins keeps its groups strongest first, because the fast filter has room only for those.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, smooth
from echocancel._native.lanes import WIDTH, Lanes, if_greater, lanes, load, pack, sqrt, store, total, zeros
from echocancel.filters.subband import (
    GROUP,
    SILENCE,
    Groups,
    SubbandFilter,
    group_energy,
    groups_in,
    set_gains,
)

_WORTH = 0.005  # a group's echo over what the filter leaves, below which it is dropped
_AFTER, _BEFORE = 0.7, 0.1  # what a group is expected to be worth, as a share of the one before or after it
_DISPLACES = 2.0  # times the worth of the weakest group, to take its slot when all are full
_DEEPEST = 1e-4  # of the echo's power: the filter bank lets no filter leave less
_LEAK_FALL, _LEAK_RISE = 0.2, 1.01  # a visit. It rises slowly, since near speech only ever adds to the error.
_SOWN_VISITS = 40  # 2 s of far-end sound, for a sown group to prove itself
_SOWN_WORTH, _SOWN_DECAY = 3.0, 0.7  # of the first group that is sown, and from each to the next
_SOWN_RHO = 0.17  # its gain over the strongest group's, at least
_FAST_SHARE = 0.5  # how far the fast filter's corrections count towards a group's norm
_KEPT_GROUPS = 1  # on each side of the strongest echo, these stay in every block, so that any can start
_GUIDE = 1  # the block, 0.8 to 1.6 kHz, whose clusters are tried in those above it
_ONSET, _ONSET_WORTH = 8.0, 0.5  # a cluster starts where worth rises so many times, to at least this


class Sparsity(NamedTuple):
    slots: np.ndarray  # (blocks, channels, span): where each group is within its block's slots, or -1
    worth: np.ndarray  # (slots,)
    floors: np.ndarray  # (slots,): for `set_gains`
    sown: np.ndarray  # (span,): the worth that each group is credited with for now
    sown_visits: np.ndarray  # (span,): and for how long
    wanted: np.ndarray  # (channels, span) scratch
    leak: np.ndarray  # (blocks, 16): the error's power over the echo's, while no one else speaks
    path_energy: np.ndarray  # (blocks, 16): |h|^2 of the slow filter
    reach: np.ndarray  # (blocks,): the age of the oldest tap


def new_sparsity(capacities: np.ndarray, channels: int, span: int) -> Sparsity:
    """`span` is how many groups the far line holds."""
    blocks, slots = len(capacities), int(capacities.sum())
    return Sparsity(
        slots=np.full((blocks, channels, span), -1, np.int16),
        worth=zeros(slots),
        floors=zeros(slots),
        sown=zeros(span),
        sown_visits=np.zeros(span, np.int16),
        wanted=zeros(channels, span),
        leak=pack(np.ones(blocks * WIDTH)),
        path_energy=zeros(blocks, WIDTH),
        reach=np.zeros(blocks, np.int32),
    )


@kernel
def sow(sparsity: Sparsity, start: int, peak: int, count: int) -> None:
    """Ask for the groups from `start` to `count` beyond `peak`, where an echo has been heard."""
    worth = _SOWN_WORTH
    for group in range(max(start, 0), min(peak + count, len(sparsity.sown))):
        worth = max(worth * (_SOWN_DECAY if group > peak else 1.0), 1.01 * _WORTH)
        sparsity.sown[group], sparsity.sown_visits[group] = (
            max(sparsity.sown[group], worth),
            _SOWN_VISITS,
        )


@inlined
def age_seeds(sparsity: Sparsity) -> None:
    for group in range(len(sparsity.sown)):
        if sparsity.sown_visits[group]:
            sparsity.sown_visits[group] -= 1
        else:
            sparsity.sown[group] = 0.0


@inlined
def _swap_weights(f: SubbandFilter, block: int, a: int, b: int) -> None:
    """Exchange two slots, a < b. One that has no room in `f` counts as zeros."""
    room = f.starts[block + 1] - f.starts[block]
    for member in range(GROUP if a < room else 0):
        here, there = GROUP * (f.starts[block] + a) + member, GROUP * (f.starts[block] + b) + member
        weight = load(f.weights, here)
        store(f.weights, here, load(f.weights, there) if b < room else lanes(0j))
        if b < room:
            store(f.weights, there, weight)


@kernel
def _swap(
    s: Sparsity, groups: Groups, slow: SubbandFilter, fast: SubbandFilter, block: int, a: int, b: int
) -> None:
    _swap_weights(slow, block, a, b)
    _swap_weights(fast, block, a, b)
    i, j = groups.starts[block] + a, groups.starts[block] + b
    groups.ages[i], groups.ages[j] = groups.ages[j], groups.ages[i]
    groups.channels[i], groups.channels[j] = groups.channels[j], groups.channels[i]
    s.worth[i], s.worth[j] = s.worth[j], s.worth[i]
    s.slots[block, groups.channels[i], groups.ages[i] // GROUP] = a
    s.slots[block, groups.channels[j], groups.ages[j] // GROUP] = b


@kernel
def drop(
    s: Sparsity, groups: Groups, slow: SubbandFilter, fast: SubbandFilter, block: int, index: int
) -> None:
    """Free a slot. The later ones move up."""
    last = groups.counts[block] - 1
    for at in range(index, last):
        _swap(s, groups, slow, fast, block, at, at + 1)
    slot = groups.starts[block] + last
    s.slots[block, groups.channels[slot], groups.ages[slot] // GROUP] = -1
    groups.counts[block] = last


@kernel
def add(
    s: Sparsity,
    groups: Groups,
    slow: SubbandFilter,
    fast: SubbandFilter,
    block: int,
    channel: int,
    group: int,
) -> None:
    """Give a group the block's next slot, with no weights. There must be one."""
    index = groups.counts[block]
    slot = groups.starts[block] + index
    groups.channels[slot], groups.ages[slot], s.worth[slot] = channel, GROUP * group, 0.0
    groups.counts[block], s.slots[block, channel, group] = index + 1, index
    for f in slow, fast:
        for member in range(GROUP if index < groups_in(f, groups, block) else 0):
            store(f.weights, GROUP * (f.starts[block] + index) + member, lanes(0j))


@inlined
def _wanted_at(s: Sparsity, groups: Groups, block: int, index: int) -> float:
    slot = groups.starts[block] + index
    return s.wanted[groups.channels[slot], groups.ages[slot] // GROUP]


@inlined
def _appraise(s: Sparsity, groups: Groups, block: int, strongest: int) -> None:
    """Fill `s.wanted` with what each group is, or may be, worth."""
    channels, span = s.wanted.shape
    for channel in range(channels):
        for group in range(span):
            kept = strongest >= 0 and abs(group - strongest) <= _KEPT_GROUPS
            s.wanted[channel, group] = max(s.sown[group], 1.01 * _WORTH * kept)
    for slot in range(groups.starts[block], groups.starts[block] + groups.counts[block]):
        wanted, group, worth = s.wanted[groups.channels[slot]], groups.ages[slot] // GROUP, s.worth[slot]
        before, after = max(group - 1, 0), min(group + 1, span - 1)
        wanted[group] = max(wanted[group], worth)
        wanted[before], wanted[after] = (
            max(wanted[before], _BEFORE * worth),
            max(wanted[after], _AFTER * worth),
        )


@inlined
def _follow_guide(s: Sparsity, groups: Groups, strongest: int) -> None:
    """Ask for the groups at which other clusters start. The search does not hear what the treble lacks."""
    start = groups.starts[_GUIDE]
    for slot in range(start, start + groups.counts[_GUIDE]):
        channel, group = groups.channels[slot], groups.ages[slot] // GROUP
        earlier = s.slots[_GUIDE, channel, max(group - 2, 0)]
        before = s.worth[start + earlier] if earlier >= 0 else 0.0
        if abs(group - strongest) > _KEPT_GROUPS and s.worth[slot] > max(_ONSET * before, _ONSET_WORTH):
            s.wanted[channel, group] = max(s.wanted[channel, group], _ONSET_WORTH)


@inlined
def _sort(s: Sparsity, groups: Groups, slow: SubbandFilter, fast: SubbandFilter, block: int) -> None:
    """Strongest first, roughly: groups of like worth keep their order, so that weights seldom move."""
    for index in range(1, groups.counts[block]):
        at = index
        while at and _wanted_at(s, groups, block, at) > 1.5 * _wanted_at(s, groups, block, at - 1):
            _swap(s, groups, slow, fast, block, at - 1, at)
            at -= 1


@kernel
def regroup(
    s: Sparsity, groups: Groups, slow: SubbandFilter, fast: SubbandFilter, block: int, strongest: int
) -> None:
    """Drop and add groups in one block. `strongest` is the group of the strongest echo, or -1."""
    _appraise(s, groups, block, strongest)
    if block > _GUIDE and strongest >= 0:
        _follow_guide(s, groups, strongest)
    _sort(s, groups, slow, fast, block)
    for index in range(groups.counts[block] - 1, -1, -1):
        if _wanted_at(s, groups, block, index) < 0.7 * _WORTH:
            drop(s, groups, slow, fast, block, index)
    room = groups.starts[block + 1] - groups.starts[block]
    for group in range(s.wanted.shape[1]):
        for channel in range(len(s.wanted)):
            worth = s.wanted[channel, group]
            if worth < _WORTH or s.slots[block, channel, group] >= 0:
                continue
            if groups.counts[block] == room and worth > _DISPLACES * _wanted_at(s, groups, block, room - 1):
                drop(s, groups, slow, fast, block, room - 1)
            if groups.counts[block] < room:
                add(s, groups, slow, fast, block, channel, group)
                _sort(s, groups, slow, fast, block)


@inlined
def note_leak(s: Sparsity, block: int, error_power: Lanes, echo_power: Lanes) -> None:
    leak, now = load(s.leak, block), error_power / (echo_power + SILENCE)
    store(
        s.leak,
        block,
        clamp(if_greater(leak, now, smooth(leak, now, _LEAK_FALL), leak * _LEAK_RISE), _DEEPEST, 10),
    )


@kernel
def weigh(
    s: Sparsity, groups: Groups, slow: SubbandFilter, fast: SubbandFilter, block: int, gain: float
) -> None:
    """Measure one block's groups, and set their worth and their gains. `fast` adds to `gain` times `slow`."""
    start, count, own, whole = groups.starts[block], groups.counts[block], lanes(0.0), lanes(1e-24)
    for index in range(count):
        energy = group_energy(slow, start + index)
        own += energy
        energy *= gain * gain
        if index < groups_in(fast, groups, block):
            energy += _FAST_SHARE * group_energy(fast, fast.starts[block] + index)
        whole += energy
        store(groups.gains, start + index, energy)
    store(s.path_energy, block, own)
    scale, s.reach[block] = 1 / (WIDTH * whole * load(s.leak, block)), 0
    for slot in range(start, start + count):
        s.worth[slot] = total(load(groups.gains, slot) * scale)
        s.floors[slot] = _SOWN_RHO / _SOWN_WORTH * s.sown[groups.ages[slot] // GROUP]
        s.reach[block] = max(s.reach[block], groups.ages[slot] + GROUP)
        store(groups.gains, slot, sqrt(load(groups.gains, slot)))
    set_gains(groups, block, s.floors)
