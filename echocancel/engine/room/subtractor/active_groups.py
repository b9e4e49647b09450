"""Decides which groups of taps have weights. An echo path is block-sparse, and empty groups cost nothing.

A group's contribution is the echo that it removes, over the residual echo that the filter leaves. A group
stays active while its contribution is worth having. Its neighbours are tried as well, so a cluster of groups
grows to the length that its room needs. A new cluster starts where a search has found an echo.

Each block of bins has a fixed number of slots for its groups. It keeps them strongest first, because the
shadow filter has room only for the first ones.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill
from echocancel._native.lanes import WIDTH, Lanes, lanes, load, sqrt, store, total, zeros
from echocancel.filters.subband import (
    GROUP,
    Groups,
    SubbandFilter,
    group_energy,
    groups_in,
    new_groups,
    new_subband_filter,
    set_gains,
)

_LEAST_CONTRIBUTION = 0.005  # A group that is expected to contribute this much is activated.
_JUST_ENOUGH = 1.01 * _LEAST_CONTRIBUTION
_HYSTERESIS = 0.7  # It is dropped below this fraction of that, so that it does not come and go.
# A group is expected to contribute these fractions of what the group before it, or after it, does.
_AFTER, _BEFORE = 0.7, 0.1
_DISPLACES = 2.0  # When all slots are taken, a group needs this many times the weakest one's contribution.
_REORDERS = 1.5  # Groups swap slots only above this ratio of contributions, so that weights seldom move.
_REQUEST_UPDATES = 40  # A requested group has 2 s of far-end sound to earn its place.
# Until then, the first group of a request is credited with this contribution, and each later one with less.
_REQUEST_CREDIT, _REQUEST_DECAY = 3.0, 0.7
_EVEN_CREDIT = 0.5  # for groups that are all asked for alike
# With the first credit, its proportionate gain is at least this much of the strongest group's.
_REQUEST_RHO = 0.17
_SHADOW_WEIGHT = 0.5  # The shadow filter's corrections count this much towards a group's norm.
# So many groups on each side of the strongest echo stay active, so that any block can start.
_KEPT_GROUPS = 1
_REFERENCE_BLOCK = 1  # The clusters of this block, 0.8 to 1.6 kHz, are tried in all the blocks above it.
# A cluster starts at a group that contributes _ONSET_RISE times what the last but one does, and at least
# this.
_ONSET_RISE, _ONSET_CONTRIBUTION = 8.0, 0.5


class FilterPair(NamedTuple):
    """The main and the shadow filter, which share one list of groups."""

    groups: Groups
    main: SubbandFilter
    shadow: SubbandFilter


class ActiveGroups(NamedTuple):
    slots: np.ndarray  # (blocks, channels, span): where each group is within its block's slots, or -1
    contributions: np.ndarray  # (slots,)
    floors: np.ndarray  # (slots,): for `set_gains`
    credits: np.ndarray  # (span,): the contribution that each requested group is credited with,
    credit_updates: np.ndarray  # (span,): and for how many more updates
    expected: np.ndarray  # (channels, span) scratch: each group's measured or expected contribution
    path_energy: np.ndarray  # (blocks, 16): |h|^2 of the main filter
    reach: np.ndarray  # (blocks,): the age of the oldest active tap


def new_filter_pair(main_capacities: np.ndarray, shadow_capacities: np.ndarray) -> FilterPair:
    """The capacities give the most groups for each block of bins."""
    return FilterPair(
        new_groups(main_capacities),
        new_subband_filter(main_capacities),
        new_subband_filter(shadow_capacities),
    )


def new_active_groups(capacities: np.ndarray, channels: int, span: int) -> ActiveGroups:
    """`span` is how many groups the window holds."""
    blocks, slots = len(capacities), int(capacities.sum())
    return ActiveGroups(
        slots=np.full((blocks, channels, span), -1, np.int16),
        contributions=zeros(slots),
        floors=zeros(slots),
        credits=zeros(span),
        credit_updates=np.zeros(span, np.int16),
        expected=zeros(channels, span),
        path_energy=zeros(blocks, WIDTH),
        reach=np.zeros(blocks, np.int32),
    )


@kernel
def request_groups(active: ActiveGroups, start: int, peak: int, count: int) -> None:
    """Ask for the groups from `start` to `count` beyond `peak`, where an echo has been heard."""
    credit = _REQUEST_CREDIT
    for group in range(max(start, 0), min(peak + count, len(active.credits))):
        credit = max(credit * (_REQUEST_DECAY if group > peak else 1.0), _JUST_ENOUGH)
        active.credits[group] = max(active.credits[group], credit)
        active.credit_updates[group] = _REQUEST_UPDATES


def request_evenly(active: ActiveGroups, start: int) -> None:
    """Ask for all groups from `start` on, which hold a long and flat reverberation."""
    active.credits[start:], active.credit_updates[start:] = _EVEN_CREDIT, _REQUEST_UPDATES


@inlined
def expire_requests(active: ActiveGroups) -> None:
    for group in range(len(active.credits)):
        if active.credit_updates[group]:
            active.credit_updates[group] -= 1
        else:
            active.credits[group] = 0.0


@inlined
def shift_requests(active: ActiveGroups, count: int) -> None:
    """Move the requests `count` groups earlier, or later if it is negative."""
    span = len(active.credits)
    for step in range(span):
        group = step if count > 0 else span - 1 - step
        source = min(max(group + count, 0), span - 1)
        active.credits[group] = active.credits[source] if source == group + count else 0.0
        active.credit_updates[group] = active.credit_updates[source]


@inlined
def _swap_weights(f: SubbandFilter, block: int, a: int, b: int) -> None:
    """Exchange two slots, a < b. A slot that has no room in `f` counts as zeros."""
    room = f.starts[block + 1] - f.starts[block]
    for member in range(GROUP if a < room else 0):
        here, there = GROUP * (f.starts[block] + a) + member, GROUP * (f.starts[block] + b) + member
        weight = load(f.weights, here)
        store(f.weights, here, load(f.weights, there) if b < room else lanes(0j))
        if b < room:
            store(f.weights, there, weight)


@kernel
def _swap(active: ActiveGroups, filters: FilterPair, block: int, a: int, b: int) -> None:
    groups = filters.groups
    _swap_weights(filters.main, block, a, b)
    _swap_weights(filters.shadow, block, a, b)
    i, j = groups.starts[block] + a, groups.starts[block] + b
    groups.ages[i], groups.ages[j] = groups.ages[j], groups.ages[i]
    groups.channels[i], groups.channels[j] = groups.channels[j], groups.channels[i]
    active.contributions[i], active.contributions[j] = active.contributions[j], active.contributions[i]
    active.slots[block, groups.channels[i], groups.ages[i] // GROUP] = a
    active.slots[block, groups.channels[j], groups.ages[j] // GROUP] = b


@kernel
def _drop(active: ActiveGroups, filters: FilterPair, block: int, index: int) -> None:
    """Free a slot. The later ones move up."""
    groups = filters.groups
    last = groups.counts[block] - 1
    for at in range(index, last):
        _swap(active, filters, block, at, at + 1)
    slot = groups.starts[block] + last
    active.slots[block, groups.channels[slot], groups.ages[slot] // GROUP] = -1
    groups.counts[block] = last


@kernel
def activate(active: ActiveGroups, filters: FilterPair, block: int, channel: int, group: int) -> None:
    """Give a group the block's next slot, with weights of zero. There must be a free one."""
    groups = filters.groups
    index = groups.counts[block]
    slot = groups.starts[block] + index
    groups.channels[slot], groups.ages[slot], active.contributions[slot] = channel, GROUP * group, 0.0
    groups.counts[block], active.slots[block, channel, group] = index + 1, index
    for f in filters.main, filters.shadow:
        for member in range(GROUP if index < groups_in(f, groups, block) else 0):
            store(f.weights, GROUP * (f.starts[block] + index) + member, lanes(0j))


@inlined
def drop_all(active: ActiveGroups, groups: Groups) -> None:
    fill(groups.counts, 0)
    fill(active.slots, -1)
    fill(active.credits, 0.0)


@inlined
def shift_groups(active: ActiveGroups, filters: FilterPair, block: int, count: int) -> None:
    """Move a block's groups `count` places earlier. Those that leave the window are dropped."""
    groups, span = filters.groups, active.slots.shape[2]
    start = groups.starts[block]
    for index in range(groups.counts[block] - 1, -1, -1):
        if not 0 <= groups.ages[start + index] // GROUP - count < span:
            _drop(active, filters, block, index)
    fill(active.slots[block], -1)
    for index in range(groups.counts[block]):
        groups.ages[start + index] -= GROUP * count
        active.slots[block, groups.channels[start + index], groups.ages[start + index] // GROUP] = index


@inlined
def _expected_at(active: ActiveGroups, groups: Groups, block: int, index: int) -> float:
    slot = groups.starts[block] + index
    return active.expected[groups.channels[slot], groups.ages[slot] // GROUP]


@inlined
def _expect_from_requests(active: ActiveGroups, strongest: int) -> None:
    channels, span = active.expected.shape
    for channel in range(channels):
        for group in range(span):
            kept = strongest >= 0 and abs(group - strongest) <= _KEPT_GROUPS
            active.expected[channel, group] = max(active.credits[group], _JUST_ENOUGH * kept)


@inlined
def _expect_from_neighbours(active: ActiveGroups, groups: Groups, slot: int) -> None:
    """The groups on either side of an active one probably hold some of its echo."""
    expected, group = active.expected[groups.channels[slot]], groups.ages[slot] // GROUP
    before, after, own = max(group - 1, 0), min(group + 1, len(expected) - 1), active.contributions[slot]
    expected[before] = max(expected[before], _BEFORE * own)
    expected[after] = max(expected[after], _AFTER * own)


@inlined
def _expect_from_reference(active: ActiveGroups, groups: Groups, strongest: int) -> None:
    """Try the groups at which clusters start in the reference block.

    The searches hear only up to 3.2 kHz. Once the low bins cancel a second echo, nothing else would tell the
    higher bins that it is there.
    """
    start = groups.starts[_REFERENCE_BLOCK]
    for slot in range(start, start + groups.counts[_REFERENCE_BLOCK]):
        channel, group = groups.channels[slot], groups.ages[slot] // GROUP
        earlier = active.slots[_REFERENCE_BLOCK, channel, max(group - 2, 0)]
        before = active.contributions[start + earlier] if earlier >= 0 else 0.0
        starts_cluster = active.contributions[slot] > max(_ONSET_RISE * before, _ONSET_CONTRIBUTION)
        if starts_cluster and abs(group - strongest) > _KEPT_GROUPS:
            active.expected[channel, group] = max(active.expected[channel, group], _ONSET_CONTRIBUTION)


@inlined
def _appraise(active: ActiveGroups, groups: Groups, block: int, strongest: int) -> None:
    """Fill `active.expected` with what each group of a block contributes, or may contribute."""
    _expect_from_requests(active, strongest)
    for slot in range(groups.starts[block], groups.starts[block] + groups.counts[block]):
        at = groups.channels[slot], groups.ages[slot] // GROUP
        active.expected[at] = max(active.expected[at], active.contributions[slot])
        _expect_from_neighbours(active, groups, slot)
    if block > _REFERENCE_BLOCK and strongest >= 0:
        _expect_from_reference(active, groups, strongest)


@inlined
def _sort(active: ActiveGroups, filters: FilterPair, block: int) -> None:
    groups = filters.groups
    for index in range(1, groups.counts[block]):
        at = index
        while at and _expected_at(active, groups, block, at) > _REORDERS * _expected_at(
            active, groups, block, at - 1
        ):
            _swap(active, filters, block, at - 1, at)
            at -= 1


@kernel
def regroup(active: ActiveGroups, filters: FilterPair, block: int, strongest: int) -> None:
    """Drop and activate groups in one block. `strongest` is the group of the strongest echo, or -1."""
    groups = filters.groups
    _appraise(active, groups, block, strongest)
    _sort(active, filters, block)
    for index in range(groups.counts[block] - 1, -1, -1):
        if _expected_at(active, groups, block, index) < _HYSTERESIS * _LEAST_CONTRIBUTION:
            _drop(active, filters, block, index)
    room = groups.starts[block + 1] - groups.starts[block]
    for group in range(active.expected.shape[1]):
        for channel in range(len(active.expected)):
            expected = active.expected[channel, group]
            if expected < _LEAST_CONTRIBUTION or active.slots[block, channel, group] >= 0:
                continue
            full = groups.counts[block] == room
            if full and expected > _DISPLACES * _expected_at(active, groups, block, room - 1):
                _drop(active, filters, block, room - 1)
            if groups.counts[block] < room:
                activate(active, filters, block, channel, group)
                _sort(active, filters, block)


@kernel
def measure_groups(
    active: ActiveGroups, filters: FilterPair, block: int, gain: float, inverse_erle: Lanes
) -> None:
    """Measure one block's groups, and set their contributions and their proportionate gains.

    The path is `gain` times the main filter, plus the shadow filter.
    """
    groups, main, shadow = filters.groups, filters.main, filters.shadow
    start, count, own, whole = groups.starts[block], groups.counts[block], lanes(0.0), lanes(1e-24)
    for index in range(count):
        energy = group_energy(main, start + index)
        own += energy
        energy *= gain * gain
        if index < groups_in(shadow, groups, block):
            energy += _SHADOW_WEIGHT * group_energy(shadow, shadow.starts[block] + index)
        whole += energy
        store(groups.gains, start + index, energy)
    store(active.path_energy, block, own)
    scale, active.reach[block] = 1 / (WIDTH * whole * inverse_erle), 0
    for slot in range(start, start + count):
        active.contributions[slot] = total(load(groups.gains, slot) * scale)
        active.floors[slot] = _REQUEST_RHO / _REQUEST_CREDIT * active.credits[groups.ages[slot] // GROUP]
        active.reach[block] = max(active.reach[block], groups.ages[slot] + GROUP)
        store(groups.gains, slot, sqrt(load(groups.gains, slot)))
    set_gains(groups, block, active.floors)
