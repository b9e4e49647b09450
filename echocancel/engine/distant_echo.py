"""Notices an echo that the engine cannot cancel: one that comes too late, or before the far end itself.

It reviews the call once a second, at lags up to 10 s either side of the engine's reach. Each lag has a CUSUM
test of whether the far end's sound turns up there in the microphone. The watch only reports, so the output
does not depend on it. While the engine's filter is converged, the watch rests and holds no memory.
"""

import numpy as np

from echocancel.engine.config import Config
from echocancel.engine.stages.wide_search import (
    FINGERPRINT,
    Correlation,
    Fingerprinter,
    correlate,
    joined,
    peaks_of,
)
from echocancel.engine.stats import Stats

_BEYOND_MS = 10_000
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

    def update(self) -> None:
        """Score what has been heard since the last time, against the other end's past."""
        new_far, new_mic = self.far.take(), self.mic.take()
        far, mic, steps = joined(self._far_past, new_far), joined(self._mic_past, new_mic), len(new_far)
        self._far_past, self._mic_past = far[steps:], mic[steps:]
        sounded = np.concatenate([[0], np.cumsum(far["changed"] != 0)])
        if not sounded[-1]:
            return
        after, before = correlate(far, new_mic), correlate(mic[:-1], new_far)
        found = Correlation(*(np.concatenate([a, b[::-1]]) for a, b in zip(after, before, strict=True)))
        # Each lag is judged only by the far-end sound that it has met, so pauses leave it as it is.
        seconds = (sounded[steps:] - sounded[:-steps]) * (self._step_ms / 1000)
        seconds = np.concatenate([seconds, np.full(len(self._mic_past), seconds[-1])])
        self._seconds += np.minimum(found.scores() * np.sqrt(seconds) / _NEUTRAL_SCORE - seconds, seconds)
        self._seconds.clip(_LEAST_SECONDS, _MOST_SECONDS, out=self._seconds)
        self._agreement += found.agreement - _FORGETTING * seconds * self._agreement

    def proven_delay_ms(self) -> float | None:
        """The delay of an echo that is out of reach, if one is proven and none in reach explains it."""
        if self._seconds.max() < _PROOF_SECONDS:
            return None
        places, heights = peaks_of(self._agreement)
        delays = (len(self._far_past) - places) * self._step_ms
        in_reach = (delays > -_ERROR_MS) & (delays < self._max_delay_ms + _ERROR_MS)
        best = np.where(in_reach, _REACH_FAVOUR * heights, heights).argmax()
        if in_reach[best] or self._seconds[round(places[best])] < _PROOF_SECONDS:
            return None
        return float(delays[best])


class DistantEcho:
    """Sees all that the engine is given, and is told the engine's own view at the end of each review."""

    def __init__(self, config: Config) -> None:
        self.until_review = config.samples(_REVIEW_MS)
        self._delay_ms: float | None = None
        self._config = config
        self._evidence: _Evidence | None = _Evidence(config)
        self._unproven_seconds = 0.0
        self._has_waited = False

    def note(self, far: np.ndarray, mic: np.ndarray) -> None:
        """Take up to `until_review` frames of each end."""
        self.until_review -= len(mic)
        if evidence := self._evidence:
            evidence.far.add(far)
            evidence.mic.add(mic)

    def delay_ms(self, engine: Stats) -> float | None:
        """From the far end to an echo that the engine leaves. It is negative if the echo comes first.

        An engine that has locked on to a chance likeness says "cancelling", so only convergence counts.
        """
        if engine.status == "uncancelled":
            return engine.delay_ms
        return None if engine.converged else self._delay_ms

    def review(self, engine: Stats) -> None:
        self.until_review = self._config.samples(_REST_MS if engine.converged else _REVIEW_MS)
        if engine.converged:
            self._evidence = self._delay_ms = None
        elif self._evidence is None:
            self._evidence = _Evidence(self._config)
        elif engine.status == "cancelling" and not self._has_waited:
            # A filter that has just found its echo usually converges by the next review, which then has no
            # work to do. If it does not, that review scores this audio too.
            self._has_waited = True
        else:
            self._evidence.update()
            self._judge(self._evidence.proven_delay_ms(), engine.far_active)

    def _judge(self, proven_delay_ms: float | None, far_active: bool) -> None:
        """A far end's background noise can wear the evidence away in a pause, so a verdict outlasts it."""
        if proven_delay_ms is not None:
            self._delay_ms, self._unproven_seconds = proven_delay_ms, 0.0
        elif self._delay_ms is not None and far_active:
            self._unproven_seconds += _REVIEW_MS / 1000
            if self._unproven_seconds > _PATIENCE_SECONDS + max(self._delay_ms, 0) / 1000:
                self._delay_ms = None
