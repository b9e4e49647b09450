"""What the stages that find the echo may do to the filters: move, doubt, extend or clear them."""

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill, peak_of
from echocancel._native.lanes import Lanes, lanes, load, power, store, total
from echocancel.engine.room.subtracting.sparsity import drop, sow, weigh
from echocancel.engine.room.subtracting.subtractor import Subtractor, forget_corrections, renew, scale_weights
from echocancel.engine.stages.delay_search import refined_peak
from echocancel.filters.subband import GROUP, hold


@kernel
def doubt(s: Subtractor, share: float) -> None:
    """Keep only a `share` of the filters' certainty. With none, they learn as quickly as at the start."""
    for f in s.slow, s.fast:
        for block in range(len(f.certainty)):
            store(f.certainty, block, share * load(f.certainty, block))


@kernel
def renew_all(s: Subtractor) -> None:
    for block in range(len(s.error)):
        renew(s, block)
        s.levels.silent_hops[block] = 0


@kernel
def expect_echo(s: Subtractor, onset: int, peak: int) -> None:
    """Make room for an echo that starts at one tap, and is strongest at another."""
    sow(s.sparsity, onset // GROUP, peak // GROUP, s.tail - (peak // GROUP - onset // GROUP))
    renew_all(s)


@kernel
def start_filters(s: Subtractor) -> None:
    """Measure a saved path. With none, cover the shortest delays: most echoes need not wait for a search."""
    for block in range(len(s.error)):
        weigh(s.sparsity, s.groups, s.slow, s.fast, block, 1.0)
    if not s.gain.now[0].proven:
        sow(s.sparsity, 0, s.tail // 2, s.tail - s.tail // 2)
        renew_all(s)


@inlined
def has_weights_at(s: Subtractor, tap: int) -> bool:
    """Whether the filters cover a tap, in the bins where speech is strongest."""
    inside = 0 <= tap < GROUP * s.sparsity.slots.shape[2]
    return inside and s.sparsity.slots[0, 0, tap // GROUP] >= 0 and s.sparsity.slots[1, 0, tap // GROUP] >= 0


@inlined
def weight_at(s: Subtractor, block: int, channel: int, tap: int) -> Lanes:
    inside = 0 <= tap < GROUP * s.sparsity.slots.shape[2]
    index = s.sparsity.slots[block, channel, tap // GROUP] if inside else -1
    return (
        load(s.slow.weights, GROUP * (s.slow.starts[block] + index) + tap % GROUP)
        if index >= 0
        else lanes(0j)
    )


@kernel
def clear(s: Subtractor) -> None:
    """Forget the path."""
    path = s.gain.now[0]
    path.gain = path.usual = 1.0
    path.proven, path.support, path.evidence, s.now[0].strongest = False, 0.0, 0.0, -1
    fill(s.groups.counts, 0)
    fill(s.sparsity.slots, -1)
    fill(s.sparsity.sown, 0.0)
    fill(s.sparsity.leak, 1.0)
    fill(s.slow.pending, 0.0)
    forget_corrections(s)
    doubt(s, 0.0)


@inlined
def _shift_groups(s: Subtractor, block: int, count: int) -> None:
    groups, span = s.groups, s.sparsity.slots.shape[2]
    start = groups.starts[block]
    for index in range(groups.counts[block] - 1, -1, -1):
        if not 0 <= groups.ages[start + index] // GROUP - count < span:
            drop(s.sparsity, groups, s.slow, s.fast, block, index)
    fill(s.sparsity.slots[block], -1)
    for index in range(groups.counts[block]):
        groups.ages[start + index] -= GROUP * count
        s.sparsity.slots[block, groups.channels[start + index], groups.ages[start + index] // GROUP] = index


@inlined
def _shift_within_groups(s: Subtractor, block: int, count: int) -> None:
    """Move the weights one tap earlier, or one later. Those that leave their cluster are lost."""
    channels, span = s.sparsity.wanted.shape
    for channel in range(channels):
        for step in range(GROUP * span):
            tap = step if count > 0 else GROUP * span - 1 - step
            index = s.sparsity.slots[block, channel, tap // GROUP]
            if index >= 0:
                weight = weight_at(s, block, channel, tap + count)
                store(s.slow.weights, GROUP * (s.slow.starts[block] + index) + tap % GROUP, weight)


@kernel
def shift_taps(s: Subtractor, count: int) -> None:
    """Move the weights `count` taps earlier (later if negative), to match a window that has moved."""
    whole, sparsity, span = (count + 1) // GROUP, s.sparsity, len(s.sparsity.sown)
    for block in range(len(s.error)):
        if count != GROUP * whole:
            _shift_within_groups(s, block, count - GROUP * whole)
        _shift_groups(s, block, whole)
        hold(s.slow, block)
    for step in range(span):
        group = step if whole > 0 else span - 1 - step
        source = min(max(group + whole, 0), span - 1)
        sparsity.sown[group] = sparsity.sown[source] if source == group + whole else 0.0
        sparsity.sown_visits[group] = sparsity.sown_visits[source]
    if s.now[0].strongest >= 0:
        s.now[0].strongest = min(max(s.now[0].strongest - count, 0), GROUP * span - 1)
    forget_corrections(s)
    renew_all(s)


@kernel
def absorb_gain(s: Subtractor) -> None:
    """Make the path's gain 1, and scale the weights instead."""
    path = s.gain.now[0]
    for block in range(len(s.error)):
        scale_weights(s.slow, block, lanes(path.gain))
        store(s.slow.certainty, block, load(s.slow.certainty, block) / (path.gain * path.gain))
        store(s.slow.error_power, block, load(s.slow.error_power, block) * (path.gain * path.gain))
        store(s.slow.last_error, block, load(s.slow.last_error, block) * path.gain)
        store(s.sparsity.path_energy, block, load(s.sparsity.path_energy, block) * (path.gain * path.gain))
    path.gain = path.usual = 1.0


@kernel
def strongest_echo(s: Subtractor, profile: np.ndarray) -> float:
    """Return the tap, with its fraction, at which the slow filter has most energy. `profile` is scratch."""
    fill(profile, 0.0)
    for block in range(4):
        scale = 1 / (load(s.sparsity.path_energy, block) * (1 + 10 * load(s.sparsity.leak, block)) + 1e-24)
        for slot in range(s.groups.starts[block], s.groups.starts[block] + min(s.groups.counts[block], 6)):
            for member in range(GROUP):
                profile[s.groups.ages[slot] + member] += total(
                    scale * power(load(s.slow.weights, GROUP * slot + member))
                )
    return refined_peak(profile, peak_of(profile, 0, len(profile)))
