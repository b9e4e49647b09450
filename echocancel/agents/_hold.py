"""Decides how far to hold the microphone back, for a far end that is noted after its own echo.

The far end is read earlier by as much, which puts it ahead of its echo again.
"""

import math

from echocancel.engine import Stats

MAX_HOLD_MS = 250  # more would be felt in every turn of the conversation
_STEP_MS = 10  # WebRTC, and so LiveKit, takes audio only in such blocks
_MARGIN_MS = 10  # of delay to leave: for the error in the engine's figure, and for sound before the peak
_OVER_MS = 20  # a far end that seems this much too late for the longest hold may yet be reached by it
# These are all times of far-end sound.
_PROOF_SECONDS = 0.25  # for which the far end must be late. Latency is too dear to spend on one reading.
_SETTLING_SECONDS = 1.0  # after a change, in which the engine may still report what it heard before
_TRIAL_SECONDS = 20.0  # over which a hold must be needlessly long before it is shortened
_LEAST_SAVING_MS = 20  # each change makes the engine find the echo again, so a small one is not worth it


class Hold:
    def __init__(self) -> None:
        self.ms = 0
        self._answered_ms: float | None = None  # the lateness that the last change was for
        self._restart()

    def _restart(self) -> None:
        self._since_change = self._late_for = 0.0
        self._restart_trial()

    def _restart_trial(self) -> None:
        self._tried_for, self._least_delay_ms = 0.0, math.inf

    def review(self, stats: Stats, seconds: float, *, is_quiet: bool) -> int:
        """Take figures that stand for `seconds` of far-end sound. Return the change in the hold, in ms.

        `is_quiet` says that no echo is on its way, so that the delay can jump unheard.
        """
        self._since_change += seconds
        late_ms = -(stats.uncancelled_delay_ms or 0.0)
        if late_ms > 0:
            self._restart_trial()
            wanted = self._lengthened(late_ms, seconds)
        else:
            self._late_for, self._answered_ms = 0.0, None
            wanted = self._shortened(stats, seconds, is_quiet) if self.ms else 0
        change, self.ms = wanted - self.ms, wanted
        if change:
            self._restart()
        return change

    def _lengthened(self, late_ms: float, seconds: float) -> int:
        if self._answered_ms is not None and (
            self._since_change < _SETTLING_SECONDS or abs(late_ms - self._answered_ms) < _STEP_MS
        ):
            return self.ms
        self._late_for += seconds
        if self._late_for < _PROOF_SECONDS or self.ms + late_ms > MAX_HOLD_MS + _OVER_MS:
            return self.ms
        self._answered_ms = late_ms
        return min(self.ms + _STEP_MS * math.ceil((late_ms + _MARGIN_MS) / _STEP_MS), MAX_HOLD_MS)

    def _shortened(self, stats: Stats, seconds: float, is_quiet: bool) -> int:
        self._tried_for += seconds
        if seconds and stats.delay_ms is not None:
            self._least_delay_ms = min(self._least_delay_ms, stats.delay_ms)
        if self._tried_for < _TRIAL_SECONDS or not is_quiet:
            return self.ms
        spare = int(min(self._least_delay_ms - _MARGIN_MS, self.ms) // _STEP_MS) * _STEP_MS
        self._restart_trial()
        return self.ms - spare if spare >= min(_LEAST_SAVING_MS, self.ms) else self.ms
