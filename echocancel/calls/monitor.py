"""Watches a call, live or in files. It keeps the call's figures, and logs each kind of fault once.

A call with no echo is not a fault, since that is how a headset looks.
"""

import logging
import math
from collections import Counter
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from echocancel._samples import FULL_SCALE
from echocancel.calls.clipping import CLIPPED_SHARE, Clipping
from echocancel.calls.findings import Finding, Where, finding, reach_code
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
_CLIPPING_SHOWN_SECONDS = 3.0
_SILENCE_LEVEL = 1.5 / FULL_SCALE  # the last bit of a 16-bit card; any working microphone has more noise
_SILENCE_SECONDS = 3.0


class Monitor:
    """The remedies depend on `where` the call runs. With no `log`, warnings are only kept."""

    def __init__(self, where: Where, log: CallLog | None = None) -> None:
        self.warnings: dict[str, Finding] = {}
        self.delay_changes = 0
        self._where, self._log = where, log
        self._status = "idle"
        self._heard_seconds, self._sounded_at, self._clipped_at = 0.0, 0.0, -math.inf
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
            heard = np.concatenate(self._unchecked)
            self._unchecked, self._unchecked_frames = [], 0
            self.hear(heard * np.float32(1 / FULL_SCALE) if heard.dtype.kind == "i" else heard, rate)
        self._status = stats.status
        if stats.far_active:
            self._review_reach(stats, seconds)
            if stats.status in ("cancelling", "uncancelled"):
                self._review_echo(stats, seconds)
        return stats, seconds

    def far_end_moved(self, by_ms: float) -> None:
        """The far end was brought forward on purpose, so the engine gets time to find the echo again."""
        self._uncancelled_seconds, self._outdated_ms = {}, self._uncancelled_ms
        if self._delay_ms is not None:
            self._delay_ms += by_ms

    def warn(self, code: str, figure: float = 0, *, message: str = "", remedy: str = "") -> None:
        if code not in self.warnings:
            self.warnings[code] = found = finding(code, self._where, figure, message=message, remedy=remedy)
            if self._log:
                self._log.write(logging.WARNING, str(found), code=code)

    @property
    def present(self) -> list[Finding]:
        """What a live meter shows. Being muted, or having no echo, is worth showing but is no fault."""
        if self._heard_seconds - self._sounded_at >= _SILENCE_SECONDS:
            return [finding("silent_mic", self._where)]
        codes = ["clipping"] if self._heard_seconds - self._clipped_at < _CLIPPING_SHOWN_SECONDS else []
        codes += [] if self._uncancelled_ms is None else [reach_code(self._uncancelled_ms)]
        faults = [self.warnings[code] for code in codes if code in self.warnings]
        return [*faults, finding("no_echo", self._where)] if self._status == "no_echo" else faults

    @property
    def echo_removed_db(self) -> float | None:
        """The median over the time in which there was an echo, and the far end talked alone."""
        figures = sorted(self._removed_db)
        totals = accumulate(self._removed_db[figure] for figure in figures)
        half = self._removed_db.total() / 2
        return next((figure for figure, total in zip(figures, totals, strict=True) if total >= half), None)

    def hear(self, mic: np.ndarray, rate: int) -> None:
        """Look over (frames, channels) of the microphone, with full scale at 1. `note` does this itself."""
        clipping, samples_per_second = self._clipping, rate * mic.shape[1]
        before = clipping.clipped
        self._heard_seconds += len(mic) / rate
        if clipping.add(mic) >= _SILENCE_LEVEL:
            self._sounded_at = self._heard_seconds
        # A caller may well join muted, but a sound card that starts with nothing at all is a fault.
        if self._where == "live" and not self._sounded_at and self._heard_seconds >= _SILENCE_SECONDS:
            self.warn("silent_mic")
        least = CLIPPED_SHARE * max(clipping.samples, _LEAST_CLIPPING_SECONDS * samples_per_second)
        if clipping.clipped > max(before, least):
            self._clipped_at = self._heard_seconds
            self.warn("clipping", clipping.clipped / clipping.samples)
        if clipping.samples >= _CLIPPING_SECONDS * samples_per_second:
            self._clipping = Clipping()

    def _review_reach(self, stats: "Stats", seconds: float) -> None:
        delay_ms = self._uncancelled_ms = stats.uncancelled_delay_ms
        if delay_ms is None:
            self._outdated_ms = None
            for code, lasted in self._uncancelled_seconds.items():
                self._uncancelled_seconds[code] = max(lasted - seconds, 0.0)
        elif self._outdated_ms is None or abs(delay_ms - self._outdated_ms) > _SAME_VERDICT_MS:
            code = reach_code(delay_ms)
            lasted = self._uncancelled_seconds[code] = self._uncancelled_seconds.get(code, 0.0) + seconds
            if lasted >= _UNCANCELLED_SECONDS:
                self.warn(code, delay_ms)

    def _review_echo(self, stats: "Stats", seconds: float) -> None:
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
