"""What the suppressor's network sees of the call as a whole: how far the other stages can be trusted now.

There are three groups of 16: ratios, the state of the echo path, and signs that the echo is about to change.
Each is scaled to lie within about +-3. A change to any calls for training again.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp
from echocancel._native.lanes import WIDTH, lanes, largest, load, maximum, power, rough_log, store, total
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.suppressor.call.first_answer import FirstAnswer, new_first_answer, time_answer
from echocancel.engine.room.suppressor.call.holes import Holes, expects_holes, hole_is_due, new_holes
from echocancel.filters.subband import SILENCE

CALL_FEATURES = 3 * WIDTH

_NOISE_SCORE = 1.6  # The phase search's best lag scores this in noise.
_SAMPLE_PEAK_DECAY = 0.9995  # Per step, so the loudest sample is remembered for 20 s.
# The path gain has leapt if it jumps to _LEAP times its recent peak, which halves in a quarter of a second.
_LEAP, _GAIN_DECAY = 2.0, 0.97
_TRACE_DECAY = 0.9  # Per step, so a brief event stays in view for about 0.2 s.

_SCALARS = np.dtype(
    [
        ("sample_peak", "f8"),  # the microphone's loudest sample, squared
        ("gain_peak", "f8"),
        ("slipped", "f8"),  # the samples of all slips so far, when this talk spurt began
        ("last_slips", "f8"),  # and those of the spurt before
        ("leap", "f8"),  # the traces of three events, from 0 to 1
        ("slip", "f8"),
        ("hole", "f8"),
    ]
)


class CallFeatures(NamedTuple):
    holes: Holes
    first_answer: FirstAnswer
    now: np.ndarray  # (1,) of _SCALARS


def new_call_features() -> CallFeatures:
    return CallFeatures(new_holes(), new_first_answer(), np.zeros(1, _SCALARS))


@inlined
def _loudest_sample(frame: Frame) -> float:
    most = lanes(0.0)
    for at in range(0, len(frame.mic_samples), WIDTH):
        samples = load(frame.mic_samples, at)
        most = maximum(most, samples * samples)
    return largest(most)


@inlined
def _mean_power(spectrum: np.ndarray) -> float:
    summed = lanes(0.0)
    for block in range(len(spectrum)):
        summed += power(load(spectrum, block))
    return total(summed) / (len(spectrum) * WIDTH)


@inlined
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inlined
def _steps_until_due(frame: Frame, reports: Reports) -> float:
    """Return the steps until the talk spurt's echo is expected."""
    return reports.path.delay / (2 * frame.hop) - reports.far.spurt_steps


@inlined
def _describe_ratios(call: CallFeatures, frame: Frame, reports: Reports, out: np.ndarray) -> None:
    now, far, fit, searches = call.now[0], reports.far, reports.fit, reports.searches
    loudest = _loudest_sample(frame) + SILENCE
    now.sample_peak = max(loudest, _SAMPLE_PEAK_DECAY * now.sample_peak)
    apart = abs(searches.first_lag + searches.likeliest_lag - reports.path.delay / frame.hop)
    ratios = (
        (searches.phase_score + 0.3) ** 2 / 9,
        (searches.phase_contrast + 0.2) ** 2,
        (max(searches.envelope_score, 0) + 1) ** 2 / 25,
        (abs(searches.envelope_lag - searches.phase_lag) + 1) / 10,
        (apart + 1) / 10,
        (searches.likeliest_lag + 4) / 40,
        (far.power + SILENCE) / (1e-2 * far.peak + SILENCE),
        fit.main_left,
        fit.mix_left,
        (fit.gain / fit.usual_gain) ** 2 + 1e-3,
        (max(fit.mean_fit, 0) + 1) / 20,
        (max(fit.fit, 0) + 1) / 20,
        (min(fit.steady_hops, 400) + 1) / 20,
        (min(far.spurt_steps, 400) + 1) / 20,
        10 * loudest / now.sample_peak,  # With the next one, this shows a microphone that clips.
        (loudest / (8 * _mean_power(frame.mic) + SILENCE)) ** 2,
    )
    for index in range(WIDTH):
        out[index] = ratios[index]
    store(out, 0, 0.4 * rough_log(clamp(load(out, 0), 1e-4, 1e4)))


@inlined
def _describe_path(frame: Frame, reports: Reports, out: np.ndarray) -> None:
    far, path, fit, searches = reports.far, reports.path, reports.fit, reports.searches
    values = (
        1.0 * path.found,
        1.0 * path.heard,
        1.0 * path.early,
        1.0 * path.has_path,
        1.0 * path.tracking,
        2.0 * path.expectation,
        1.0 * fit.present,
        1.0 * far.active,
        min(searches.phase_steps / 4, 2.0),
        min(fit.unseen_hops / 50, 2.0),
        min(far.quiet_steps / 70, 2.0),
        min(far.pause_steps / 30, 2.0),
        min(far.spurt_steps / 50, 3.0),
        _within(_steps_until_due(frame, reports) / 10, 2.0) * path.found,
        _within((searches.likeliest_lag / 2 - far.spurt_steps) / 10, 2.0),
        min(max(-fit.fit, 0) / 20, 2.0),
    )
    for index in range(WIDTH):
        out[index] = values[index]


@inlined
def _trace(before: float, event: bool) -> float:
    return 1.0 if event else max(_TRACE_DECAY * before - SILENCE, 0.0)


@inlined
def _follow_changes(call: CallFeatures, frame: Frame, reports: Reports) -> None:
    now, far, path, fit = call.now[0], reports.far, reports.path, reports.fit
    leapt = fit.steady_hops <= 2 and fit.gain > _LEAP * now.gain_peak and path.found
    returning = reports.slips.matches and far.active and not fit.gain
    now.gain_peak = max(fit.gain, _GAIN_DECAY * now.gain_peak)
    now.leap = _trace(now.leap, leapt or returning or path.recalled)
    now.slip = _trace(now.slip, reports.slips.slipping)
    now.hole = _trace(now.hole, hole_is_due(call.holes, frame, reports))
    if not far.spurt_steps:
        now.last_slips, now.slipped = max(path.slipped - now.slipped, 0.0), path.slipped


@inlined
def _describe_changes(
    call: CallFeatures, frame: Frame, reports: Reports, over_noise: float, out: np.ndarray
) -> None:
    now, first, searches = call.now[0], call.first_answer.now[0], reports.searches
    due, unknown = _steps_until_due(frame, reports), not reports.path.found
    values = (
        2 * now.leap,
        2 * now.slip,
        2 * now.hole,
        2 * now.hole * expects_holes(call.holes),
        1.0 * expects_holes(call.holes),
        1.0 * reports.slips.matches,
        1.0 * reports.fit.stopped,
        # A player that has slipped through one talk spurt starts the next on time, and so that much sooner.
        min(now.last_slips / (20 * frame.hop), 2.0) * (due > 0),
        2.0 * (due > 0 and reports.path.heard),
        min(first.quiet_steps / 35, 3.0) * unknown,
        1.0 * (first.answered and unknown),
        searches.phase_kept,
        _within(2 * searches.phase_kept * (searches.phase_score - _NOISE_SCORE), 3.0),
        3 * over_noise / (over_noise + 8),
        1.0 * frame.mic_is_zero,
        1.0 * frame.far_is_zero,
    )
    for index in range(WIDTH):
        out[index] = values[index]


@kernel
def describe_call(
    call: CallFeatures, frame: Frame, reports: Reports, over_noise: float, out: np.ndarray
) -> None:
    """Take a step, and fill (CALL_FEATURES,) `out`. `over_noise` is the error's power over its noise's."""
    time_answer(call.first_answer, frame, reports.far, over_noise)
    _follow_changes(call, frame, reports)
    _describe_ratios(call, frame, reports, out)
    _describe_path(frame, reports, out[WIDTH:])
    _describe_changes(call, frame, reports, over_noise, out[2 * WIDTH :])
