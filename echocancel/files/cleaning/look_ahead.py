"""Holds a pass's last seconds back, so that a new echo can be cleaned again once its path is known."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from echocancel.engine.hindsight.second_pass import clean_again
from echocancel.files.blocks import STEPS_PER_SECOND, Block

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller, Stats

# Of far-end sound with a converged filter. More would learn the room as it is later, after it may have moved.
_LEARNING_SECONDS = 2
_PATIENCE_SECONDS = 8  # after which whatever has been learned must do
_SETTLING_SECONDS = 1.5  # after it has converged, from when the first canceller does as well as a second
_SEARCH_SECONDS = 4  # that are kept from before a path is found. A search in double talk can take so long.
_JUMP_MS = 20  # a smaller step in the delay may be only another reflection becoming the strongest


class LookAhead:
    """Times count frames of the microphone."""

    def __init__(self, canceller: "EchoCanceller") -> None:
        self._canceller, self._rate, self._last = canceller, canceller.sample_rate, canceller.stats
        self._held = deque[Block]()
        self._found: int | None = None  # when a path was found, until its stretch has been cleaned again
        self._unconverged = self._mended = self._learned_steps = 0  # The first two are the last such times.

    def mended(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Yield the blocks that the canceller makes, each up to 16 s later and with its output mended."""
        held = self._held
        for block in blocks:
            held.append(block)
            for step, now in enumerate(block.stats):
                self._note(now, block.start + step * block.step)
            if self._found is not None and (
                self._learned_steps >= _LEARNING_SECONDS * STEPS_PER_SECOND
                or block.end - self._found >= _PATIENCE_SECONDS * self._rate
            ):
                self._go_back(self._found)
            kept_seconds = _SEARCH_SECONDS + max(self._last.delay_ms or 0, 0) / 1000
            while (
                held[0].end <= (block.end if self._found is None else self._found) - kept_seconds * self._rate
            ):
                yield held.popleft()
        if self._found is not None:
            self._go_back(self._found)
        yield from held

    def _note(self, now: "Stats", time: int) -> None:
        is_new = _is_new_path(self._last, now)
        if is_new and self._found is None:
            self._found, self._learned_steps = time, 0
        if is_new or not now.converged:
            self._unconverged = time
        self._last = now
        self._learned_steps += now.converged and now.far_active

    def _go_back(self, found: int) -> None:
        self._found, held = None, self._held
        if self._last.status != "cancelling":
            return
        far, mic, out = (
            np.concatenate([getattr(block, name) for block in held]) for name in ("far", "mic", "out")
        )
        start = held[0].start
        earliest = self._mended - start if start or self._mended else None
        latest = min(self._unconverged + round(_SETTLING_SECONDS * self._rate), held[-1].end)
        if clean_again(self._canceller, far, mic, out, found - start, earliest, latest - start):
            self._mended = latest
            for block in held:
                block.out[:] = out[block.start - start : block.end - start]


def _is_new_path(before: "Stats", now: "Stats") -> bool:
    if now.delay_ms is None or now.status != "cancelling":
        return False
    moved = before.status != "cancelling" or abs(now.delay_ms - (before.delay_ms or 0)) > _JUMP_MS
    return moved or (now.converged and not before.converged)
