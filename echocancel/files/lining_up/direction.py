"""Whether a sound that two ends share goes both ways, as between the microphones of people at one table.

Each then has the other's voice within milliseconds, at what looks like one delay. What tells the two voices
apart is the ratio of the ends' levels, so the waveforms are compared for each range of that ratio.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from echocancel.engine.reach.causality import SEGMENT, Likeness, compare

_PART = 4 * SEGMENT
_RANGE_DB = 6
_ENOUGH_PARTS = 3  # for each range
_LEAST_SECONDS = 1.0
_APART_DB = 18  # between the two voices' ratios. Each microphone has the other voice 9 dB down or more.
_SAME_DELAY_MS = 40.0  # The engine tells a voice that returns later than this from an echo.
_RECENT_DELAYS = 4


class Direction(NamedTuple):
    both_ways: bool = False  # Each end is proven to hold the other's sound, at one delay.
    one_way: bool = False  # The microphone is proven to hold the far end's, and nothing hints at the reverse.


class _AtOneDelay:
    def __init__(self, delay_ms: float) -> None:
        self.delay_ms = delay_ms
        self.likenesses, self.parts = defaultdict[int, Likeness](Likeness), defaultdict[int, int](int)

    def ranges(self, sign: int) -> list[int]:
        """Those in which the smear surely has this sign. With 0, all that show a likeness."""
        shown = ((ratio, each) for ratio, each in self.likenesses.items() if each.seconds >= _LEAST_SECONDS)
        return [
            _RANGE_DB * ratio
            for ratio, each in shown
            if not sign or (each.has_room and sign * each.smear > 0)
        ]


class Directions:
    def __init__(self) -> None:
        self._delays = list[_AtOneDelay]()

    def add(self, far: np.ndarray, mic: np.ndarray, present: np.ndarray, delay_ms: float) -> None:
        """Take both ends of a stretch, lined up, and for equal steps of it whether they are alike there."""
        recent = self._delays[-_RECENT_DELAYS:]
        found = next((each for each in recent if abs(each.delay_ms - delay_ms) < _SAME_DELAY_MS), None)
        if found is None:
            self._delays.append(found := _AtOneDelay(delay_ms))
        found.delay_ms, step = delay_ms, len(mic) // len(present)
        for start in range(0, len(mic) - _PART + 1, _PART):
            played, heard = far[start : start + _PART], mic[start : start + _PART]
            ratio = round(
                10
                * np.log10((np.square(heard).sum() + 1e-12) / (np.square(played).sum() + 1e-12))
                / _RANGE_DB
            )
            if (
                found.parts[ratio] < _ENOUGH_PARTS
                and present[start // step : (start + _PART) // step].mean() > 0.5
            ):
                found.parts[ratio] += 1
                found.likenesses[ratio] += compare(played, heard)

    def verdict(self) -> Direction:
        echoes = [each for each in self._delays if each.ranges(+1)]
        both = any(
            max(each.ranges(-1), default=-np.inf) - min(each.ranges(+1)) >= _APART_DB for each in echoes
        )
        hinted = any(each.ranges(-1) or np.ptp(each.ranges(0)) > _APART_DB for each in echoes)
        return Direction(both, bool(echoes) and not hinted)
