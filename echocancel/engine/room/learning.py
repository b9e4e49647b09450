"""What the room profile has learned, as the plain arrays of a saved state, and back."""

import numpy as np

from echocancel._native.lanes import WIDTH, pack, unpack_complex
from echocancel.engine.room.aligning.drift import MAX_DRIFT
from echocancel.engine.room.loop import Stages
from echocancel.engine.stages.filter_bank import bin_count
from echocancel.engine.state_file import LOUDEST_PATH, Learned
from echocancel.filters.subband import GROUP

_NOT_FOUND = -1.0  # as a saved delay
_LOUDEST_LEVEL = 1e7  # a power: all of the loudest audio, from eight channels, in one bin


def dense_weights(s: Stages, gain: float) -> np.ndarray:
    """The slow filter times `gain`, as (bins, channels, taps) over the whole window."""
    groups, weights = s.subtractor.groups, s.subtractor.slow.weights
    blocks, channels, span = s.subtractor.sparsity.slots.shape
    dense = np.zeros((blocks, channels, span, GROUP, 2, WIDTH), np.float32)
    for block, (start, count) in enumerate(zip(groups.starts, groups.counts, strict=False)):
        used = slice(start, start + count)
        dense[block, groups.channels[used], groups.ages[used] // GROUP] = weights.reshape(
            -1, GROUP, 2, WIDTH
        )[used]
    unpacked = unpack_complex(gain * dense.reshape(blocks, channels, -1, 2, WIDTH))
    return unpacked[: bin_count(s.framing.bank)].astype(np.complex64)


def learned(s: Stages) -> Learned:
    bins, levels, echo = bin_count(s.framing.bank), s.subtractor.levels, s.locator.now[0]
    gain = float(s.subtractor.gain.now[0]["usual"])  # a room that is muted just now is still worth knowing
    return {
        "weights": dense_weights(s, gain),
        "certainty": s.subtractor.slow.certainty.ravel()[:bins] / np.float32(max(gain * gain, 1e-2)),
        "leak": s.subtractor.sparsity.leak.ravel()[:bins].copy(),
        "far_level": levels.far.ravel()[:bins].copy(),
        "mic_level": levels.mic.ravel()[:bins].copy(),
        "prior": levels.prior.ravel()[:bins].copy(),
        "far_peak": np.array(levels.now[0]["far_peak"]),
        "offset_samples": np.array(s.locator.window.now[0]["offset"]),
        "delay_samples": np.array(
            max(echo["delay"], 0) if echo["found"] and not echo["late"] else _NOT_FOUND
        ),
        "drift": np.array(s.locator.drift.now[0]["reported"]),
    }


def restore(s: Stages, saved: Learned) -> None:
    """Start fresh stages from `saved`. Raise ValueError if no room could have taught it."""
    _check(s, saved)
    loc, levels, found = s.locator, s.subtractor.levels, saved["delay_samples"] >= 0
    _restore_groups(s, pack(saved["weights"]))
    s.subtractor.slow.certainty[:] = s.subtractor.fast.certainty[:] = pack(saved["certainty"])
    s.subtractor.sparsity.leak[:] = pack(saved["leak"]).clip(1e-4, 10)
    levels.far[:], levels.mic[:], levels.prior[:] = (
        pack(saved[name]) for name in ("far_level", "mic_level", "prior")
    )
    levels.now["far_peak"], levels.now["far_level"], levels.now["mic_level"] = (
        saved["far_peak"],
        levels.far.mean(),
        levels.mic.mean(),
    )
    loc.window.now["offset"] = saved["offset_samples"]
    loc.now["delay"], loc.now["found"] = max(float(saved["delay_samples"]), 0), found
    loc.drift.now["rate"] = loc.drift.now["reported"] = saved["drift"]
    if found:
        tap = round(float(saved["delay_samples"] - saved["offset_samples"]) / loc.window.hop)
        s.subtractor.now["strongest"] = min(max(tap, 0), loc.window.taps - 1)
        s.subtractor.gain.now["proven"] = loc.now["unsaved"] = bool(saved["weights"].any())


def _check(s: Stages, saved: Learned) -> None:
    window, levels = s.locator.window, [saved[name] for name in ("far_level", "mic_level", "far_peak")]
    if any((power < 0).any() for power in (*levels, saved["certainty"], saved["prior"], saved["leak"])):
        raise ValueError("a level is negative")
    if max(level.max() for level in levels) > _LOUDEST_LEVEL or np.abs(saved["weights"]).max() > LOUDEST_PATH:
        raise ValueError("its levels or its echo are louder than any room's")
    if (
        not -window.hop <= saved["offset_samples"] <= window.max_offset
        or saved["delay_samples"] > window.max_offset
    ):
        raise ValueError("the delay is out of range")
    if abs(saved["drift"]) > MAX_DRIFT:
        raise ValueError("the drift is out of range")


def _restore_groups(s: Stages, weights: np.ndarray) -> None:
    """Give each block's slots to its strongest groups. `weights` is (blocks, channels, taps, 2, 16)."""
    groups, slots = s.subtractor.groups, s.subtractor.sparsity.slots
    for block, dense in enumerate(weights.reshape(len(slots), -1, GROUP, 2, WIDTH)):
        start, stop = groups.starts[block : block + 2]
        energies = np.square(dense, dtype=float).sum(axis=(1, 2, 3))
        chosen = np.argsort(-energies, kind="stable")[: min(stop - start, np.count_nonzero(energies))]
        channels, places = np.divmod(chosen, slots.shape[2])
        used, groups.counts[block] = slice(start, start + len(chosen)), len(chosen)
        groups.channels[used], groups.ages[used] = channels, GROUP * places
        slots[block, channels, places] = np.arange(len(chosen))
        s.subtractor.slow.weights.reshape(-1, GROUP, 2, WIDTH)[used] = dense[chosen]
