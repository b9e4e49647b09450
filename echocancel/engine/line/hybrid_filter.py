"""The line profile's work on each sample: BS-MPAPA that learns, and held weights that cancel.

The learner is the paper's filter at step size 1, controlled through its regularization. It adapts all
the time, so the near voice can mislead it. The output therefore comes from weights that are held
still, and that `trials` moves only towards a copy of the learner's that has proved itself.
The cost is about 4L multiplications a sample.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import WIDTH, lanes, load, total, zeros
from echocancel.engine.config import Config
from echocancel.filters import fast_form
from echocancel.filters.projection import (
    Projection,
    advance,
    extend_matrix,
    new_projection,
    slot_of,
    solve_steps,
    update_gains,
)
from echocancel.filters.regressor import newest, regressor_rows
from echocancel.filters.runs import WIDE

SILENCE = 1e-14  # a power far below 24-bit audio's, which keeps divisors from zero and state from denormals
_GROUP_MS = 4  # the paper's 32 taps at 8 kHz, which is about the length of a hybrid's main lobe
_ORDER = 8  # the paper's. On speech, 4 converges 2 dB behind it and 2 another 3 dB behind
_RHO = 0.5  # far above the paper's, so that a hybrid's weak ringing learns as fast as its main lobe
_Q = 1e-3  # the norm of an echo 60 dB down; weaker weights are treated as all alike
_FIRST_UNCERTAINTY = 10.0  # over all taps: so far above any hybrid's energy that the first steps are whole
_BRIEF_MS, _STEADY_MS = 8, 150  # how long powers are averaged: about a pitch period, and a syllable
_OFFSET_MS = 80  # for the DC offset's average: longer, and a near voice's rumble lingers in it
_FADE_MS = 1  # the estimate is faded in and out, so that there is no click
# The estimate is faded out once subtracting it multiplies the power by this much. A near voice that
# happens to oppose the echo does that by chance, so lower values let echo through in double talk.
_BRIEF_HARM, _STEADY_HARM = 10.0, 1.4
_FULL_HARM = 1.3  # times those: none of it is left
_CREST = 8.0  # no echo peaks this far over the microphone's level; a wild estimate does, until it has faded

_SCALARS = np.dtype(
    [
        ("uncertainty", "f8"),  # p: the expected squared error of one weight of average gain
        ("far_power", "f8"),  # x'Gx / L: the far end's power, weighted to where the echo comes from
        ("dc_offset", "f8"),
        ("brief_mic", "f8"),
        ("brief_error", "f8"),
        ("steady_mic", "f8"),
        ("steady_error", "f8"),
        ("share", "f8"),  # how much of the estimate is subtracted, from 0 to 1
        ("silent_samples", "i8"),  # since the window's far end was last other than zero
    ]
)
_SUMS = np.dtype([(name, "f8") for name in ("far", "mic", "held", "candidate", "difference")])


class LineFilter(NamedTuple):
    learner: Projection
    candidate: np.ndarray  # (L,) the learner's weights as they were when this trial began
    held: np.ndarray  # (L,)
    now: np.ndarray  # (1,) of _SCALARS
    sums: np.ndarray  # (1,) of _SUMS: this trial's energies, of both ends, both errors and their difference
    rates: tuple[float, float, float, float]  # a sample's share of the brief, steady, offset and fade times


def new_line_filter(config: Config) -> LineFilter:
    size = WIDE * max(round(config.samples(_GROUP_MS) / WIDE), 1)
    length = size * -(-config.samples(config.tail_ms) // size)
    brief, steady, offset, fade = (
        1 / config.samples(ms) for ms in (_BRIEF_MS, _STEADY_MS, _OFFSET_MS, _FADE_MS)
    )
    now = np.zeros(1, _SCALARS)
    now["uncertainty"], now["share"] = _FIRST_UNCERTAINTY / length, 1
    return LineFilter(
        learner=new_projection(length, _ORDER, size, regressor_rows(length, size, _ORDER), np.float32),
        candidate=zeros(length),
        held=zeros(length),
        now=now,
        sums=np.zeros(1, _SUMS),
        rates=(brief, steady, offset, fade),
    )


@inlined
def reach(f: LineFilter) -> int:
    """How many far samples the learner remembers."""
    return len(f.held) + 2 * len(f.learner.errors) + len(f.learner.regressor.sums)


@inlined
def doubt(f: LineFilter) -> None:
    """Let the learner take whole steps, as it does at the start."""
    f.now[0].uncertainty = _FIRST_UNCERTAINTY / len(f.held)


@kernel
def take_far(f: LineFilter, sample: float) -> None:
    advance(f.learner, sample)


@inlined
def _estimates(f: LineFilter) -> tuple[float, float]:
    samples, head = f.learner.regressor.samples, newest(f.learner.regressor)
    held, candidate = lanes(0.0), lanes(0.0)
    for tap in range(0, len(f.held), 2 * WIDTH):
        first, second = load(samples, head + tap), load(samples, head + tap + WIDTH)
        held += first * load(f.held, tap) + second * load(f.held, tap + WIDTH)
        candidate += first * load(f.candidate, tap) + second * load(f.candidate, tap + WIDTH)
    return total(held), total(candidate)


@inlined
def _learn(f: LineFilter, mic: float) -> None:
    """One sample of (25), with a Kalman filter's delta: the noise's power over the weights' uncertainty."""
    learner, now = f.learner, f.now[0]
    error = mic - fast_form.predict(learner)
    update_gains(learner, _RHO, _Q)
    extend_matrix(learner)
    noise = max(now.brief_error, 0.25 * error * error)  # the second term catches a voice's very first samples
    solve_steps(learner, error, 1.0, noise / (now.uncertainty + SILENCE))
    fast_form.apply_steps(learner, True)
    slot = slot_of(learner, 0)
    now.far_power = learner.matrix[slot, slot] / len(f.held)


@inlined
def _guard(f: LineFilter, mic: float, error: float) -> None:
    """Stop subtracting an estimate that makes the microphone louder."""
    now, (brief, steady, _, fade) = f.now[0], f.rates
    now.brief_mic += brief * (mic * mic + SILENCE - now.brief_mic)
    now.brief_error += brief * (error * error + SILENCE - now.brief_error)
    now.steady_mic += steady * (mic * mic + SILENCE - now.steady_mic)
    now.steady_error += steady * (error * error + SILENCE - now.steady_error)
    now.steady_error = min(now.steady_error, 4 * now.steady_mic)  # so that a bad moment is soon forgotten
    harm = max(
        now.brief_error / (_BRIEF_HARM * now.brief_mic), now.steady_error / (_STEADY_HARM * now.steady_mic)
    )
    wanted = min(max((_FULL_HARM - harm) / (_FULL_HARM - 1), 0.0), 1.0)
    now.share = min(max(wanted, now.share - fade), now.share + fade)


@kernel
def subtract(f: LineFilter, far: float, mic: float) -> float:
    """Return `mic` less its echo. `far` is the sample at the window's first tap."""
    now, sums = f.now[0], f.sums[0]
    now.silent_samples = 0 if far else now.silent_samples + 1
    centred, held, candidate = mic - now.dc_offset, 0.0, 0.0  # no echo explains DC, so it is not learned from
    if now.silent_samples <= reach(f):
        take_far(f, far)
        held, candidate = _estimates(f)
    error = centred - held
    _guard(f, centred, error)
    if now.silent_samples <= reach(f):
        _learn(f, centred)
    now.dc_offset += f.rates[2] * (centred - now.share * held + SILENCE)
    sums.far += now.far_power
    sums.mic += centred * centred
    sums.held += error * error
    sums.candidate += (centred - candidate) ** 2
    sums.difference += (candidate - held) ** 2
    limit = _CREST * np.sqrt(max(now.brief_mic, now.steady_mic))
    return mic - min(max(now.share * held, -limit), limit)
