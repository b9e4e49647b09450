"""The delay estimator: feeds the searches, runs them as often as is worth while, and returns what they find.

Once the filter works, the phase search hears its error and not the microphone. So it finds only echo that
the filter does not yet explain, such as a second loudspeaker or a path that has moved.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import phasor
from echocancel._native.lanes import WIDTH, load, pack, power, store
from echocancel.engine.room.delay.envelope_search import (
    EnvelopeSearch,
    envelope_lag,
    find_envelope,
    new_envelope_search,
    note_flux,
    reset_envelope,
)
from echocancel.engine.room.delay.skew_search import SkewSearch, find_skew, new_skew_search, reset_skew
from echocancel.engine.room.framing import Frame
from echocancel.engine.stages.delay_search import (
    HALVES,
    NOT_FOUND,
    DelaySearch,
    best_guess,
    find_delay,
    forget_far,
    has_sound,
    kept_evidence,
    new_delay_search,
    note_far,
    note_mic,
    onset_lag,
    refined_peak,
    reset_search,
    searched_frequencies,
)
from echocancel.filters.subband import DelayLine

EARLIEST_LAG = -1.3  # The STFT's frame covers an echo that leads the far end by up to this many hops.
# While the filter is tracking, the phase search runs in every second step. It runs in every fourth if the
# filter leaves less than this fraction of the microphone's energy.
_LITTLE_LEFT = 0.1
# The range moves only when it is out by this much of its length, since the searches start again.
_RANGE_SLACK = 0.1
# The envelope search gives no onset, so it is taken to lie this many hops before the peak.
_ENVELOPE_ONSET = 2
_MOST_DRIFT = 0.01  # Hops in a hop. It keeps the angle within the range of `phasor`.
# The envelope search's lag is the likelier one if its score is above this line in the phase search's score.
_ENVELOPE_SLOPE, _ENVELOPE_OFFSET = 1.5, 3
_SUSPICIOUS_CONTRAST = 1.4  # A lag that stands out this far in the phase search is probably an echo.

_SCALARS = np.dtype(
    [
        ("first_lag", "i8"),  # hops from the newest far frame to the start of the searches' range
        ("drifted", "f8"),  # hops by which drift has delayed the echo
        ("interval", "i8"),  # steps from one run of the phase search to the next
        ("envelope_idle", "?"),
    ],
    align=True,
)


class DelayEstimator(NamedTuple):
    phase: DelaySearch
    envelope: EnvelopeSearch
    skew: SkewSearch
    rotation: np.ndarray  # (HALVES, 2, 16): the phasors that undo all the drift so far
    frequencies: np.ndarray  # (HALVES, 16): of the searched bins, in radians per hop
    now: np.ndarray  # (1,) of _SCALARS


class Finding(NamedTuple):
    """What the searches made of one hop. Lags are in hops from the newest far frame."""

    by_phase: bool  # the phase search has found an echo
    by_envelope: bool  # the envelope search has, which is far less exact
    lag: float  # of its strongest part
    onset: float  # of its start
    score: float  # the phase search's best, or 0 if it did not run


class SearchReport(NamedTuple):
    """How the searches stand, with or without a finding. Lags are in hops from `first_lag`."""

    first_lag: int
    likeliest_lag: int
    phase_lag: int
    phase_score: float
    phase_contrast: float
    phase_kept: float  # the fraction of its evidence that it has not dropped as too faint
    phase_steps: int  # for which its lag has stood out
    envelope_lag: float
    envelope_score: float


def new_delay_estimator(hop: int, max_delay: int) -> DelayEstimator:
    phase = new_delay_search(max_delay, hop)
    return DelayEstimator(
        phase=phase,
        envelope=new_envelope_search(len(phase.far_phases)),
        skew=new_skew_search(),
        rotation=pack(np.ones(HALVES * WIDTH, complex)),
        frequencies=pack(searched_frequencies()),
        now=np.zeros(1, _SCALARS),
    )


@inlined
def search_report(estimator: DelayEstimator) -> SearchReport:
    phase, envelope, lag = estimator.phase.now[0], estimator.envelope.now[0], envelope_lag(estimator.envelope)
    envelope_leads = envelope.score > _ENVELOPE_SLOPE * (phase.score + _ENVELOPE_OFFSET)
    return SearchReport(
        first_lag=estimator.now[0].first_lag,
        likeliest_lag=max(round(lag), 0) if envelope_leads else phase.candidate,
        phase_lag=phase.candidate,
        phase_score=phase.score,
        phase_contrast=phase.contrast,
        phase_kept=kept_evidence(estimator.phase),
        phase_steps=phase.held,
        envelope_lag=lag,
        envelope_score=envelope.score,
    )


@inlined
def suspects_echo(searches: SearchReport) -> bool:
    """Whether the phase search hears something like an echo, before it is sure enough for a finding."""
    return searches.phase_contrast > _SUSPICIOUS_CONTRAST


@inlined
def last_lag(estimator: DelayEstimator) -> int:
    """Return the end of the searches' range, in hops from the newest far frame."""
    return estimator.now[0].first_lag + estimator.phase.max_lag


@inlined
def _take_hop(estimator: DelayEstimator, frame: Frame, played: np.ndarray, error: np.ndarray) -> bool:
    """Feed the searches, and return whether the phase search is due in this step."""
    if not frame.ends_step:
        note_far(estimator.phase, played)
        note_flux(estimator.envelope.far, played)
        note_flux(estimator.envelope.mic, frame.mic)
    due = (frame.hops + 1) // 2 % max(estimator.now[0].interval, 1) == 0
    if due:
        note_mic(estimator.phase, int(frame.ends_step), error, frame.mic, estimator.rotation)
    return due


@inlined
def _run_searches(estimator: DelayEstimator) -> Finding:
    now, phase = estimator.now[0], estimator.phase
    lag = find_delay(phase, now.interval)
    lag = best_guess(phase) if lag == NOT_FOUND else lag
    by_envelope = not now.envelope_idle and find_envelope(estimator.envelope)
    rough_lag, score = now.first_lag + envelope_lag(estimator.envelope), phase.now[0].score
    # The phase search has no negative lags. It takes an echo that comes a little early for one at lag 0.
    if lag != NOT_FOUND and not (by_envelope and rough_lag < EARLIEST_LAG):
        peak, onset = refined_peak(phase.scores, lag), float(onset_lag(phase, lag))
        return Finding(True, False, now.first_lag + peak, now.first_lag + onset, score)
    return Finding(False, by_envelope, rough_lag, rough_lag - _ENVELOPE_ONSET, score)


@kernel
def estimate_delay(
    estimator: DelayEstimator,
    frame: Frame,
    played: np.ndarray,
    error: np.ndarray,
    tracking: bool,
    left: float,
) -> Finding:
    """Take one hop of the far end as it is `played`, and of the `error` in which to look for its echo.

    While the filter is `tracking`, the searches save time. `left` is the fraction of energy that it leaves.
    """
    now = estimator.now[0]
    if not frame.ends_step:
        now.interval = 1 if not tracking else 4 if left < _LITTLE_LEFT else 2
    due = _take_hop(estimator, frame, played, error)
    if frame.ends_step:
        if tracking and not now.envelope_idle:
            reset_envelope(estimator.envelope)
        now.envelope_idle = tracking
        if due and has_sound(estimator.phase):
            return _run_searches(estimator)
    return Finding(False, False, 0.0, 0.0, 0.0)


@inlined
def estimate_skew(estimator: DelayEstimator, line: DelayLine, tap: int, mic: np.ndarray) -> float:
    """Take one step, with the echo at `tap`. Return by how much the drift rate in use is wrong, or 0."""
    return find_skew(estimator.skew, estimator.phase, line, tap, mic)


@inlined
def restart_skew_search(estimator: DelayEstimator) -> None:
    reset_skew(estimator.skew)


@inlined
def restart_phase_search(estimator: DelayEstimator) -> None:
    """Forget what the phase search has heard, once it has been acted on."""
    reset_search(estimator.phase)


@kernel
def restart_searches(estimator: DelayEstimator) -> None:
    """Forget what both delay searches have heard."""
    reset_search(estimator.phase)
    reset_envelope(estimator.envelope)


@inlined
def compensate_drift(estimator: DelayEstimator, hops: float) -> None:
    """The echo has drifted `hops` later. Keep its phases still, or the search would average them away."""
    estimator.now[0].drifted += hops
    hops = min(max(hops, -_MOST_DRIFT), _MOST_DRIFT)
    for half in range(HALVES):
        rotation = load(estimator.rotation, half) * phasor(load(estimator.frequencies, half) * hops)
        store(estimator.rotation, half, rotation * (1.5 - 0.5 * power(rotation)))  # which keeps its size at 1


@kernel
def keep_in_range(estimator: DelayEstimator, lag: float) -> None:
    """Keep the echo at `lag` in the middle of the range, so that a step either way is found.

    The range starts no later than drift has carried the echo. So a call without drift is always searched from
    0 to `max_delay_ms`.
    """
    now, size = estimator.now[0], estimator.phase.max_lag
    latest = lag if lag > size else now.drifted
    wanted = max(round(min(lag - size / 2, latest)), 0)
    if abs(wanted - now.first_lag) > _RANGE_SLACK * size or (now.first_lag and not wanted):
        now.first_lag = wanted
        forget_far(estimator.phase)
        restart_searches(estimator)
