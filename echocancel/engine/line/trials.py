"""Every 20 ms, judges a frozen copy of the learner's weights against the held ones, on audio new to both.

An adapting filter can lower its own error by predicting the near voice. A frozen one can only be lucky,
so it is believed when the far end is plainly alone, or when it has won clearly several times running.
The same verdicts steer the learner's regularization, and tell the suppressor how much echo is left.
The cost is about ten passes over the taps for each trial.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import scalar_log
from echocancel.engine.line.hybrid_filter import SILENCE, LineFilter, reach
from echocancel.engine.line.pruning import prune, widen
from echocancel.filters.fast_form import restart, settle

_DB_PER_NEPER = 10 / np.log(10)
MAX_LEAK = 1.0  # a hybrid returns less than it is sent
_FIRST_LEAK = 0.25  # G.168's worst line loses 6 dB; this is assumed until the leak is known
_TRIAL_HOPS = 4
_AUDIBLE = 1e-10  # a far-end power under 16-bit dither
_ACTIVE = 1e-3  # of its peak power: the far end counts as active within 30 dB of it
_PEAK_DECAY = 1 - 1 / 1500  # a trial: 30 s
_NOISE_TRIALS = 75  # the noise is the quietest trial of the last 1.5 to 3 s: few people talk longer unbroken
_NOISE_RISE = 3.0  # at most, in each 1.5 s, for those who do
_RECENT, _SUSTAINED = 0.15, 0.03  # a trial's share of averages over 0.13 and 0.7 s

# A trial's win counts for what it has above the first figure, up to the second, and the third proves
# a new path. With half of that, two voices at one pitch were taken for an echo.
_PAR_DB, _MOST_DB, _PROOF_DB = 2.0, 6.0, 24.0
_SUSTAINED_WIN_DB = 1.0  # on average, proves an echo that is too far under the noise to win by more
_CANCELS = 0.5  # a candidate that leaves less than this of the microphone has found something
_STALLED_DB = -0.25  # a mean win below this: the learner is no longer converging
# Weights that multiply the power by this, so many trials running, are cleared. Those learned on a tone
# can be wrong by any amount at other frequencies, and starting again is quicker than unlearning them.
_RUINED, _RUINED_TRIALS = 4.0, 5
_RUINED_LEAK = 0.1  # and leak this much: good weights also add a little where the line returns nothing
_USUAL, _UNUSUAL = 4.0, 10.0  # times the leak: what one phoneme often leaves, and what it seldom does

# A trial's share of the leak's average, and of its fall while the filter converges.
_LEAK_RATE, _LEAK_PLUNGE = 0.1, 0.3
# Its fastest rise in a trial. After an unusual error it only creeps, for a syllable or two, or the soft
# ends of a near voice's words would ratchet it up to the voice's level.
_LEAK_CLIMB, _LEAK_CREEP, _WARY_TRIALS = 1.1, 1.015, 20
_NO_ECHO_DECAY = (
    0.9  # a trial, until an echo shows itself: 23 dB a second, so that a line with none is left alone
)

# The learner's uncertainty, as multiples of what it would be if the whole error were echo. The least
# keeps it looking for a new path. The most is above 1, as speech hides error where it has little power.
_LEAST_DOUBT, _MOST_DOUBT = 0.1, 100.0
_CLEAR_WIN_DB = 1.5
_AFTER_WIN, _AFTER_LOSS = 2.0, 0.85  # factors on the uncertainty
_FASTEST_RISE, _FASTEST_FALL = 4.0, 0.7

_SCALARS = np.dtype(
    [
        ("evidence_db", "f8"),  # towards _PROOF_DB
        ("sustained_db", "f8"),  # the candidates' mean win
        ("leak", "f8"),  # the power of the echo that the held weights leave, over the far end's
        ("noise", "f8"),  # the line's background power
        ("next_noise", "f8"),
        ("noise_age", "i8"),
        ("far_peak", "f8"),
        ("recent_far", "f8"),
        ("recent_error", "f8"),
        ("mic_level", "f8"),  # powers while the far end talks alone
        ("error_level", "f8"),
        ("wary_trials", "i8"),
        ("ruined_trials", "i8"),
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
    held: float  # the held weights' error
    candidate: float
    difference: float  # between those two errors


def new_trials(hop: int) -> Trials:
    now = np.zeros(1, _SCALARS)
    now["leak"] = _FIRST_LEAK
    now["noise"] = now["next_noise"] = np.inf
    return Trials(now, _TRIAL_HOPS * hop)


@inlined
def expect_new_echo(t: Trials) -> None:
    """The search hears an echo where the held weights have none: suppress it until they have learned it."""
    t.now[0].echo_heard, t.now[0].leak = True, _FIRST_LEAK


@inlined
def _track_levels(t: Trials, p: _Powers) -> None:
    now, error = t.now[0], min(p.held, p.mic)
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
    now.evidence_db = max(now.evidence_db + min(win_db, _MOST_DB) - _PAR_DB, 0.0)
    now.sustained_db += _SUSTAINED * (min(max(win_db, -_MOST_DB / 2), _MOST_DB / 2) - now.sustained_db)
    proved, sustained = now.evidence_db > _PROOF_DB, now.sustained_db > _SUSTAINED_WIN_DB
    now.has_path |= proved or sustained
    alone = (
        now.has_path
        and p.candidate < min(2 * now.noise + _USUAL * now.leak * p.far, _CANCELS * p.mic)
        and p.difference < _UNUSUAL * now.leak * p.far  # or a learner that was led astray wins in a lull
    )
    if proved or alone:
        now.evidence_db = 0.0
    return win_db > 0 and (proved or alone or sustained), proved


@inlined
def _blend(p: _Powers) -> float:
    """How far to move the held weights to a candidate that has won. Narrow wins average out the noise."""
    gained = p.held - p.candidate
    best = min(0.5 + 0.5 * gained / p.difference, 1.0)  # the mix that would have left the least error
    return best * min(0.3 + 2 * gained / np.sqrt(p.held * p.difference), 1.0)


@kernel
def _track_leak(t: Trials, p: _Powers, changed: bool) -> None:
    """Follow the leak down quickly, and up only while the error cannot be a near voice."""
    now, error = t.now[0], min(p.held, p.mic)
    leak = min(max(error - now.noise, 0.1 * error) / p.far, MAX_LEAK)
    unusual = error > 2 * now.noise + _UNUSUAL * now.leak * p.far and not changed
    now.wary_trials = _WARY_TRIALS if unusual else max(now.wary_trials - 1, 0)
    if changed:
        now.leak = max(now.leak, leak)
    elif not (now.has_path or now.echo_heard):
        now.leak = max(now.leak * _NO_ECHO_DECAY, SILENCE)
    else:
        rate = _LEAK_PLUNGE if _UNUSUAL * leak < now.leak and not now.wary_trials else _LEAK_RATE
        most = (_LEAK_CREEP if now.wary_trials else _LEAK_CLIMB) * now.leak
        now.leak = min(now.leak + rate * (leak - now.leak), most)
    if unusual:
        return
    now.mic_level += _SUSTAINED * (p.mic - now.mic_level)
    now.error_level += _SUSTAINED * (error - now.error_level)


@kernel
def _steered(t: Trials, p: _Powers, win_db: float, doubt: float) -> float:
    """Return the uncertainty of all the weights together, given what it was."""
    now = t.now[0]
    now.recent_far += _RECENT * (p.far - now.recent_far)
    now.recent_error += _RECENT * (p.held - now.recent_error)
    all_echo = min(now.recent_error / now.recent_far, MAX_LEAK)
    wanted = doubt * (_AFTER_WIN if win_db > _CLEAR_WIN_DB else _AFTER_LOSS if win_db < 0 else 1.0)
    wanted = min(max(wanted, _LEAST_DOUBT * all_echo), _MOST_DOUBT * all_echo)
    return min(max(wanted, _FASTEST_FALL * doubt), _FASTEST_RISE * doubt)


@inlined
def _act(t: Trials, f: LineFilter, p: _Powers) -> None:
    win_db, taps = _DB_PER_NEPER * scalar_log(p.held / p.candidate), len(f.held)
    believed, proved = _verdict(t, p, win_db)
    if believed:
        blend = np.float32(_blend(p))
        for tap in range(taps):
            f.held[tap] += blend * (f.candidate[tap] - f.held[tap])
    _track_leak(t, p, proved or f.now[0].share < 0.5)
    f.now[0].uncertainty = _steered(t, p, win_db, f.now[0].uncertainty * taps) / taps
    if p.candidate < _CANCELS * p.mic:
        # Once it has stopped gaining, shrinking may be what keeps it from a long, weak tail.
        gaining = t.now[0].sustained_db > _STALLED_DB
        prune(f.learner, max(p.candidate - t.now[0].noise, 0.0) / p.far if gaining else 0.0)
    else:
        widen(f.learner)
    far_out = p.held > max(_RUINED * p.mic, _RUINED_LEAK * p.far)
    t.now[0].ruined_trials = t.now[0].ruined_trials + 1 if far_out else 0
    ruined = t.now[0].ruined_trials >= _RUINED_TRIALS
    if ruined:
        for tap in range(taps):
            f.held[tap] = 0.0
    restart(f.learner, f.held if ruined or p.candidate > 2 * p.held else f.learner.weights)


@kernel
def judge(t: Trials, f: LineFilter) -> None:
    """End this trial, and begin the next with the learner's weights as they are now."""
    sums, scale = f.sums[0], 1 / t.samples
    p = _Powers(
        sums.far * scale + SILENCE,
        sums.mic * scale + SILENCE,
        sums.held * scale + SILENCE,
        sums.candidate * scale + SILENCE,
        sums.difference * scale + SILENCE,
    )
    sums.far = sums.mic = sums.held = sums.candidate = sums.difference = 0.0
    _track_levels(t, p)
    if f.now[0].silent_samples > reach(f) + t.samples:
        return
    settle(f.learner)
    if t.now[0].far_active and p.mic > 2 * SILENCE:  # a muted microphone says nothing about the path
        _act(t, f, p)
    for tap in range(len(f.held)):
        f.candidate[tap] = f.learner.weights[tap]
