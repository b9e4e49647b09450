"""Every 20 ms, judges a frozen copy of the shadow filter against the main filter, on audio new to both.

An adapting filter can lower its own error by predicting the near voice. A frozen one can only be lucky,
so it is believed when the far end is plainly alone, or when it has won clearly several times running.
The same verdicts steer the shadow filter's regularization, and tell the suppressor how much echo is left.
The cost is about ten passes over the taps for each trial.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import scalar_log
from echocancel.engine.line.hybrid_filter import (
    SILENCE,
    LineFilter,
    note_new_weights,
    reach,
    reset_covariance,
    restart,
    take_turn,
)
from echocancel.engine.line.pruning import prune, widen

_DB_PER_NEPER = 10 / np.log(10)
TRIAL_HOPS = 4
# The residual is the power of the echo that the main filter leaves, as a fraction of the far end's power.
MAX_RESIDUAL = 1.0  # A hybrid returns less than it is sent.
_FIRST_RESIDUAL = 0.25  # G.168's worst line loses 6 dB. That is assumed until the residual has been measured.
_AUDIBLE = 1e-10  # Nothing fainter than 16-bit dither counts as a sound.
_ACTIVE = 1e-3  # The far end counts as active within 30 dB of its peak power.
_PEAK_DECAY = 1 - 1 / 1500  # Per trial, so that peak lasts 30 s.
_NOISE_TRIALS = 75  # The noise is the quietest trial of the last 1.5 to 3 s. Few people talk longer unbroken.
_NOISE_RISE = 3.0  # For those who do, it rises by no more than this factor in each 1.5 s.
# A far end that has been narrow for 50 ms proves no path. After 0.2 s it is a tone, and no vowel.
_NARROW_STEPS, _TONE_STEPS = 5, 20
_RECENT, _SUSTAINED = 0.15, 0.03  # Per trial, for averages over 0.13 s and 0.7 s.

# A CUSUM test proves a new path. A trial's win counts for what it has above the drift, up to _MOST_DB. With
# half of this threshold, two voices at one pitch pass for an echo.
_CUSUM_DRIFT_DB, _MOST_DB, _CUSUM_THRESHOLD_DB = 2.0, 6.0, 24.0
_SUSTAINED_WIN_DB = 1.0  # This mean win proves an echo that is too far under the noise to win by more.
_CANCELS = 0.5  # A candidate that leaves less than this fraction of the microphone has found something.
_STALLED_DB = -0.25  # With a lower mean win, the shadow filter has stopped converging.
# Weights that multiply the power by this, so many trials running, have diverged and are cleared. Those
# learned on a tone can be wrong by any amount at other frequencies, and starting again is quicker than
# unlearning.
_DIVERGED, _DIVERGED_TRIALS = 4.0, 5
# They must also leave this much, as good weights add a little where there is no echo.
_DIVERGED_RESIDUAL = 0.1
# One phoneme often leaves the first of these times the residual, seldom the second.
_USUAL, _UNUSUAL = 4.0, 10.0

# Per trial: the residual's usual smoothing, and how fast it falls while the filter converges.
_RESIDUAL_RATE, _RESIDUAL_PLUNGE = 0.1, 0.3
# Its fastest rise in a trial. After an unusual error it only creeps, for a syllable or two, or the soft
# ends of a near voice's words would ratchet it up to the voice's level.
_RESIDUAL_CLIMB, _RESIDUAL_CREEP, _HANGOVER_TRIALS = 1.1, 1.015, 20
# Until the filter knows where in the window the echo lies, a lull says nothing of it: the far end's last word
# is still in the window when its echo has passed.
_LULL = 0.1
# Until an echo shows, it falls by 23 dB a second, so that a line with none is left alone.
_NO_ECHO_DECAY = 0.9

# The shadow filter's covariance, as multiples of what it would be if the whole error were echo. The least
# keeps it looking for a new path. The most is above 1, as speech hides error where it has little power.
_LEAST_COVARIANCE, _MOST_COVARIANCE = 0.1, 100.0
# The covariance is multiplied by _AFTER_WIN after a clear win, and by _AFTER_LOSS after a loss.
_CLEAR_WIN_DB, _AFTER_WIN, _AFTER_LOSS = 1.5, 2.0, 0.85
_FASTEST_RISE, _FASTEST_FALL = 4.0, 0.7  # It changes by no more than these factors in one trial.

_SCALARS = np.dtype(
    [
        ("cusum_db", "f8"),  # towards _CUSUM_THRESHOLD_DB
        ("sustained_db", "f8"),  # the candidates' mean win
        ("residual", "f8"),  # the power of the echo that the main filter leaves, over the far end's
        ("broad_residual", "f8"),  # the same before the far end became a tone
        ("narrow_steps", "i8"),  # for which it has been one
        ("noise", "f8"),  # the line's background power
        ("next_noise", "f8"),
        ("noise_age", "i8"),
        ("far_peak", "f8"),
        ("recent_far", "f8"),
        ("recent_error", "f8"),
        ("mic_level", "f8"),  # powers while the far end talks alone
        ("error_level", "f8"),
        ("hangover_trials", "i8"),
        ("diverged_trials", "i8"),
        ("far_active", "?"),
        ("echo_heard", "?"),  # by the delay search
        ("has_path", "?"),  # an echo has been proved
    ],
    align=True,
)


class Trials(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS
    samples: int


class _Powers(NamedTuple):
    """One trial's mean powers."""

    far: float
    mic: float
    main: float  # the main filter's error
    candidate: float
    difference: float  # between those two errors


def new_trials(hop: int) -> Trials:
    now = np.zeros(1, _SCALARS)
    now["residual"] = _FIRST_RESIDUAL
    now["noise"] = now["next_noise"] = np.inf
    return Trials(now, TRIAL_HOPS * hop)


@inlined
def expect_new_echo(t: Trials) -> None:
    """The search hears an echo where the main filter has none: suppress it until they have learned it."""
    t.now[0].echo_heard, t.now[0].residual = True, _FIRST_RESIDUAL


@inlined
def is_tone(t: Trials) -> bool:
    return t.now[0].narrow_steps >= _TONE_STEPS


@inlined
def note_bandwidth(t: Trials, f: LineFilter, narrow: bool) -> None:
    """Take a step of the far end. What a tone has taught holds only while it lasts."""
    now = t.now[0]
    if narrow and not now.narrow_steps:
        now.broad_residual = now.residual
    elif is_tone(t) and not narrow:
        now.residual = max(now.residual, now.broad_residual)
        if not now.has_path:
            now.residual = _FIRST_RESIDUAL if now.echo_heard else now.residual
            _clear(f)
            reset_covariance(f)
    now.narrow_steps = now.narrow_steps + 1 if narrow else 0


@kernel
def _clear(f: LineFilter) -> None:
    for tap in range(len(f.main)):
        f.main[tap] = f.candidate[tap] = 0.0
    restart(f, f.main)


@inlined
def _track_levels(t: Trials, p: _Powers) -> None:
    now, error = t.now[0], min(p.main, p.mic)
    now.far_peak = max(p.far, _PEAK_DECAY * now.far_peak)
    now.far_active = p.far > max(_ACTIVE * now.far_peak, _AUDIBLE)
    now.noise, now.next_noise = min(now.noise, error), min(now.next_noise, error)
    now.noise_age += 1
    if now.noise_age == _NOISE_TRIALS:
        now.noise = min(now.next_noise, max(_NOISE_RISE * now.noise, _AUDIBLE))
        now.next_noise, now.noise_age = error, 0


@kernel
def _verdict(t: Trials, p: _Powers, win_db: float) -> tuple[bool, bool]:
    """Return whether the candidate is to be believed, and whether it proves a new path."""
    now = t.now[0]
    now.cusum_db = max(now.cusum_db + min(win_db, _MOST_DB) - _CUSUM_DRIFT_DB, 0.0)
    now.sustained_db += _SUSTAINED * (min(max(win_db, -_MOST_DB / 2), _MOST_DB / 2) - now.sustained_db)
    proved, sustained = now.cusum_db > _CUSUM_THRESHOLD_DB, now.sustained_db > _SUSTAINED_WIN_DB
    now.echo_heard |= proved
    now.has_path |= (proved or sustained) and now.narrow_steps < _NARROW_STEPS
    # The last term keeps a shadow filter that was led astray from winning in a lull.
    alone = (
        now.has_path
        and p.candidate < min(2 * now.noise + _USUAL * now.residual * p.far, _CANCELS * p.mic)
        and p.difference < _UNUSUAL * now.residual * p.far
    )
    if proved or alone:
        now.cusum_db = 0.0
    return win_db > 0 and (proved or alone or sustained), proved


@inlined
def _blend(p: _Powers) -> float:
    """How far to move the main filter to a candidate that has won. Narrow wins average out the noise."""
    gained = p.main - p.candidate
    best = min(0.5 + 0.5 * gained / p.difference, 1.0)  # the mix that would have left the least error
    return best * min(0.3 + 2 * gained / np.sqrt(p.main * p.difference), 1.0)


@kernel
def _track_residual(t: Trials, p: _Powers, changed: bool) -> None:
    """Follow the residual down quickly, and up only while the error cannot be a near voice."""
    now, error = t.now[0], min(p.main, p.mic)
    measured = min(max(error - now.noise, 0.1 * error) / p.far, MAX_RESIDUAL)
    unusual = error > 2 * now.noise + _UNUSUAL * now.residual * p.far and not changed
    now.hangover_trials = _HANGOVER_TRIALS if unusual else max(now.hangover_trials - 1, 0)
    if changed:
        now.residual = max(now.residual, measured)
    elif not (now.has_path or now.echo_heard):
        now.residual = max(now.residual * _NO_ECHO_DECAY, SILENCE)
    elif now.has_path or p.mic > _LULL * now.recent_error:
        rate = (
            _RESIDUAL_PLUNGE
            if _UNUSUAL * measured < now.residual and not now.hangover_trials
            else _RESIDUAL_RATE
        )
        most = (_RESIDUAL_CREEP if now.hangover_trials else _RESIDUAL_CLIMB) * now.residual
        now.residual = min(now.residual + rate * (measured - now.residual), most)
    if unusual:
        return
    now.mic_level += _SUSTAINED * (p.mic - now.mic_level)
    now.error_level += _SUSTAINED * (error - now.error_level)


@kernel
def _steered(t: Trials, p: _Powers, win_db: float, covariance: float) -> float:
    """Return the covariance of all the weights together, given what it was."""
    now = t.now[0]
    now.recent_far += _RECENT * (p.far - now.recent_far)
    now.recent_error += _RECENT * (p.main - now.recent_error)
    all_echo = min(now.recent_error / now.recent_far, MAX_RESIDUAL)
    wanted = covariance * (_AFTER_WIN if win_db > _CLEAR_WIN_DB else _AFTER_LOSS if win_db < 0 else 1.0)
    wanted = min(max(wanted, _LEAST_COVARIANCE * all_echo), _MOST_COVARIANCE * all_echo)
    return min(max(wanted, _FASTEST_FALL * covariance), _FASTEST_RISE * covariance)


@inlined
def _act(t: Trials, f: LineFilter, p: _Powers) -> None:
    win_db, taps = _DB_PER_NEPER * scalar_log(p.main / p.candidate), len(f.main)
    believed, proved = _verdict(t, p, win_db)
    if believed:
        blend = np.float32(_blend(p))
        for tap in range(taps):
            f.main[tap] += blend * (f.candidate[tap] - f.main[tap])
    f.now[0].settled = (
        t.now[0].has_path and win_db < _CLEAR_WIN_DB and t.now[0].sustained_db < _SUSTAINED_WIN_DB
    )
    _track_residual(t, p, proved or f.now[0].subtracted < 0.5)
    f.now[0].covariance = _steered(t, p, win_db, f.now[0].covariance * taps) / taps
    if p.candidate < _CANCELS * p.mic:
        # Once it has stopped gaining, shrinking may be what keeps it from a long, weak tail.
        gaining = t.now[0].sustained_db > _STALLED_DB
        prune(f.shadow, max(p.candidate - t.now[0].noise, 0.0) / p.far if gaining else 0.0)
    else:
        widen(f.shadow)
    far_out = p.main > max(_DIVERGED * p.mic, _DIVERGED_RESIDUAL * p.far)
    t.now[0].diverged_trials = t.now[0].diverged_trials + 1 if far_out else 0
    if t.now[0].diverged_trials >= _DIVERGED_TRIALS:
        _clear(f)
    else:
        restart(f, f.main if p.candidate > 2 * p.main else f.shadow.weights)


@kernel
def judge(t: Trials, f: LineFilter) -> None:
    """End this trial, and begin the next with the shadow filter's weights as they are now."""
    sums, scale = f.sums[0], 1 / t.samples
    p = _Powers(
        sums.far * scale + SILENCE,
        sums.mic * scale + SILENCE,
        sums.main * scale + SILENCE,
        sums.candidate * scale + SILENCE,
        sums.difference * scale + SILENCE,
    )
    sums.far = sums.mic = sums.main = sums.candidate = sums.difference = 0.0
    _track_levels(t, p)
    if f.now[0].silent_samples > reach(f) + t.samples:
        return
    if t.now[0].far_active and p.mic > 2 * SILENCE:  # a muted microphone says nothing about the path
        _act(t, f, p)
    take_turn(f, f.now[0].settled and t.now[0].sustained_db < _STALLED_DB)
    for tap in range(len(f.main)):
        f.candidate[tap] = f.shadow.weights[tap]
    note_new_weights(f)
