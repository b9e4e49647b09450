"""Tells the state machine what the stages have measured, and tells the stages what it has decided.

It keeps no state of its own. Each `Event` is raised in one place here, and each `Action` is carried out in
one place, by calling the functions of the stages that it concerns.
"""

from typing import NamedTuple

from echocancel._native.decorators import inlined, kernel
from echocancel.engine.room.alignment.aligner import Aligner, delay_of, jump, move_by, slide, tap_of
from echocancel.engine.room.alignment.drift import drift_rate, set_rate, smoothed_rate
from echocancel.engine.room.alignment.slip import KnownEcho, detect_slip, forget_template
from echocancel.engine.room.delay.estimator import (
    EARLIEST_LAG,
    DelayEstimator,
    Finding,
    SearchReport,
    compensate_drift,
    estimate_skew,
    keep_in_range,
    last_lag,
    restart_phase_search,
    restart_searches,
    restart_skew_search,
    search_report,
    suspects_echo,
)
from echocancel.engine.room.echo_path.known_paths import (
    NO_PATH,
    KnownPaths,
    Match,
    leave_path,
    note_progress,
    recall_path,
    recognise_path,
    remember_path,
)
from echocancel.engine.room.echo_path.transparent_mode import TransparentMode, fade
from echocancel.engine.room.far_end import FarActivity
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.subtractor.operations import (
    absorb_gain,
    clear_path,
    cover_echo,
    find_strongest_tap,
    has_weights_at,
    is_empty,
    raise_covariance,
    resume_learning,
    set_strongest_tap,
    shift_taps,
    start_filters,
)
from echocancel.engine.room.subtractor.results import PathFit
from echocancel.engine.room.subtractor.subtractor import (
    Subtractor,
    active_hops,
    filter_output,
    is_adapting,
    path_fit,
    strongest_tap,
)
from echocancel.engine.stages.delay_search import NEAR_LAGS
from echocancel.engine.stages.echo_state import (
    Action,
    EchoState,
    Event,
    count_active_hops,
    count_far_steps,
    echo_delay,
    expects,
    fire,
    has_fresh_sign,
    has_path,
    has_paused,
    hears_echo,
    is_tracking,
    judge_convergence,
    lengthen_delay,
    looks_back,
    lose_echo,
    note_delay,
    note_early_delay,
    note_placing,
    note_sign,
    note_slip,
)
from echocancel.filters.subband import GROUP

# Fractions of the usual path gain. Below the first, the echo may have moved. Below the second, it has gone.
_GAIN_DROPPED, _GAIN_GONE = 0.7, 0.3
# The main filter's mean fit, in nepers per hop. Above the first, it has learned an echo that a search found.
# Below the second, clocks that are far apart may be to blame, and above the third they are not.
_CONVERGED_FIT, _SKEWED_FIT, _UNSKEWED_FIT = 30.0, 120.0, 180.0
# In a hop with this fit, the echo has not slipped, though a voice's next period may match.
_UNSLIPPED_FIT = 100.0
# Fractions of the microphone's energy that the main filter leaves. Below the first, its echo is plain without
# a search. Above the second, an echo that it lacks is louder than the one that it has.
_PLAIN_ECHO, _LOUDER_ECHO = 0.3, 0.6
_RECOGNITION_SCORE = 2.0  # The phase search needs this score, which is under chance, to look for known paths.
_CORRELATION = 0.66  # A known path must match what is heard this well.
_SAME_DELAY = 0.01  # A path that is found less than this many hops from its place has not moved.
_SLIP_HOPS = 5  # A slip is detected about this many hops after it has reached the microphone.
# The drift rate takes up this much of what a slip implies, since one slip is a rough measure.
_RELEARN_PRECISION = 0.3
_LEAD_TAPS = 3  # The filter starts this many taps before an echo's onset, which the STFT smears.
_STOPPED_HOPS = 10  # An echo has stopped when the path gain has been zero for 50 ms.
_REVIEW_HOPS = 20  # The filter's progress is reviewed after every 0.1 s of far-end sound.
_SETTLED_HOPS = 200  # A path gain that has held for 1 s goes into the weights.


class Controlled(NamedTuple):
    """The state machine, and the stages that its actions concern."""

    echo: EchoState
    estimator: DelayEstimator
    aligner: Aligner
    subtractor: Subtractor
    known: KnownPaths


@inlined
def note_far_end(echo: EchoState, mode: TransparentMode, far: FarActivity, searches: SearchReport) -> None:
    """Take one step of the far end as it is played."""
    count_far_steps(echo, far.loud, far.peak, 1)
    fade(mode, echo, suspects_echo(searches), far.quiet_steps)


@inlined
def note_fit(c: Controlled, fit: PathFit) -> None:
    """Take the filter's fit in this hop. A path is remembered as soon as it stops fitting."""
    fits = fit.present and fit.gain > _GAIN_DROPPED * fit.usual_gain
    fire(c.echo, Event.PATH_FITS if fits else Event.PATH_UNCLEAR)
    if not is_tracking(c.echo):
        remember_path(c.known, c.subtractor, smoothed_rate(c.aligner.drift))
    stopped = not fit.gain and fit.steady_hops == _STOPPED_HOPS
    if stopped and fire(c.echo, Event.ECHO_STOPPED) == Action.FORGET_FINDINGS:
        restart_searches(c.estimator)


@inlined
def _has_gone(fit: PathFit) -> bool:
    return fit.gain < _GAIN_GONE * fit.usual_gain


@inlined
def _hops_from_echo(c: Controlled, lag: float) -> float:
    return abs(lag - echo_delay(c.echo) / c.aligner.hop)


@inlined
def _fits_window(c: Controlled, finding: Finding) -> bool:
    """Whether the window is long enough for both the known echo and the one that has been found."""
    return _hops_from_echo(c, finding.lag) <= c.aligner.taps - 2 * NEAR_LAGS


@inlined
def _event_for(c: Controlled, finding: Finding, fit: PathFit) -> int:
    """Return the first event that describes a finding, of those that the present state has a row for."""
    echo, gone = c.echo, _has_gone(fit)
    if finding.lag < EARLIEST_LAG:
        # While the path still works, an early echo is the near voice, as the other side has echoed it.
        return Event.PATH_OVERTAKEN if gone and expects(echo, Event.PATH_OVERTAKEN) else Event.EARLY_ECHO
    near, tap = _hops_from_echo(c, finding.lag) <= NEAR_LAGS, tap_of(c.aligner, finding.lag * c.aligner.hop)
    covered = has_weights_at(c.subtractor, tap) and has_weights_at(c.subtractor, max(tap - 1, 0))
    worth_covering = _fits_window(c, finding) or fit.main_left > _LOUDER_ECHO
    if gone and (finding.by_phase or not fit.present) and expects(echo, Event.PATH_REPLACED):
        return Event.PATH_REPLACED
    if not fit.present and (not near or has_paused(echo)) and expects(echo, Event.ECHO_UNEXPLAINED):
        return Event.ECHO_UNEXPLAINED
    if not covered and finding.by_phase and worth_covering and expects(echo, Event.SECOND_ECHO):
        return Event.SECOND_ECHO
    if covered and finding.by_phase and expects(echo, Event.PATH_ALTERED):
        return Event.PATH_ALTERED
    if covered and near and expects(echo, Event.SAME_ECHO):
        return Event.SAME_ECHO
    return Event.ECHO_HEARD


@inlined
def _move_window(c: Controlled, hops: int) -> None:
    shift_taps(c.subtractor, move_by(c.aligner, hops))


@inlined
def _note_echo_at(c: Controlled, delay: float) -> None:
    note_delay(c.echo, delay)
    set_strongest_tap(c.subtractor, tap_of(c.aligner, delay))


@inlined
def _first_tap(c: Controlled, finding: Finding) -> int:
    return tap_of(c.aligner, finding.onset * c.aligner.hop) - min(_LEAD_TAPS, c.subtractor.tail)


@kernel
def _learn_echo(c: Controlled, finding: Finding) -> None:
    peak = tap_of(c.aligner, finding.lag * c.aligner.hop)
    cover_echo(c.subtractor, max(_first_tap(c, finding), 0), max(peak, 0))
    raise_covariance(c.subtractor, 0.0)
    resume_learning(c.subtractor)
    note_placing(c.echo)
    forget_template(c.aligner.slip)
    searches = search_report(c.estimator)
    if abs(searches.first_lag + searches.envelope_lag - finding.lag) > NEAR_LAGS:
        restart_searches(c.estimator)  # The envelope search is slower, and still favours the old delay.
    else:
        restart_phase_search(c.estimator)


@kernel
def _place_filter(c: Controlled, finding: Finding) -> None:
    """Start the window at an echo. It moves by whole groups if there are weights, which then lose nothing."""
    start = _first_tap(c, finding)
    _move_window(c, start if is_empty(c.subtractor) else start // GROUP * GROUP)
    _note_echo_at(c, finding.lag * c.aligner.hop)
    _learn_echo(c, finding)


@inlined
def _add_cluster(c: Controlled, finding: Finding) -> None:
    """Cover a second echo. If the window cannot hold both, it goes to the new one."""
    if not _fits_window(c, finding):
        _place_filter(c, finding)
        return
    start, taps = _first_tap(c, finding), c.aligner.taps
    end = tap_of(c.aligner, finding.lag * c.aligner.hop) + min(GROUP * c.subtractor.tail, taps) // 2
    if start < 0:
        _move_window(c, start // GROUP * GROUP)
    elif end > taps:
        _move_window(c, -((taps - end) // GROUP) * GROUP)
    _learn_echo(c, finding)


@inlined
def _replace_path(c: Controlled, finding: Finding) -> None:
    clear_path(c.subtractor)
    leave_path(c.known)
    _place_filter(c, finding)


@inlined
def _relearn(c: Controlled) -> None:
    raise_covariance(c.subtractor, _RELEARN_PRECISION)
    restart_phase_search(c.estimator)


@kernel
def _act_on_finding(c: Controlled, finding: Finding) -> None:
    fit = path_fit(c.subtractor)
    action = fire(c.echo, _event_for(c, finding, fit))
    note_sign(c.echo)
    if action == Action.PLACE_FILTER:
        _place_filter(c, finding)
    elif action == Action.REPLACE_PATH:
        _replace_path(c, finding)
    elif action == Action.ADD_CLUSTER:
        _add_cluster(c, finding)
    elif action == Action.RELEARN:
        _relearn(c)
    elif action == Action.NOTE_DELAY:
        _note_echo_at(c, finding.lag * c.aligner.hop)
        if fit.steady_hops > _STOPPED_HOPS:  # Until then, the finding may be of an echo that has just ended.
            resume_learning(c.subtractor)
    elif action == Action.NOTE_LEAD:
        note_early_delay(c.echo, finding.lag * c.aligner.hop)


@inlined
def _recall(c: Controlled, match: Match) -> None:
    recall_path(c.known, match.path, c.subtractor)
    shift_taps(
        c.subtractor,
        jump(c.aligner, match.start * c.aligner.hop - delay_of(c.aligner, 0.0), c.aligner.line.length),
    )
    if not match.in_use:
        set_rate(c.aligner.drift, match.drift)
    _note_echo_at(c, match.lag * c.aligner.hop)
    note_placing(c.echo)
    forget_template(c.aligner.slip)
    restart_searches(c.estimator)


@kernel
def _try_known_paths(c: Controlled) -> bool:
    """Go back to a known path if the phase search hears one. Return whether it did."""
    fit = path_fit(c.subtractor)
    if fit.present and not _has_gone(fit):
        return False  # This is a second echo, which may well be like the first.
    match = recognise_path(c.known, c.estimator, _CORRELATION)
    unmoved = match.in_use and abs(match.start - delay_of(c.aligner, 0.0) / c.aligner.hop) < _SAME_DELAY
    if match.path == NO_PATH or unmoved or fire(c.echo, Event.KNOWN_PATH_HEARD) != Action.RECALL_PATH:
        return False
    _recall(c, match)
    return True


@inlined
def _follow_path(c: Controlled, fit: PathFit) -> None:
    _note_echo_at(c, delay_of(c.aligner, find_strongest_tap(c.subtractor)))
    if fit.steady_hops > _SETTLED_HOPS and fit.gain != 1:
        absorb_gain(c.subtractor)
    if fit.steady_hops > _REVIEW_HOPS:
        note_progress(c.known)


@kernel
def _review(c: Controlled) -> None:
    fit = path_fit(c.subtractor)
    plain, well_fitted = fit.main_left < _PLAIN_ECHO, fit.mean_fit > _CONVERGED_FIT
    if judge_convergence(c.echo, _REVIEW_HOPS, plain, fit.present, well_fitted) == Action.RESTART_SEARCH:
        restart_phase_search(c.estimator)
    if fit.present and fire(c.echo, Event.PATH_PRESENT) == Action.FOLLOW_PATH:
        _follow_path(c, fit)
    keep_in_range(c.estimator, 0.0 if looks_back(c.echo) else echo_delay(c.echo) / c.aligner.hop)


@inlined
def _watch_skew(c: Controlled, frame: Frame) -> None:
    """Run the skew search while an echo is heard and the filter does badly on it."""
    fit, tap = path_fit(c.subtractor).mean_fit, strongest_tap(c.subtractor)
    heard = expects(c.echo, Event.SKEW_FOUND) and has_fresh_sign(c.echo) and tap >= 0
    if fit > _UNSKEWED_FIT:
        restart_skew_search(c.estimator)
    elif frame.ends_step and heard and fit < _SKEWED_FIT:
        skew = estimate_skew(c.estimator, c.aligner.line, tap, frame.mic)
        if skew and fire(c.echo, Event.SKEW_FOUND) == Action.CORRECT_SKEW:
            set_rate(c.aligner.drift, drift_rate(c.aligner.drift) + skew)
            restart_skew_search(c.estimator)
            raise_covariance(c.subtractor, 0.0)


@inlined
def _watch_slip(c: Controlled, frame: Frame) -> None:
    """Follow a slip as if the player had made it. The sound that the room already holds keeps its time."""
    if not expects(c.echo, Event.DELAY_SLIPPED):
        return
    aligner, sub, tap = c.aligner, c.subtractor, max(strongest_tap(c.subtractor), 0)
    fit, learned = path_fit(sub), has_path(c.echo)
    may_slip = hears_echo(c.echo) and not fit.stopped and not (learned and fit.fit > _UNSLIPPED_FIT)
    path = KnownEcho(tap, filter_output(sub).echo, fit.usual_gain, may_slip, learned, is_adapting(sub))
    hops = detect_slip(aligner.slip, aligner.line, frame.mic, path)
    if hops and fire(c.echo, Event.DELAY_SLIPPED) == Action.SLIP_WINDOW:
        note_slip(c.echo, hops * aligner.hop, float(aligner.max_offset))
        shift_taps(sub, jump(aligner, hops * aligner.hop, tap + _SLIP_HOPS))


@kernel
def control(c: Controlled, frame: Frame, finding: Finding, far_active: bool) -> None:
    """Take the hop that the filters and the searches have just worked on, and ready them for the next."""
    promising = finding.score > _RECOGNITION_SCORE and expects(c.echo, Event.KNOWN_PATH_HEARD)
    recalled = promising and _try_known_paths(c)
    if not recalled and (finding.by_phase or finding.by_envelope):
        _act_on_finding(c, finding)
    if far_active:
        count_active_hops(c.echo, 1)
        if active_hops(c.subtractor) % _REVIEW_HOPS == 0:
            _review(c)
        _watch_skew(c, frame)
        _watch_slip(c, frame)


@inlined
def postpone(c: Controlled, samples: float) -> None:
    """The echo now comes `samples` later after the far end, and the window goes with it."""
    lengthen_delay(c.echo, samples, float(c.aligner.max_offset))
    shift_taps(c.subtractor, slide(c.aligner, samples))


@inlined
def follow_drift(c: Controlled, samples: float) -> None:
    """Like `postpone`, for one hop's drift, which the phase search can follow too."""
    compensate_drift(c.estimator, samples / c.aligner.hop)
    postpone(c, samples)


@kernel
def relearn_path(c: Controlled) -> None:
    """Another microphone has become the lead. Its echo is at the same delay, by another path."""
    tap = strongest_tap(c.subtractor)
    clear_path(c.subtractor)
    leave_path(c.known)
    if tap >= 0:
        set_strongest_tap(c.subtractor, tap)
        cover_echo(c.subtractor, 0, tap)
    else:
        start_filters(c.subtractor, False)
    resume_learning(c.subtractor)
    restart_searches(c.estimator)


@kernel
def search_again(c: Controlled) -> None:
    """The far end has skipped ahead, so what the searches have heard says nothing of where its echo is."""
    restart_searches(c.estimator)
    lose_echo(c.echo)


@inlined
def needed_history(c: Controlled) -> float:
    """Return how many samples of the far end's past the window and the searches need, to follow an echo."""
    if not hears_echo(c.echo):
        return 0.0
    return max(delay_of(c.aligner, float(c.aligner.taps)), last_lag(c.estimator) * c.aligner.hop)
