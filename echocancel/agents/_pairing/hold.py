"""Decides how far to hold the microphone back, for a far end that is noted after its own echo.

The far end is read ahead by as much, which puts it before its echo again.
"""

import math

from echocancel.engine import Stats

MAX_HOLD_MS = 250  # more would be felt in every turn of the conversation
# The far end is usually read this far behind the microphone, so that a turn is known before its first sample
# is due. That comes off the echo's delay, so it is given up where it can save a hold, or where
# the longest hold is not enough.
_LAG_MS = 5
_STEP_MS = 10  # WebRTC, and so LiveKit, takes audio only in such blocks
_MARGIN_MS = 10  # of delay to leave: for the error in the engine's figure, and for sound before the peak
_NO_DELAY_MS = 1  # the engine reports less for an echo that leads by a few milliseconds, and cancels it badly
_LEAST_SAVING_MS = 20  # each change makes the engine find the echo again, so a small one is not worth it
_QUIET_SECONDS = 0.5  # after the far end's echo has arrived, from when the delay can jump unheard
# These are times of far-end sound.
_PROOF_SECONDS = 0.25  # for which the far end must be late. Latency is too dear to spend on one reading.
_SETTLING_SECONDS = 1.0  # after a change, in which the engine may still report what it heard before
_FIRST_TRIAL_SECONDS = 4.0  # in which a new hold must work. Double talk can hide an echo for a few.
_TRIAL_SECONDS = 20.0  # over which a hold must be needlessly long before it is shortened


class Hold:
    __slots__ = (
        "_answered_ms", "_has_worked", "_late_for", "_least_delay_ms", "_quiet_for", "_since_change",
        "_tried_for", "lead_ms", "ms",
    )  # fmt: skip

    def __init__(self) -> None:
        self.lead_ms = -_LAG_MS
        """How far ahead of the microphone the far end is read."""
        self.ms = 0
        """How long the microphone is held back."""
        self._answered_ms: float | None = None  # the lateness that the last change was for
        self._has_worked = False  # whether an echo has been cancelled since the hold began
        self._since_change = self._late_for = self._quiet_for = 0.0
        self._restart_trial()

    def _restart_trial(self) -> None:
        self._tried_for, self._least_delay_ms = 0.0, math.inf

    def review(self, stats: Stats, seconds: float) -> int:
        """Take figures that stand for `seconds` of the call. Return the change in `lead_ms`."""
        sounded = seconds if stats.far_active else 0.0
        self._since_change += sounded
        self._quiet_for = 0.0 if sounded else self._quiet_for + seconds
        late_ms = -(stats.uncancelled_delay_ms or 0.0)
        if late_ms > 0:
            lead_ms = self._lengthened(late_ms, sounded)
        elif self.lead_ms < 0 and stats.delay_ms is not None and stats.delay_ms < _NO_DELAY_MS:
            self._late_for += sounded
            lead_ms = 0 if self._late_for >= _PROOF_SECONDS else self.lead_ms
        else:
            self._late_for, self._answered_ms = 0.0, None
            self._has_worked |= stats.converged
            if not self.ms:
                lead_ms = self.lead_ms
            elif self._was_mistaken(stats):
                lead_ms = _lead_for(0)
            else:
                lead_ms = self._shortened(stats.delay_ms, sounded)
        change, self.lead_ms = lead_ms - self.lead_ms, lead_ms
        if change:
            self.ms = min(lead_ms + _LAG_MS, MAX_HOLD_MS) if lead_ms > 0 else 0
            self._since_change = self._late_for = 0.0
        return change

    def _was_mistaken(self, stats: Stats) -> bool:
        """Whether the hold answered only a chance likeness, since it has brought no echo within reach."""
        has_no_echo = stats.status in ("no_echo", "uncancelled")
        return has_no_echo and not self._has_worked and self._since_change >= _FIRST_TRIAL_SECONDS

    def _lengthened(self, late_ms: float, sounded: float) -> int:
        self._restart_trial()
        if self._answered_ms is not None and (
            self._since_change < _SETTLING_SECONDS or abs(late_ms - self._answered_ms) < _STEP_MS
        ):
            return self.lead_ms
        self._late_for += sounded
        needed_ms = self.lead_ms + late_ms
        if self._late_for < _PROOF_SECONDS or needed_ms > MAX_HOLD_MS + _MARGIN_MS:
            return self.lead_ms
        self._answered_ms = late_ms
        self._has_worked &= bool(self.ms)
        return _lead_for(_STEP_MS * round((needed_ms + _MARGIN_MS + _LAG_MS) / _STEP_MS))

    def _shortened(self, delay_ms: float | None, sounded: float) -> int:
        self._tried_for += sounded
        if sounded and delay_ms is not None:
            self._least_delay_ms = min(self._least_delay_ms, delay_ms)
        if self._tried_for < _TRIAL_SECONDS or self._quiet_for < (delay_ms or 0) / 1000 + _QUIET_SECONDS:
            return self.lead_ms
        spare_ms = int(min(self._least_delay_ms - _MARGIN_MS, self.ms) // _STEP_MS) * _STEP_MS
        self._restart_trial()
        return _lead_for(self.ms - spare_ms) if spare_ms >= min(_LEAST_SAVING_MS, self.ms) else self.lead_ms


def _lead_for(hold_ms: int) -> int:
    return min(hold_ms - _LAG_MS, MAX_HOLD_MS)
