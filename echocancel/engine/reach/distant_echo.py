"""Notices an echo that the engine cannot cancel: one that comes too late, or before the far end itself.

It reviews the call once a second, at lags up to 10 s either side of the engine's reach. Each lag has a CUSUM
test of whether the far end's sound turns up there in the microphone. A sound that comes before its far end
may be the near voice coming back, so it counts as an echo only once a trial has proven it.
While the filter is converged, the watch rests and holds no memory.
"""

from collections.abc import Callable

import numpy as np

from echocancel._stats import Stats
from echocancel.engine.config import Config
from echocancel.engine.reach.causality import share_so_far
from echocancel.engine.reach.trial import Case, Trial
from echocancel.engine.stages.wide_search import (
    FINGERPRINT,
    Correlation,
    Fingerprinter,
    correlate,
    joined,
    peaks_of,
)

_BEYOND_MS = 10_000
_TICK_MS = 200  # between looks at the engine's own view, which has an early echo within half a second
_REVIEW_MS = 1_000  # shorter reviews cost more, and each says less
_REST_MS = 4_000  # between reviews while the filter is converged. Most brief lapses then pass unseen.

# Evidence is counted in seconds of far-end sound. A second that scores `_NEUTRAL_SCORE` adds nothing. One
# that scores twice that adds itself, and none adds more, so that a word or a note in common proves nothing.
_NEUTRAL_SCORE = 2.0  # chance scores 0, give or take 1
_PROOF_SECONDS = 3.0
_LEAST_SECONDS, _MOST_SECONDS = -2.0, 4.0  # a long past counts for no more, so that a change is soon noticed
_FORGETTING = 0.2  # of the agreement, in each second of far-end sound
_REACH_FAVOUR = 2.0  # a sound that repeats matches at each repeat, so a lag out of reach must win by this
_ERROR_MS = 8.0  # of a lag: half a step
_ENGINE_LEAD_MS = 640  # The engine hears an echo this far before its far end, and is the quicker to.
_PATIENCE_SECONDS = 7  # of far-end sound, after its echo was due. Evidence needs 5 to climb back to proof.


class _Evidence:
    """The recent fingerprints of both ends, and what they have shown at each lag."""

    def __init__(self, config: Config) -> None:
        self.far = Fingerprinter(config.sample_rate, config.far_channels)
        self.mic = Fingerprinter(config.sample_rate, config.mic_channels)
        self._step_ms, self._max_delay_ms = 1000 * self.far.step / config.sample_rate, config.max_delay_ms
        early, late = (round(ms / self._step_ms) + 1 for ms in (_BEYOND_MS, _BEYOND_MS + config.max_delay_ms))
        self._far_past, self._mic_past = np.zeros(late, FINGERPRINT), np.zeros(early, FINGERPRINT)
        # These two have a value for each lag, from the latest echo down to the earliest.
        self._seconds = np.zeros(late + 1 + early, np.float32)  # the CUSUM, which decides
        self._agreement = np.zeros_like(self._seconds)  # a running sum, which locates
        # Seconds of far end at each negative lag: all that could be heard, and those missed.
        self._sounded, self._missed = np.zeros((2, early), np.float32)
        self._steps = 0

    def update(self) -> None:
        """Score what has been heard since the last time, against the other end's past."""
        new_far, new_mic = self.far.take(), self.mic.take()
        far, mic, steps = joined(self._far_past, new_far), joined(self._mic_past, new_mic), len(new_far)
        self._far_past, self._mic_past = far[steps:], mic[steps:]
        heard, self._steps = slice(self._steps + steps // 2), self._steps + steps
        sounded = np.concatenate([[0], np.cumsum(far["changed"] != 0)])
        if not sounded[-1]:
            return
        after, before = correlate(far, new_mic), correlate(mic[:-1], new_far)
        found = Correlation(*(np.concatenate([a, b[::-1]]) for a, b in zip(after, before, strict=True)))
        # Each lag is judged only by the far-end sound that it has met, so pauses leave it as it is.
        seconds = (sounded[steps:] - sounded[:-steps]) * (self._step_ms / 1000)
        seconds = np.concatenate([seconds, np.full(len(self._mic_past), seconds[-1])])
        gains = np.minimum(found.scores() * np.sqrt(seconds) / _NEUTRAL_SCORE - seconds, seconds)
        self._sounded[heard] += seconds[-1]
        self._missed[heard] += seconds[-1] * (gains[-len(self._missed) :][heard] < 0)
        self._seconds += gains
        self._seconds.clip(_LEAST_SECONDS, _MOST_SECONDS, out=self._seconds)
        self._agreement += found.agreement - _FORGETTING * seconds * self._agreement

    def share(self, delay_ms: float) -> float:
        """How much of the far end's sound has been in the microphone at this negative delay."""
        steps = min(round(-delay_ms / self._step_ms), len(self._missed))
        missed, sounded = self._missed[max(steps - 2, 0) : steps + 1].min(), self._sounded[max(steps - 1, 0)]
        return share_so_far(float(sounded - missed), float(sounded))

    def found_delay_ms(self, lag_ms: float) -> float | None:
        """The delay of an echo that is out of reach, if it is beyond chance and none in reach explains it."""
        if self._seconds.max() < _PROOF_SECONDS:
            return None
        places, heights = peaks_of(self._agreement)
        delays = (len(self._far_past) - places) * self._step_ms
        in_reach = (delays > lag_ms - _ERROR_MS) & (delays < lag_ms + self._max_delay_ms + _ERROR_MS)
        best = np.where(in_reach, _REACH_FAVOUR * heights, heights).argmax()
        if in_reach[best] or self._seconds[round(places[best])] < _PROOF_SECONDS:
            return None
        return float(delays[best])


class DistantEcho:
    """Sees all that the engine is given, and is told the engine's own view at each tick."""

    def __init__(self, config: Config, lag_ms: float = 0.0) -> None:
        """The engine gets the far end `lag_ms` later than the watch does, so its reach starts there."""
        self._lag_ms = lag_ms
        self.until_tick = config.samples(_TICK_MS)
        self._config, self._until_review_ms = config, _REVIEW_MS
        self._evidence: _Evidence | None = _Evidence(config)
        self._found_ms: float | None = None
        self._unfound_seconds = 0.0
        self._has_waited = self._has_rested = False
        self._trial: Trial | None = None
        self._is_trying = False

    def note(self, far: np.ndarray, mic: np.ndarray) -> None:
        """Take up to `until_tick` frames of each end."""
        self.until_tick -= len(mic)
        if evidence := self._evidence:
            evidence.far.add(far)
            evidence.mic.add(mic)
        if self._is_trying and self._trial:
            self._trial.note(far, mic)

    def delay_ms(self, engine: Stats) -> float | None:
        """From the far end to an echo that the engine leaves. It is negative if the echo comes first."""
        delay_ms = self._suspected_ms(engine)
        if delay_ms is None or delay_ms > 0:
            return delay_ms
        trial = self._trial_of(delay_ms)
        return delay_ms if trial and trial.proven else None

    def _suspected_ms(self, engine: Stats) -> float | None:
        """A filter that is still converging may lie on a chance likeness, and does not overrule the watch."""
        found_ms = None if engine.converged else self._found_ms
        if self._lag_ms or (found_ms is not None and not -_ENGINE_LEAD_MS < found_ms < 0):
            return found_ms
        return engine.delay_ms if engine.far_late else found_ms

    def _trial_of(self, delay_ms: float) -> Trial | None:
        return self._trial if self._trial and self._trial.case.is_about(delay_ms) else None

    def tick(self, engine: Stats, echo_path: Callable[[], np.ndarray]) -> None:
        self.until_tick = self._config.samples(_TICK_MS)
        self._until_review_ms -= _TICK_MS
        if self._until_review_ms <= 0:
            self._review(engine)
        delay_ms = self._suspected_ms(engine)
        if delay_ms is not None and delay_ms < 0:
            self._try(delay_ms, echo_path)
        else:
            self._is_trying = False
            if self._trial and self._trial.proven:  # Whatever comes next at that delay needs its own proof.
                self._trial = None

    def _try(self, delay_ms: float, echo_path: Callable[[], np.ndarray]) -> None:
        if not (trial := self._trial_of(delay_ms)):
            rate = self._config.sample_rate
            self._trial = Trial(Case(delay_ms, echo_path(), rate), rate)
        elif trial.proven:
            trial.case.delay_ms = delay_ms  # It may drift.
        elif self._is_trying:
            # A call that has had an echo elsewhere does not have all of its far end at this delay.
            trial.review(self._evidence.share(delay_ms) if self._evidence and not self._has_rested else 0.0)
        else:
            trial.listen_afresh()
        self._is_trying = True

    def _review(self, engine: Stats) -> None:
        self._until_review_ms = _REST_MS if engine.converged else _REVIEW_MS
        if engine.converged:
            self._evidence = self._found_ms = None
            self._has_rested = True
        elif self._evidence is None:
            self._evidence = _Evidence(self._config)
        elif engine.status == "cancelling" and not self._has_waited:
            # A filter that has just found its echo usually converges by the next review, which then has no
            # work to do. If it does not, that review scores this audio too.
            self._has_waited = True
        else:
            self._evidence.update()
            self._judge(self._evidence.found_delay_ms(self._lag_ms), engine.far_active)

    def _judge(self, found_ms: float | None, far_active: bool) -> None:
        """A far end's background noise can wear the evidence away in a pause, so a verdict outlasts it."""
        if found_ms is not None:
            self._found_ms, self._unfound_seconds = found_ms, 0.0
        elif self._found_ms is not None and far_active:
            self._unfound_seconds += _REVIEW_MS / 1000
            if self._unfound_seconds > _PATIENCE_SECONDS + max(self._found_ms, 0) / 1000:
                self._found_ms = None
