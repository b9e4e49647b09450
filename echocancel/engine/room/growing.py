"""Carries a running call over to stages that have a longer history, or longer filters."""

from typing import Any

import numpy as np

from echocancel.engine.room.loop import Stages
from echocancel.engine.room.subtractor.long_tail import lengthen_filters, moved_slots
from echocancel.engine.stages.history import copy_history
from echocancel.filters.subband import GROUP


def carry_over(old: Stages, new: Stages) -> None:
    _copy_alike(old, new)
    if new.framing.history.capacity > old.framing.history.capacity:
        copy_history(old.framing.history, new.framing.history)
    if new.subtractor.tail == old.subtractor.tail:
        return
    lengthen_filters(old.subtractor, new.subtractor)
    new.aligner.analyse_again()
    before, after = old.known.snapshots, new.known.snapshots
    slots, taps = (moved_slots(before.starts, after.starts, each) for each in (1, GROUP))
    after.channels[:, slots], after.ages[:, slots] = before.channels, before.ages
    after.weights[:, taps] = before.weights
    shorter, longer = (
        each.filters.weights.reshape(-1, each.taps, *each.filters.weights.shape[1:])
        for each in (old.array.followers, new.array.followers)
    )
    longer[:, : shorter.shape[1]] = shorter


def _copy_alike(old: Any, new: Any) -> None:
    """Copy the arrays that have kept their shapes. Those named `starts` describe a layout, and stay."""
    if isinstance(new, tuple):
        names = getattr(new, "_fields", range(len(new)))
        for name, before, after in zip(names, old, new, strict=True):
            if name != "starts":
                _copy_alike(before, after)
    elif isinstance(new, np.ndarray) and new.flags.writeable and new.shape == old.shape:
        new[...] = old
