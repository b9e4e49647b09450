"""The network's inputs that a new design would drop. The shipped weights fix every number here.

The call's features give it the other stages' scores and timers. The coupling feature is a second estimate of
the residual echo, beside the subtractor's ERLE.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    if_greater,
    lanes,
    largest,
    load,
    maximum,
    minimum,
    power,
    rough_log,
    store,
    total,
    zeros,
)
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.filters.subband import SILENCE

CALL_FEATURES = 2 * WIDTH

_NOISE_SCORE = 1.6  # The phase search's best lag scores this in noise.
_SAMPLE_PEAK_DECAY = 0.9995  # Per step, so the loudest sample is remembered for 20 s.
_ENVELOPE_DECAY = 0.8  # Per step: 60 dB in 0.6 s, as in a lively room.
_ENVELOPE_PEAK_DECAY = 0.999  # Per step, so 10 s.
_COUPLING_STEPS = 50  # The coupling is averaged over half a second of far-end sound in the band.


class Inputs(NamedTuple):
    envelope: np.ndarray  # (BANDS,): the far end's power, as a room prolongs it
    envelope_peak: np.ndarray
    coupling: np.ndarray  # the usual logarithm of the error's power over that envelope
    coupling_steps: np.ndarray  # how many steps it rests on
    sample_peak: np.ndarray  # (1,): the microphone's loudest sample, squared


def new_inputs() -> Inputs:
    return Inputs(zeros(BANDS), zeros(BANDS), zeros(BANDS), zeros(BANDS), zeros(1))


@inlined
def excess_over_coupling(inputs: Inputs, at: int, far: Lanes, log_error: Lanes) -> Lanes:
    """Return the logarithm of the error over what the far end usually leaves in it."""
    envelope = maximum(far, _ENVELOPE_DECAY * load(inputs.envelope, at))
    peak = maximum(envelope, _ENVELOPE_PEAK_DECAY * load(inputs.envelope_peak, at))
    sounding = if_greater(envelope, 0.01 * peak, 1.0, 0.0)
    usual = load(inputs.coupling, at)
    steps = minimum(load(inputs.coupling_steps, at) + sounding, _COUPLING_STEPS)
    excess = log_error - rough_log(envelope) - usual
    reach = if_greater(steps, 5, 1.0, 30.0)
    pull = clamp(excess, -3 * reach, 0.5 * reach)  # Near speech only ever adds, so the coupling rises slowly.
    store(inputs.envelope, at, envelope)
    store(inputs.envelope_peak, at, peak)
    store(inputs.coupling, at, usual + sounding * pull / maximum(steps, 1))
    store(inputs.coupling_steps, at, steps)
    return excess


@inlined
def diluted_score(reports: Reports) -> float:
    """Return about what the phase search would score if it had the noise from before an onset in its sums."""
    return _NOISE_SCORE + reports.searches.phase_kept * (reports.searches.phase_score - _NOISE_SCORE)


@inlined
def _loudest_sample(frame: Frame) -> float:
    most = lanes(0.0)
    for at in range(0, frame.mic_samples.shape[1], WIDTH):
        samples = load(frame.mic_samples, (0, at))
        most = maximum(most, samples * samples)
    return largest(most)


@inlined
def _mean_power(spectrum: np.ndarray) -> float:
    summed = lanes(0.0)
    for block in range(len(spectrum)):
        summed += power(load(spectrum, block))
    return total(summed) / (len(spectrum) * WIDTH)


@inlined
def _describe_ratios(inputs: Inputs, frame: Frame, reports: Reports, out: np.ndarray) -> None:
    far, fit, searches = reports.far, reports.fit, reports.searches
    loudest = _loudest_sample(frame) + SILENCE
    inputs.sample_peak[0] = max(loudest, _SAMPLE_PEAK_DECAY * inputs.sample_peak[0])
    apart = abs(searches.first_lag + searches.likeliest_lag - reports.path.delay / frame.hop)
    ratios = (
        (diluted_score(reports) + 0.3) ** 2 / 9,
        (searches.phase_contrast * diluted_score(reports) / (searches.phase_score + 1e-9) + 0.2) ** 2,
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
        10 * loudest / inputs.sample_peak[0],  # With the next one, this shows a microphone that clips.
        (loudest / (8 * _mean_power(frame.mic) + SILENCE)) ** 2,
    )
    for index in range(WIDTH):
        out[index] = ratios[index]
    store(out, 0, 0.4 * rough_log(clamp(load(out, 0), 1e-4, 1e4)))


@kernel
def describe_call(inputs: Inputs, frame: Frame, reports: Reports, out: np.ndarray) -> None:
    """Fill (CALL_FEATURES,) `out` with how far the other stages can be trusted just now."""
    _describe_ratios(inputs, frame, reports, out)
    far, path, fit, searches, timers = (
        reports.far,
        reports.path,
        reports.fit,
        reports.searches,
        reports.timers,
    )
    due = path.delay / (2 * frame.hop) - far.spurt_steps  # steps until the talk spurt's echo is expected
    values = (
        1.0 * path.found,
        1.0 * path.early,
        1.0 * path.has_path,
        1.0 * fit.present,
        1.0 * far.active,
        min(searches.phase_steps / 4, 2.0),
        min(timers.absent_hops / 200, 2.0),
        min(timers.placed_hops / 200, 2.0),
        min(fit.unseen_hops / 50, 2.0),
        min(far.quiet_steps / 70, 2.0),
        min(far.pause_steps / 30, 2.0),
        min(timers.unheard_steps / 100, 3.0),
        min(far.spurt_steps / 50, 3.0),
        min(max(due / 10, -2.0), 2.0) * path.found,
        min(max((searches.likeliest_lag / 2 - far.spurt_steps) / 10, -2.0), 2.0),
        min(max(-fit.fit, 0) / 20, 2.0),
    )
    for index in range(WIDTH):
        out[WIDTH + index] = values[index]
