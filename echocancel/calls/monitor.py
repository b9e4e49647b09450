"""Watches a call as it runs. It keeps the call's figures, and logs each kind of fault once.

A call with no echo is not a fault, since that is how a headset looks.
"""

import logging
from collections import Counter
from collections.abc import Mapping
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from echocancel._samples import FULL_SCALE
from echocancel.calls import findings
from echocancel.calls.clipping import CLIPPED_SHARE, Clipping
from echocancel.calls.findings import Finding
from echocancel.calls.log import CallLog

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller, Stats

_REVIEW_SECONDS = 0.1  # between readings of the engine's figures. More readings would show in the speed.
_LONGEST_REVIEW_SECONDS = 0.25  # one reading, after a long packet, speaks for no more time than this
_UNCANCELLED_SECONDS = 2.0  # of far-end sound. An echo that is out of reach for less is being found again.
_SAME_VERDICT_MS = 5  # by which the engine's figure for an uncancelled echo wavers
_CHANGE_MS = 20  # a smaller step in the delay may be only another reflection becoming the strongest
_CHANGE_SECONDS = 0.5  # of far-end sound, for which a new delay must last
# Clipping is counted over up to this long, so that a fault late in a long call shows. It counts as spread
# over at least the shorter time, so that one knock at the start of a call does not.
_CLIPPING_SECONDS, _LEAST_CLIPPING_SECONDS = 30, 10
_CLIPPING_REVIEW_SECONDS = 0.5  # Counting it costs little more for this much audio than for a packet.


class Monitor:
    """`remedies` has the advice for each code, which depends on how the call is run."""

    __slots__ = (
        "_clipping", "_delay_ms", "_frames", "_log", "_moved_seconds", "_outdated_ms", "_remedies",
        "_removed_db", "_uncancelled_ms", "_uncancelled_seconds", "_unchecked", "_unchecked_frames",
        "delay_changes", "warnings",
    )  # fmt: skip

    def __init__(self, log: CallLog, remedies: Mapping[str, str]) -> None:
        self.warnings: dict[str, Finding] = {}
        self.delay_changes = 0
        self._log, self._remedies = log, remedies
        self._removed_db = Counter[float]()  # the readings of each figure, so that memory does not grow
        self._delay_ms: float | None = None
        self._moved_seconds = 0.0
        self.start_stream()

    def start_stream(self) -> None:
        """The microphone's format is new."""
        self._frames = self._unchecked_frames = 0
        self._unchecked = list[np.ndarray]()  # for clipping
        self._clipping = Clipping()
        self._uncancelled_seconds: dict[str, float] = {}  # for each code
        self._uncancelled_ms: float | None = None
        self._outdated_ms: float | None = None  # the engine's verdict from before the far end was moved

    def note(self, canceller: "EchoCanceller", mic: np.ndarray) -> "tuple[Stats, float] | None":
        """Take the (frames, channels) that were just cleaned.

        Ten times a second, return the engine's figures and the seconds that they stand for.
        """
        self._unchecked.append(mic)
        self._frames += len(mic)
        rate = canceller.sample_rate
        if self._frames < _REVIEW_SECONDS * rate:
            return None
        stats, seconds = canceller.stats, min(self._frames / rate, _LONGEST_REVIEW_SECONDS)
        self._unchecked_frames += self._frames
        self._frames = 0
        if self._unchecked_frames >= _CLIPPING_REVIEW_SECONDS * rate:
            self._review_clipping(rate)
        if stats.far_active:
            self._review_reach(stats, seconds)
            if stats.status == "cancelling":
                self._review_cancelling(stats, seconds)
        return stats, seconds

    def far_end_moved(self, by_ms: float) -> None:
        """The far end was brought forward on purpose, so the engine gets time to find the echo again."""
        self._uncancelled_seconds, self._outdated_ms = {}, self._uncancelled_ms
        if self._delay_ms is not None:
            self._delay_ms += by_ms

    def warn(self, code: str, message: str, remedy: str | None = None) -> None:
        if code not in self.warnings:
            self.warnings[code] = finding = Finding(code, message, remedy or self._remedies[code])
            self._log.write(logging.WARNING, str(finding), code=code)

    @property
    def echo_removed_db(self) -> float | None:
        """The median over the time in which an echo was being cancelled, and the far end talked alone."""
        figures = sorted(self._removed_db)
        totals = accumulate(self._removed_db[figure] for figure in figures)
        half = self._removed_db.total() / 2
        return next((figure for figure, total in zip(figures, totals, strict=True) if total >= half), None)

    def _review_clipping(self, rate: int) -> None:
        mic = np.concatenate(self._unchecked)
        self._unchecked, self._unchecked_frames = [], 0
        clipping, samples_per_second = self._clipping, rate * mic.shape[1]
        clipping.add(mic * np.float32(1 / FULL_SCALE) if mic.dtype.kind == "i" else mic)
        if clipping.clipped > CLIPPED_SHARE * max(
            clipping.samples, _LEAST_CLIPPING_SECONDS * samples_per_second
        ):
            self.warn(*findings.clipping(clipping.clipped / clipping.samples))
        if clipping.samples >= _CLIPPING_SECONDS * samples_per_second:
            self._clipping = Clipping()

    def _review_reach(self, stats: "Stats", seconds: float) -> None:
        delay_ms = self._uncancelled_ms = stats.uncancelled_delay_ms
        if delay_ms is None:
            self._outdated_ms = None
            for code, lasted in self._uncancelled_seconds.items():
                self._uncancelled_seconds[code] = max(lasted - seconds, 0.0)
        elif self._outdated_ms is None or abs(delay_ms - self._outdated_ms) > _SAME_VERDICT_MS:
            code, message = findings.out_of_reach(delay_ms)
            lasted = self._uncancelled_seconds[code] = self._uncancelled_seconds.get(code, 0.0) + seconds
            if lasted >= _UNCANCELLED_SECONDS:
                self.warn(code, message)

    def _review_cancelling(self, stats: "Stats", seconds: float) -> None:
        if not stats.near_active:
            self._removed_db[round(stats.erle_db, 1) + 0.0] += 1
        if not stats.converged or stats.delay_ms is None:
            return
        if self._delay_ms is not None and abs(stats.delay_ms - self._delay_ms) > _CHANGE_MS:
            self._moved_seconds += seconds
            if self._moved_seconds < _CHANGE_SECONDS:
                return
            self.delay_changes += 1
        self._delay_ms, self._moved_seconds = stats.delay_ms, 0.0
