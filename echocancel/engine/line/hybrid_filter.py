"""The line profile's work on each sample: a two-path filter, after Ochiai, Araseki and Ogihara (1977).

The shadow filter is the paper's BS-MPAPA at step size 1, controlled through its regularization. It adapts all
the time, so the near voice can mislead it. The output therefore comes from the main filter, which does not
adapt. `trials` moves it only towards a frozen copy of the shadow filter that has proved itself.
The cost is 4L to 5L multiplications a sample.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import WIDTH, add_product, lanes, load, total, zeros
from echocancel.engine.config import Config
from echocancel.filters import block_form
from echocancel.filters.projection import (
    Projection,
    advance,
    newest_energy,
    slot_of,
    solve_steps,
    update_gains,
)
from echocancel.filters.regressor import make_way
from echocancel.filters.runs import WIDE

# This power is far below 24-bit audio's. It keeps divisors from zero, and state from denormals.
SILENCE = 1e-14
_GROUP_MS = 4  # This is the paper's 32 taps at 8 kHz, and about the length of a hybrid's main lobe.
_ORDER = 8  # This is the paper's. On speech, order 4 converges 2 dB behind it, and order 2 another 3 dB.
# The shadow filter steps once for each block of samples. With the short block it converges as fast as with a
# step in every sample. The long one is up to 2 dB slower, and costs half as much.
_SHORT_BLOCK, _LONG_BLOCK = _ORDER // 2, _ORDER
# It is far above the paper's, so that a hybrid's weak ringing is learned as fast as its main lobe.
_RHO = 0.5
_Q = 1e-3  # This is the norm of an echo 60 dB down. Weaker weights are treated as all alike.
# Over all taps. It is so far above any hybrid's energy that the first steps are whole.
_FIRST_COVARIANCE = 10.0
_BRIEF_MS, _STEADY_MS = 8, 150  # Powers are averaged over about a pitch period, and over a syllable.
# The DC offset is averaged over this time. Any longer, and a near voice's rumble lingers in it.
_OFFSET_MS = 80
_FADE_MS = 1  # The estimate is faded in and out, so that there is no click.
# The estimate is faded out once subtracting it multiplies the power by this much. A near voice that
# happens to oppose the echo does that by chance, so lower values let echo through in double talk.
_BRIEF_HARM, _STEADY_HARM = 10.0, 1.4
_FULL_HARM = 1.3  # At this multiple of those, nothing is subtracted.
_CREST = 8.0  # No echo peaks this far over the microphone's level. A wild estimate does, until it has faded.

_SCALARS = np.dtype(
    [
        ("covariance", "f8"),  # p: the expected squared error of one weight of average gain
        ("far_power", "f8"),  # x'Gx / L: the far end's power, weighted to where the echo comes from
        ("dc_offset", "f8"),
        ("brief_mic", "f8"),
        ("brief_error", "f8"),
        ("steady_mic", "f8"),
        ("steady_error", "f8"),
        ("subtracted", "f8"),  # how much of the estimate is subtracted, from 0 to 1
        ("block_peak", "f8"),  # the largest squared error since the last step
        ("block_samples", "i8"),
        ("silent_samples", "i8"),  # since the window's far end was last other than zero
        ("is_ahead", "?"),  # whether `estimates` holds the next sample's
        ("settled", "?"),  # whether the trials have stopped finding clearly better weights
        ("resting", "?"),  # whether the shadow filter takes no steps in this trial
    ],
    align=True,
)
_SUMS = np.dtype([(name, "f8") for name in ("far", "mic", "main", "candidate", "difference")])


class _Rates(NamedTuple):
    """One sample as a fraction of each time constant."""

    brief: float
    steady: float
    offset: float
    fade: float


class LineFilter(NamedTuple):
    shadow: Projection
    candidate: np.ndarray  # (L,) the shadow filter's weights as they were when this trial began
    main: np.ndarray  # (L,)
    estimates: np.ndarray  # (6,): see `_estimate_two`
    now: np.ndarray  # (1,) of _SCALARS
    sums: np.ndarray  # (1,) of _SUMS: this trial's energies, of both ends, both errors and their difference
    rates: _Rates


def new_line_filter(config: Config) -> LineFilter:
    size = WIDE * max(round(config.samples(_GROUP_MS) / WIDE), 1)
    length = size * -(-config.samples(config.tail_ms) // size)
    now = np.zeros(1, _SCALARS)
    now["covariance"], now["subtracted"] = _FIRST_COVARIANCE / length, 1
    return LineFilter(
        shadow=block_form.new_state(length, _ORDER, size),
        candidate=zeros(length),
        main=zeros(length),
        estimates=np.zeros(6),
        now=now,
        sums=np.zeros(1, _SUMS),
        rates=_Rates(*(1 / config.samples(ms) for ms in (_BRIEF_MS, _STEADY_MS, _OFFSET_MS, _FADE_MS))),
    )


@inlined
def reach(f: LineFilter) -> int:
    """How many far samples the shadow filter remembers."""
    return len(f.main) + 2 * len(f.shadow.errors) + len(f.shadow.regressor.sums)


@inlined
def reset_covariance(f: LineFilter) -> None:
    """Let the shadow filter take whole steps, as it does at the start."""
    f.now[0].covariance = _FIRST_COVARIANCE / len(f.main)


@inlined
def take_far(f: LineFilter, sample: float) -> None:
    advance(f.shadow, sample)


@kernel
def _estimate_two(f: LineFilter) -> None:
    """Fill `f.estimates` for this sample, and for the next as if that were zero.

    The two share each load of the weights, which would otherwise set the pace.
    """
    samples, start = f.shadow.regressor.samples, make_way(f.shadow.regressor)
    main = candidate = shadow = next_main = next_candidate = next_shadow = lanes(0.0)
    for block in range(len(f.main) // WIDTH):
        tap = block * WIDTH
        far, next_far = load(samples, start + tap + 1), load(samples, start + tap)
        weights = load(f.main, tap)
        main, next_main = add_product(main, weights, far), add_product(next_main, weights, next_far)
        weights = load(f.candidate, tap)
        candidate = add_product(candidate, weights, far)
        next_candidate = add_product(next_candidate, weights, next_far)
        weights = load(f.shadow.weights, tap)
        shadow, next_shadow = add_product(shadow, weights, far), add_product(next_shadow, weights, next_far)
    for index, summed in enumerate((main, candidate, shadow, next_main, next_candidate, next_shadow)):
        f.estimates[index] = total(summed)


@inlined
def _estimates(f: LineFilter, far: float) -> tuple[float, float, float]:
    """Return the echo by the main filter, the candidate and the shadow filter. `far` is the newest sample."""
    now, e = f.now[0], f.estimates
    if now.is_ahead:
        now.is_ahead = False
        return e[3] + far * f.main[0], e[4] + far * f.candidate[0], e[5] + far * f.shadow.weights[0]
    _estimate_two(f)
    now.is_ahead = True
    return float(e[0]), float(e[1]), float(e[2])


@inlined
def note_new_weights(f: LineFilter) -> None:
    """Call this after a change to any of the three filters."""
    f.now[0].is_ahead = False


@kernel
def _step(f: LineFilter, error: float) -> None:
    """One step of (25), with a Kalman filter's delta: the noise's power over the weights' covariance."""
    shadow, now = f.shadow, f.now[0]
    block_form.take_columns(shadow, now.block_samples, _RHO, _Q)
    # The second term catches a voice's very first samples.
    noise = max(now.brief_error, 0.25 * now.block_peak)
    solve_steps(shadow, error, 1.0, noise / (now.block_samples * now.covariance + SILENCE))
    block_form.apply_steps(shadow)
    note_new_weights(f)


@inlined
def _learn(f: LineFilter, error: float) -> None:
    """Take the shadow filter's error in the newest sample."""
    now, slot = f.now[0], slot_of(f.shadow, 0)
    f.shadow.errors[slot], now.block_peak = error, max(now.block_peak, error * error)
    now.block_samples += 1
    if now.block_samples >= (_LONG_BLOCK if now.settled else _SHORT_BLOCK):
        if now.resting:
            update_gains(f.shadow, _RHO, _Q)
        else:
            _step(f, error)
        now.far_power = newest_energy(f.shadow) / len(f.main)
        now.block_samples, now.block_peak = 0, 0.0


@kernel
def restart(f: LineFilter, weights: np.ndarray) -> None:
    """Let the shadow filter carry on from `weights`."""
    block_form.restart(f.shadow, weights)
    note_new_weights(f)
    f.now[0].block_samples = 0


@inlined
def take_turn(f: LineFilter, stalled: bool) -> None:
    """Begin a trial. A shadow filter that has `stalled` rests in every second one, and then starts afresh."""
    now = f.now[0]
    if now.resting:
        restart(f, f.shadow.weights)
    now.resting = stalled and not now.resting


@inlined
def _guard(f: LineFilter, mic: float, error: float) -> None:
    """Stop subtracting an estimate that makes the microphone louder."""
    now, brief, steady, fade = f.now[0], f.rates.brief, f.rates.steady, f.rates.fade
    now.brief_mic += brief * (mic * mic + SILENCE - now.brief_mic)
    now.brief_error += brief * (error * error + SILENCE - now.brief_error)
    now.steady_mic += steady * (mic * mic + SILENCE - now.steady_mic)
    now.steady_error += steady * (error * error + SILENCE - now.steady_error)
    now.steady_error = min(now.steady_error, 4 * now.steady_mic)  # so that a bad moment is soon forgotten
    wanted, most_brief, most_steady = 1.0, _BRIEF_HARM * now.brief_mic, _STEADY_HARM * now.steady_mic
    if now.brief_error > most_brief or now.steady_error > most_steady:
        harm = max(now.brief_error / most_brief, now.steady_error / most_steady)
        wanted = max((_FULL_HARM - harm) / (_FULL_HARM - 1), 0.0)
    now.subtracted = min(max(wanted, now.subtracted - fade), now.subtracted + fade)


@inlined
def subtract(f: LineFilter, far: float, mic: float) -> float:
    """Return `mic` less its echo. `far` is the sample at the window's first tap."""
    now, sums = f.now[0], f.sums[0]
    now.silent_samples = 0 if far else now.silent_samples + 1
    centred = mic - now.dc_offset  # no echo explains DC, so it is not learned from
    main = candidate = shadow = 0.0
    if now.silent_samples <= reach(f):
        take_far(f, far)
        main, candidate, shadow = _estimates(f, far)
    error = centred - main
    _guard(f, centred, error)
    if now.silent_samples <= reach(f):
        _learn(f, centred - shadow)
    now.dc_offset += f.rates.offset * (centred - now.subtracted * main + SILENCE)
    sums.far += now.far_power
    sums.mic += centred * centred
    sums.main += error * error
    sums.candidate += (centred - candidate) ** 2
    sums.difference += (candidate - main) ** 2
    limit = _CREST * np.sqrt(max(now.brief_mic, now.steady_mic))
    return mic - min(max(now.subtracted * main, -limit), limit)
