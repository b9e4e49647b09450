"""What the echo path's control may do with the filters: find, cover, shift or forget a path."""

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill, peak_of
from echocancel._native.lanes import (
    Lanes,
    lanes,
    load,
    power,
    store,
    total,
)
from echocancel.engine.room.subtractor.active_groups import (
    drop_all,
    request_groups,
    shift_groups,
    shift_requests,
)
from echocancel.engine.room.subtractor.path_gain import (
    normalise_gain,
    open_gate,
    reset_gain,
)
from echocancel.engine.room.subtractor.subtractor import (
    Subtractor,
    measure_block,
    regroup_block,
    scale_weights,
    strongest_tap,
)
from echocancel.engine.stages.delay_search import refined_peak
from echocancel.filters.subband import (
    GROUP,
    skip_update,
)

# The strongest tap is looked for in the blocks up to 3.2 kHz, and in each one's strongest groups. A bin that
# is poorly cancelled has noisy weights, and counts half at an inverse ERLE of 1 / _PROFILE_PENALTY.
_PROFILE_BLOCKS, _PROFILE_GROUPS, _PROFILE_PENALTY = 4, 6, 10
_SPEECH_BLOCKS = 2  # Speech is strongest in the blocks up to 1.6 kHz.


@inlined
def is_empty(sub: Subtractor) -> bool:
    """Whether the filters have no groups, as after `clear_path`."""
    return not sub.filters.groups.counts[0]


@inlined
def _slot_of(sub: Subtractor, block: int, channel: int, tap: int) -> int:
    inside = 0 <= tap < len(sub.tap_energies)
    return sub.active.slots[block, channel, tap // GROUP] if inside else -1


@inlined
def has_weights_at(sub: Subtractor, tap: int) -> bool:
    """Whether the filters cover a tap, in the bins where speech is strongest."""
    covered = True
    for block in range(_SPEECH_BLOCKS):
        covered &= _slot_of(sub, block, 0, tap) >= 0
    return covered


@inlined
def weight_at(sub: Subtractor, block: int, channel: int, tap: int) -> Lanes:
    """Return the main filter's weights at any tap. They are zero where it has no group."""
    main, index = sub.filters.main, _slot_of(sub, block, channel, tap)
    return load(main.weights, GROUP * (main.starts[block] + index) + tap % GROUP) if index >= 0 else lanes(0j)


@kernel
def find_strongest_tap(sub: Subtractor) -> float:
    """Return the tap, with its fraction, at which the main filter has most energy."""
    groups, energies = sub.filters.groups, sub.tap_energies
    fill(energies, 0.0)
    for block in range(_PROFILE_BLOCKS):
        penalty = 1 + _PROFILE_PENALTY * load(sub.inverse_erle, block)
        scale, start = 1 / (load(sub.active.path_energy, block) * penalty + 1e-24), groups.starts[block]
        for slot in range(start, start + min(groups.counts[block], _PROFILE_GROUPS)):
            for member in range(GROUP):
                weight = load(sub.filters.main.weights, GROUP * slot + member)
                energies[groups.ages[slot] + member] += total(scale * power(weight))
    return refined_peak(energies, peak_of(energies, 0, len(energies)))


@inlined
def set_strongest_tap(sub: Subtractor, tap: int) -> None:
    sub.now[0].strongest_tap = min(max(tap, 0), len(sub.tap_energies) - 1)


@inlined
def resume_learning(sub: Subtractor) -> None:
    """A search has heard the echo, so the main filter must not wait for it."""
    open_gate(sub.gain)


@kernel
def raise_covariance(sub: Subtractor, kept: float) -> None:
    """Keep only a fraction of both filters' precision. With none, they learn as quickly as at the start."""
    sub.changes[0].precision *= kept
    for f in sub.filters.main, sub.filters.shadow:
        for block in range(len(f.precision)):
            store(f.precision, block, kept * load(f.precision, block))


@kernel
def regroup_all(sub: Subtractor) -> None:
    """Choose every block's groups again, after a change that may also have put sound into the window."""
    for block in range(len(sub.error)):
        regroup_block(sub, block)
        sub.silent_hops[block] = 0


@kernel
def cover_echo(sub: Subtractor, onset: int, peak: int) -> None:
    """Activate groups for an echo that starts at one tap, and is strongest at another."""
    request_groups(sub.active, onset // GROUP, peak // GROUP, sub.tail - (peak // GROUP - onset // GROUP))
    regroup_all(sub)


@kernel
def start_filters(sub: Subtractor, restored: bool) -> None:
    """Measure any saved weights. Without them, cover the shortest delays: most echoes then need no search."""
    for block in range(len(sub.error)):
        measure_block(sub, block, 1.0)
    if not restored:
        cover_echo(sub, 0, GROUP * (sub.tail // 2))


@kernel
def _reset_shadow(sub: Subtractor) -> None:
    shadow = sub.filters.shadow
    fill(shadow.weights, 0.0)
    fill(shadow.echo, 0.0)
    for block in range(len(sub.error)):
        skip_update(shadow, block)
        store(sub.filters.main.last_error, block, lanes(0j))


@kernel
def clear_path(sub: Subtractor) -> None:
    """Forget the path."""
    sub.now[0].strongest_tap, sub.changes[0].scale = -1, 0.0
    reset_gain(sub.gain)
    drop_all(sub.active, sub.filters.groups)
    fill(sub.inverse_erle, 1.0)
    fill(sub.filters.main.pending, 0.0)
    _reset_shadow(sub)
    raise_covariance(sub, 0.0)


@inlined
def _shift_within_groups(sub: Subtractor, block: int, count: int) -> None:
    """Move the weights one tap earlier, or one later. Those that leave their cluster are lost."""
    main, taps = sub.filters.main, len(sub.tap_energies)
    for channel in range(sub.active.slots.shape[1]):
        for step in range(taps):
            tap = step if count > 0 else taps - 1 - step
            index = _slot_of(sub, block, channel, tap)
            if index >= 0:
                weight = weight_at(sub, block, channel, tap + count)
                store(main.weights, GROUP * (main.starts[block] + index) + tap % GROUP, weight)


@kernel
def shift_taps(sub: Subtractor, count: int) -> None:
    """Move the weights `count` taps earlier, or later if it is negative, to match a window that has moved."""
    if not count:
        return
    sub.changes[0].shift += count
    whole_groups = (count + 1) // GROUP
    for block in range(len(sub.error)):
        if count != GROUP * whole_groups:
            _shift_within_groups(sub, block, count - GROUP * whole_groups)
        shift_groups(sub.active, sub.filters, block, whole_groups)
        skip_update(sub.filters.main, block)
    shift_requests(sub.active, whole_groups)
    if strongest_tap(sub) >= 0:
        set_strongest_tap(sub, strongest_tap(sub) - count)
    _reset_shadow(sub)
    regroup_all(sub)


@kernel
def absorb_gain(sub: Subtractor) -> None:
    """Make the path gain 1, and scale the weights instead."""
    main, gain = sub.filters.main, sub.gain.now[0].gain
    for block in range(len(sub.error)):
        scale_weights(main, block, lanes(gain))
        store(main.precision, block, load(main.precision, block) / (gain * gain))
        store(main.error_power, block, load(main.error_power, block) * (gain * gain))
        store(main.last_error, block, load(main.last_error, block) * gain)
        store(sub.active.path_energy, block, load(sub.active.path_energy, block) * (gain * gain))
    sub.changes[0].scale *= gain
    sub.changes[0].precision /= gain * gain
    normalise_gain(sub.gain)
