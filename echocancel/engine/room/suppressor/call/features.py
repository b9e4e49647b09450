"""What the suppressor's network sees of the call as a whole: how far the other stages can be trusted now.

Each is scaled to lie within about +-3. A change to any calls for training again.
"""

from enum import IntEnum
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


class CallFeature(IntEnum):
    """Their number must be a multiple of WIDTH."""

    # Logarithms of ratios. There are at most WIDTH, so one vector holds them.
    PHASE_SCORE = 0
    ENVELOPE_SCORE = 1
    SEARCHES_APART = 2
    PATH_APART = 3  # from the searches' likeliest lag
    LIKELIEST_LAG = 4
    FAR_LEVEL = 5
    LEFT_BY_FILTERS = 6
    PATH_GAIN = 7
    MEAN_FIT = 8
    STEADY_TIME = 9
    SPURT_TIME = 10
    MIC_PEAK = 11  # With the next one, this shows a microphone that clips.
    CREST_FACTOR = 12
    # The state of the echo path.
    FOUND = 13
    HEARD = 14
    EXPECTATION = 15
    FAR_ACTIVE = 16
    PHASE_TIME = 17
    PHASE_EVIDENCE = 18
    UNSEEN_TIME = 19
    MISFIT = 20
    OVER_NOISE = 21
    # When the talk spurt's echo is due.
    DUE_BY_PATH = 22
    DUE_BY_SEARCHES = 23
    AWAITED = 24
    DUE_SOONER = 25  # A player that has slipped through one talk spurt starts the next on time.
    FIRST_QUIET = 26
    FIRST_ANSWERED = 27
    # Traces of events.
    LEAP = 28
    SLIP = 29
    HOLE = 30
    EXPECTED_HOLE = 31


CALL_FEATURES = len(CallFeature)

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
def _describe_ratios(call: CallFeatures, frame: Frame, reports: Reports, out: np.ndarray) -> None:
    now, far, fit, searches = call.now[0], reports.far, reports.fit, reports.searches
    loudest = _loudest_sample(frame) + SILENCE
    now.sample_peak = max(loudest, _SAMPLE_PEAK_DECAY * now.sample_peak)
    apart = abs(searches.first_lag + searches.likeliest_lag - reports.path.delay / frame.hop)
    out[CallFeature.PHASE_SCORE] = (searches.phase_score + 0.3) ** 2 / 9
    out[CallFeature.ENVELOPE_SCORE] = (max(searches.envelope_score, 0) + 1) ** 2 / 25
    out[CallFeature.SEARCHES_APART] = (abs(searches.envelope_lag - searches.phase_lag) + 1) / 10
    out[CallFeature.PATH_APART] = (apart + 1) / 10
    out[CallFeature.LIKELIEST_LAG] = (searches.likeliest_lag + 4) / 40
    out[CallFeature.FAR_LEVEL] = (far.power + SILENCE) / (1e-2 * far.peak + SILENCE)
    out[CallFeature.LEFT_BY_FILTERS] = fit.mix_left
    out[CallFeature.PATH_GAIN] = (fit.gain / fit.usual_gain) ** 2 + 1e-3
    out[CallFeature.MEAN_FIT] = (max(fit.mean_fit, 0) + 1) / 20
    out[CallFeature.STEADY_TIME] = (min(fit.steady_hops, 400) + 1) / 20
    out[CallFeature.SPURT_TIME] = (min(far.spurt_steps, 400) + 1) / 20
    out[CallFeature.MIC_PEAK] = 10 * loudest / now.sample_peak
    out[CallFeature.CREST_FACTOR] = (loudest / (8 * _mean_power(frame.mic) + SILENCE)) ** 2
    store(out, 0, 0.4 * rough_log(clamp(load(out, 0), 1e-4, 1e4)))


@inlined
def _describe_path(reports: Reports, over_noise: float, out: np.ndarray) -> None:
    path, fit, searches = reports.path, reports.fit, reports.searches
    evidence = searches.phase_kept * (searches.phase_score - _NOISE_SCORE)
    out[CallFeature.FOUND] = path.found
    out[CallFeature.HEARD] = path.heard
    out[CallFeature.EXPECTATION] = 2 * path.expectation
    out[CallFeature.FAR_ACTIVE] = reports.far.active
    out[CallFeature.PHASE_TIME] = min(searches.phase_steps / 4, 2.0)
    out[CallFeature.PHASE_EVIDENCE] = _within(2 * evidence, 3.0)
    out[CallFeature.UNSEEN_TIME] = min(fit.unseen_hops / 50, 2.0)
    out[CallFeature.MISFIT] = min(max(-fit.fit, 0) / 20, 2.0)
    out[CallFeature.OVER_NOISE] = 3 * over_noise / (over_noise + 8)


@inlined
def _describe_timing(call: CallFeatures, frame: Frame, reports: Reports, out: np.ndarray) -> None:
    first, path, spurt_steps = call.first_answer.now[0], reports.path, reports.far.spurt_steps
    due = path.delay / (2 * frame.hop) - spurt_steps  # in steps
    out[CallFeature.DUE_BY_PATH] = _within(due / 10, 2.0) * path.found
    out[CallFeature.DUE_BY_SEARCHES] = _within((reports.searches.likeliest_lag / 2 - spurt_steps) / 10, 2.0)
    out[CallFeature.AWAITED] = 2 * (due > 0 and path.heard)
    out[CallFeature.DUE_SOONER] = min(call.now[0].last_slips / (20 * frame.hop), 2.0) * (due > 0)
    out[CallFeature.FIRST_QUIET] = min(first.quiet_steps / 35, 3.0) * (not path.found)
    out[CallFeature.FIRST_ANSWERED] = first.answered and not path.found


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
def _describe_events(call: CallFeatures, out: np.ndarray) -> None:
    now = call.now[0]
    out[CallFeature.LEAP] = 2 * now.leap
    out[CallFeature.SLIP] = 2 * now.slip
    out[CallFeature.HOLE] = 2 * now.hole
    out[CallFeature.EXPECTED_HOLE] = 2 * now.hole * expects_holes(call.holes)


@kernel
def describe_call(
    call: CallFeatures, frame: Frame, reports: Reports, over_noise: float, out: np.ndarray
) -> None:
    """Take a step, and fill (CALL_FEATURES,) `out`. `over_noise` is the error's power over its noise's."""
    time_answer(call.first_answer, frame, reports.far, over_noise)
    _follow_changes(call, frame, reports)
    _describe_ratios(call, frame, reports, out)  # It comes first, since it writes a whole vector.
    _describe_path(reports, over_noise, out)
    _describe_timing(call, frame, reports, out)
    _describe_events(call, out)
