"""Copies of the main filter: compact ones that are kept within a call, and plain arrays for a saved state.

Both hold the weights at their usual path gain, because a room that is muted just now is still worth knowing.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lanes import (
    WIDTH,
    from_parts,
    imag,
    lanes,
    load,
    load_packed,
    pack,
    real,
    store,
    store_packed,
    unpack_complex,
    zeros,
)
from echocancel.engine.room.subtractor import erle
from echocancel.engine.room.subtractor.active_groups import activate
from echocancel.engine.room.subtractor.operations import clear_path, cover_echo, set_strongest_tap
from echocancel.engine.room.subtractor.subtractor import Subtractor, measure_block, strongest_tap
from echocancel.engine.state_file import Learned
from echocancel.filters.subband import GROUP, group_energy

# A snapshot keeps all of the blocks up to 1.6 kHz, where most of the echo is, and this much of the others.
_WHOLE_BLOCKS, _KEPT_FRACTION = 2, 0.4
# The weakest groups must be learned again, so their energy adds this many times itself to the covariance.
_LEFT_OUT_DOUBT = 6.0


class Snapshots(NamedTuple):
    starts: np.ndarray  # (blocks + 1,): as in `Groups`
    counts: np.ndarray  # (snapshots, blocks)
    channels: np.ndarray  # (snapshots, slots)
    ages: np.ndarray
    weights: np.ndarray  # (snapshots, slots * GROUP, 16) packed
    precision: np.ndarray  # (snapshots, blocks, 16) packed, with the inverse ERLE as its imaginary part
    strongest_taps: np.ndarray  # (snapshots,)


def new_snapshots(sub: Subtractor, count: int) -> Snapshots:
    room = np.diff(sub.filters.groups.starts)
    room[_WHOLE_BLOCKS:] = np.ceil(_KEPT_FRACTION * room[_WHOLE_BLOCKS:])
    slots = int(room.sum())
    return Snapshots(
        starts=np.r_[0, np.cumsum(room)].astype(np.int32),
        counts=np.zeros((count, len(room)), np.int32),
        channels=np.zeros((count, slots), np.int16),
        ages=np.zeros((count, slots), np.int16),
        weights=zeros(count, GROUP * slots, WIDTH, dtype=np.uint32),
        precision=zeros(count, len(room), WIDTH, dtype=np.uint32),
        strongest_taps=np.zeros(count, np.int64),
    )


@kernel
def take_snapshot(kept: Snapshots, which: int, sub: Subtractor) -> None:
    groups, main, gain = sub.filters.groups, sub.filters.main, sub.gain.now[0].usual
    kept.strongest_taps[which] = strongest_tap(sub)
    for block in range(len(sub.error)):
        kept.counts[which, block] = min(groups.counts[block], kept.starts[block + 1] - kept.starts[block])
        for index in range(kept.counts[which, block]):
            here, there = kept.starts[block] + index, groups.starts[block] + index
            kept.channels[which, here], kept.ages[which, here] = groups.channels[there], groups.ages[there]
            for member in range(GROUP):
                weight = gain * load(main.weights, GROUP * there + member)
                store_packed(kept.weights, (which, GROUP * here + member), weight)
        left_out = lanes(0.0)
        for index in range(kept.counts[which, block], groups.counts[block]):
            left_out += group_energy(main, groups.starts[block] + index)
        precision = load(main.precision, block)
        precision /= gain * gain * (1 + _LEFT_OUT_DOUBT * left_out * precision)
        store_packed(kept.precision, (which, block), from_parts(precision, load(sub.inverse_erle, block)))


@kernel
def restore_snapshot(kept: Snapshots, which: int, sub: Subtractor) -> None:
    groups, main = sub.filters.groups, sub.filters.main
    clear_path(sub)
    for block in range(len(sub.error)):
        for index in range(kept.counts[which, block]):
            here, there = kept.starts[block] + index, groups.starts[block] + index
            activate(
                sub.active, sub.filters, block, kept.channels[which, here], kept.ages[which, here] // GROUP
            )
            for member in range(GROUP):
                weight = load_packed(kept.weights, (which, GROUP * here + member))
                store(main.weights, GROUP * there + member, weight)
        store(main.precision, block, real(load_packed(kept.precision, (which, block))))
        store(sub.inverse_erle, block, imag(load_packed(kept.precision, (which, block))))
        measure_block(sub, block, 1.0)
    set_strongest_tap(sub, kept.strongest_taps[which])
    cover_echo(sub, kept.strongest_taps[which], kept.strongest_taps[which])


def dense_weights(sub: Subtractor, bins: int) -> np.ndarray:
    """Return the main filter as (bins, channels, taps) over the whole window."""
    groups, weights = sub.filters.groups, sub.filters.main.weights.reshape(-1, GROUP, 2, WIDTH)
    blocks, channels, span = sub.active.slots.shape
    dense = np.zeros((blocks, channels, span, GROUP, 2, WIDTH), np.float32)
    for block, (start, count) in enumerate(zip(groups.starts, groups.counts, strict=False)):
        used = slice(start, start + count)
        dense[block, groups.channels[used], groups.ages[used] // GROUP] = weights[used]
    unpacked = unpack_complex(sub.usual_gain * dense.reshape(blocks, channels, -1, 2, WIDTH))
    return unpacked[:bins].astype(np.complex64)


def export_arrays(sub: Subtractor, bins: int) -> Learned:
    """Return the subtractor's part of a saved state. The file format fixes the names."""
    return {
        "weights": dense_weights(sub, bins),
        "certainty": sub.filters.main.precision.ravel()[:bins] / np.float32(max(sub.usual_gain**2, 1e-2)),
        "leak": sub.inverse_erle.ravel()[:bins].copy(),
        "far_level": sub.prior.far_level.ravel()[:bins].copy(),
        "mic_level": sub.prior.mic_level.ravel()[:bins].copy(),
        "prior": sub.prior.path_energy.ravel()[:bins].copy(),
    }


def import_arrays(sub: Subtractor, saved: Learned, tap: int | None) -> None:
    """Start a new subtractor from a saved state, whose strongest echo is at `tap` if it had one."""
    prior = sub.prior
    _import_weights(sub, pack(saved["weights"]))
    sub.filters.main.precision[:] = sub.filters.shadow.precision[:] = pack(saved["certainty"])
    sub.inverse_erle[:] = pack(saved["leak"]).clip(erle.LEAST, erle.MOST)
    prior.far_level[:], prior.mic_level[:] = pack(saved["far_level"]), pack(saved["mic_level"])
    prior.path_energy[:] = pack(saved["prior"])
    prior.now["far_mean"], prior.now["mic_mean"] = prior.far_level.mean(), prior.mic_level.mean()
    if tap is not None:
        sub.now["strongest_tap"] = min(max(tap, 0), len(sub.tap_energies) - 1)


def _import_weights(sub: Subtractor, weights: np.ndarray) -> None:
    """Give each block's slots to its strongest groups. `weights` is (blocks, channels, taps, 2, 16)."""
    groups, slots = sub.filters.groups, sub.active.slots
    for block, dense in enumerate(weights.reshape(len(slots), -1, GROUP, 2, WIDTH)):
        start, stop = groups.starts[block : block + 2]
        energies = np.square(dense, dtype=float).sum(axis=(1, 2, 3))
        chosen = np.argsort(-energies, kind="stable")[: min(stop - start, np.count_nonzero(energies))]
        channels, places = np.divmod(chosen, slots.shape[2])
        used, groups.counts[block] = slice(start, start + len(chosen)), len(chosen)
        groups.channels[used], groups.ages[used] = channels, GROUP * places
        slots[block, channels, places] = np.arange(len(chosen))
        sub.filters.main.weights.reshape(-1, GROUP, 2, WIDTH)[used] = dense[chosen]
