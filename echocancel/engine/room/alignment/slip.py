"""The slip detector: notices within about 25 ms that the echo has stepped by a few milliseconds.

A player that leaves gaps between its chunks, or a lost block, moves the echo faster than the drift tracker
can follow and more often than a search can find it. But the path is still right, apart from its time. So the
detector keeps a template of the path, and matches it to the microphone at each shift up to 12.5 ms either
way. A CUSUM test for each shift decides when one has matched better than no shift for long enough.

The template is the mean phase between the two ends, at the three taps around the strongest. The main filter
would not do. While it converges, it chases a slip within a hop or two, and learns nothing that lasts.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill, peak_of, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    conj,
    imag,
    lanes,
    load,
    maximum,
    pack,
    power,
    real,
    sqrt,
    store,
    total,
    zeros,
)
from echocancel._native.layout import shared
from echocancel.engine.stages.delay_search import refined_peak
from echocancel.engine.stages.filter_bank import OVERLAP
from echocancel.filters.subband import SILENCE, DelayLine, far_at

_BLOCKS = 4  # The detector reads the bins up to 3.2 kHz, which any loudspeaker carries.
_BINS = _BLOCKS * WIDTH
_HOPS = 2  # Shifts reach this many whole hops either way, and half a hop more.
_PARTS = 3 * WIDTH  # Each hop is divided into this many shifts, which lie 0.1 ms apart.
_TAPS = 3  # The template has this many taps.
_REACH = _HOPS + _TAPS // 2  # The shifted template reaches this many taps from the strongest.
_QUIET = 1e-3  # Below this fraction of a bin's recent peak power, the far end's phase counts for less.
_PEAK_DECAY = 0.994  # Per hop, so that peak lasts about a second.
_NEAR_VOICE = 100.0  # A bin counts half where the microphone has this many times the estimated echo's power.
# The template spans 0.5 s of echo, and is used from 20 ms after its start or a slip.
_TEMPLATE_RATE, _LEAST_HOPS = 0.01, 4

# A match is in standard deviations, as if the bins were independent. Chance has a spread of about 1.4, and an
# echo alone gives 5 to 8. Shifts are tested only while the match is below _DIP times its recent peak.
_PLAIN_MATCH, _DIP, _MATCH_DECAY = 4.5, 0.7, 0.99
# A shift gains what its match has over a bar, and is a slip when its gains add up to the threshold. The bar
# lies a margin above the match with no shift, and never below a floor. With lower ones, double talk slips.
_CUSUM_THRESHOLD, _MARGIN, _FLOOR = 3.5, 1.0, 3.5
_MOST_GAIN = 4.0  # One hop gains less than this, so that no single frame decides.
# A voice matches a period later too. So the bar is this much higher for each hop of shift, or the second
# while slips are expected.
_SIZE_PENALTY, _LOW_SIZE_PENALTY = 0.6, 0.2
_HOLE = 0.7  # The far end has a hole where it has less than this much of its weight at a nearby tap.
_PERIODIC = 0.4  # If the far end correlates this well with itself at a shift, a match there is no evidence.
# The bar is lower while slips are expected, and until the filter has converged, since slips may be what keeps
# it from doing so. That holds only within 0.2 s of a plain match, or the window would wander with no echo.
_FRESH_HOPS, _LOW_MARGIN, _LOW_FLOOR = 40, 0.7, 2.3
# Slips are expected while their count, which decays in 2.5 s, is above this. So one lost block is not enough.
_EXPECTED_COUNT, _COUNT_DECAY = 1.3, 0.998
# Clocks that are far apart look like small slips. So shifts of less than _SMALL hops are followed only once
# slips are expected, or from _TINY on if the filter has converged, and they never make slips expected.
_SMALL, _TINY = 0.25, 0.05
_NEVER = 1 << 30

_SCALARS = np.dtype(
    [
        ("tap", "i8"),  # at the template's middle
        ("template_hops", "i8"),  # that the template has taken in
        ("peak_match", "f8"),
        ("unmatched_hops", "i8"),  # since a plain match
        ("steady_hops", "i8"),  # since the last slip
        ("last_shift", "f8"),  # in hops: the last that passed the test,
        ("last_slip", "f8"),  # and the last long one that was followed
        ("count", "f8"),
        ("testing", "?"),  # some shift's CUSUM statistic is above zero
    ],
    align=True,
)


class KnownEcho(NamedTuple):
    """What the other stages know of the echo."""

    tap: int  # of its strongest part
    estimate: np.ndarray  # the main filter's, which is to be multiplied by
    gain: float
    may_slip: bool  # it is heard, and the filter does not plainly fit it where it is
    learned: bool  # the filter has converged on it
    adapting: bool  # it is there to learn from, for the template too


class SlipReport(NamedTuple):
    matches: bool  # the microphone plainly holds the template's echo
    slipping: bool  # slips are frequent, and one may be under way


class Slip(NamedTuple):
    rotations: np.ndarray  # (_BINS, _PARTS / 16, 2, 16): each bin's rotation for each part of a hop
    template: np.ndarray  # (_TAPS, _BLOCKS, 2, 16)
    far_peaks: np.ndarray  # (_BLOCKS, 16)
    far_phases: np.ndarray  # (2 * _REACH + 1, _BLOCKS, 2, 16) scratch
    mic_phases: np.ndarray  # (_BLOCKS, 2, 16) scratch
    cross_real: np.ndarray  # (_BINS,) scratch: a cross-spectrum
    cross_imag: np.ndarray
    row: np.ndarray  # (16,) scratch
    cusums: np.ndarray  # (shifts,), from the earliest to the latest
    now: np.ndarray  # (1,) of _SCALARS


def new_slip() -> Slip:
    now = np.zeros(1, _SCALARS)
    now["steady_hops"] = now["unmatched_hops"] = _NEVER
    return Slip(
        rotations=_rotations(),
        template=zeros(_TAPS, _BLOCKS, 2, WIDTH),
        far_peaks=zeros(_BLOCKS, WIDTH),
        far_phases=zeros(2 * _REACH + 1, _BLOCKS, 2, WIDTH),
        mic_phases=zeros(_BLOCKS, 2, WIDTH),
        cross_real=zeros(_BINS),
        cross_imag=zeros(_BINS),
        row=zeros(WIDTH),
        cusums=zeros((2 * _HOPS + 1) * _PARTS),
        now=now,
    )


@cache
def _rotations() -> np.ndarray:
    angles = np.outer(2 * np.pi * (np.arange(_BINS) + 0.5) / OVERLAP, np.arange(_PARTS) / _PARTS - 0.5)
    return shared(np.stack([pack(np.exp(1j * row)) for row in angles]))


@inlined
def _restart_tests(slip: Slip) -> None:
    slip.now[0].testing = False
    fill(slip.cusums, 0.0)


@inlined
def forget_template(slip: Slip) -> None:
    """The window has moved over the echo, or holds another one."""
    slip.now[0].template_hops = 0


@inlined
def _take_far(slip: Slip, line: DelayLine, apart: int) -> None:
    """Reduce the first far channel to its phases, at a tap that lies `apart` from the template's middle."""
    tap = slip.now[0].tap + apart
    for block in range(_BLOCKS):
        far = far_at(line, block, 0, tap) if 0 <= tap < line.length else lanes(0j)
        size = sqrt(power(far) + _QUIET * load(slip.far_peaks, block) + SILENCE)
        store(slip.far_phases, (_REACH + apart, block), far * (1 / size))


@inlined
def _take_ends(slip: Slip, line: DelayLine, mic: np.ndarray, echo: np.ndarray, gain: float) -> None:
    """A bin counts for less where the microphone is far above the estimated `echo`, as under a near voice."""
    for block in range(_BLOCKS):
        far_power = power(far_at(line, block, 0, slip.now[0].tap))
        store(slip.far_peaks, block, maximum(far_power, _PEAK_DECAY * load(slip.far_peaks, block)))
        heard = power(load(mic, block)) + SILENCE
        most = _NEAR_VOICE * gain * gain * power(load(echo, block))
        store(slip.mic_phases, block, load(mic, block) * (most / ((most + heard) * sqrt(heard))))
    for apart in range(-(_TAPS // 2), _TAPS // 2 + 1):
        _take_far(slip, line, apart)


@inlined
def _correlate(slip: Slip, hops: int) -> tuple[float, float]:
    """Fill the cross-spectrum of the microphone and the template's echo, if that were `hops` later.

    Return the factor that makes a sum over the bins a match, and the match with no further shift.
    """
    variance, summed = lanes(1e-12), lanes(0.0)
    for block in range(_BLOCKS):
        echo = lanes(0j)
        for tap in range(_TAPS):
            echo += load(slip.template, (tap, block)) * load(slip.far_phases, (_HOPS + hops + tap, block))
        cross = load(slip.mic_phases, block) * conj(echo)
        store(slip.cross_real, block * WIDTH, real(cross))
        store(slip.cross_imag, block * WIDTH, imag(cross))
        variance, summed = variance + power(cross), summed + real(cross)
    unit = 1 / np.sqrt(0.5 * total(variance))
    return unit, unit * total(summed)


@inlined
def _sum_shifted(slip: Slip, group: int) -> Lanes:
    """Sum the cross-spectrum over the bins, for 16 parts of a hop."""
    in_phase, quadrature = lanes(0.0), lanes(0.0)
    for k in range(_BINS):
        rotation = load(slip.rotations, (k, group))
        in_phase += slip.cross_real[k] * real(rotation)
        quadrature += slip.cross_imag[k] * imag(rotation)
    return in_phase - quadrature


@inlined
def _expects_slips(slip: Slip) -> bool:
    return slip.now[0].count > _EXPECTED_COUNT


@inlined
def _limited(gained: Lanes) -> Lanes:
    """Compress large gains, and keep their order."""
    return gained / (1 + maximum(gained, 0) * (1 / _MOST_GAIN))


@kernel
def _test_shifts(slip: Slip, line: DelayLine, bar: float) -> int:
    """Add each shift's match over `bar` to its CUSUM statistic. Return which shift has the highest."""
    for apart in range(_TAPS // 2 + 1, _REACH + 1):
        _take_far(slip, line, apart)
        _take_far(slip, line, -apart)
    if _has_hole(slip):
        _restart_tests(slip)
        return 0
    penalty = _LOW_SIZE_PENALTY if _expects_slips(slip) else _SIZE_PENALTY
    for hops in range(-_HOPS, _HOPS + 1):
        unit, _ = _correlate(slip, hops)
        for group in range(_PARTS // WIDTH):
            at = (hops + _HOPS) * _PARTS + group * WIDTH
            gained = _limited(unit * _sum_shifted(slip, group) - bar - penalty * abs(hops))
            store(slip.cusums, at, maximum(load(slip.cusums, at) + gained, 0))
    return peak_of(slip.cusums, 0, len(slip.cusums))


@inlined
def _far_weight(slip: Slip, apart: int) -> float:
    summed = lanes(SILENCE)
    for block in range(_BLOCKS):
        summed += power(load(slip.far_phases, (_REACH + apart, block)))
    return total(summed)


@inlined
def _has_hole(slip: Slip) -> bool:
    """Whether the far end is missing here and not at a nearby tap, where anything would then match better."""
    return _far_weight(slip, 0) < _HOLE * max(_far_weight(slip, -_REACH), _far_weight(slip, _REACH))


@kernel
def _repeats_at(slip: Slip, shift: int) -> bool:
    """Whether the far end is like itself at a shift, as a voice is at its period."""
    hops, part = shift // _PARTS - _HOPS, shift % _PARTS
    for block in range(_BLOCKS):
        cross = load(slip.far_phases, (_REACH, block)) * conj(load(slip.far_phases, (_REACH + hops, block)))
        store(slip.cross_real, block * WIDTH, real(cross))
        store(slip.cross_imag, block * WIDTH, imag(cross))
    store(slip.row, 0, _sum_shifted(slip, part // WIDTH))
    return slip.row[part % WIDTH] > _PERIODIC * np.sqrt(_far_weight(slip, 0) * _far_weight(slip, hops))


@inlined
def _learn_template(slip: Slip) -> None:
    slip.now[0].template_hops += 1
    rate = max(1 / slip.now[0].template_hops, _TEMPLATE_RATE)
    for tap in range(_TAPS):
        for block in range(_BLOCKS):
            phases = load(slip.mic_phases, block) * conj(load(slip.far_phases, (_HOPS + tap, block)))
            store(slip.template, (tap, block), smooth(load(slip.template, (tap, block)), phases, rate))


@inlined
def _find_slip(slip: Slip, line: DelayLine, match: float, learned: bool) -> float:
    now = slip.now[0]
    expected = (_expects_slips(slip) or not learned) and now.unmatched_hops < _FRESH_HOPS
    bar = max(match + _LOW_MARGIN, _LOW_FLOOR) if expected else max(match + _MARGIN, _FLOOR)
    best = _test_shifts(slip, line, bar)
    now.testing = slip.cusums[best] > 0
    if slip.cusums[best] <= _CUSUM_THRESHOLD:
        return 0.0
    hops = refined_peak(slip.cusums, best) / _PARTS - _HOPS - 0.5
    _restart_tests(slip)
    creeping, now.last_shift = hops * now.last_shift > 0 and max(abs(hops), abs(now.last_shift)) < _TINY, hops
    if creeping:  # This is drift, and following it here would hide it from the skew search.
        now.count = 0.0
    if abs(hops) < _SMALL:
        return hops if _expects_slips(slip) or (learned and abs(hops) > _TINY) else 0.0
    if _repeats_at(slip, best):
        return 0.0
    undone = abs(hops + now.last_slip) < _SMALL  # Then both slips were mistakes.
    now.count, now.last_slip = (max(now.count - 1, 0.0), 0.0) if undone else (now.count + 1, hops)
    now.steady_hops = 0
    return hops


@kernel
def detect_slip(slip: Slip, line: DelayLine, mic: np.ndarray, echo: KnownEcho) -> float:
    """Take a hop of active far end. Return the hops by which its echo has slipped, or 0."""
    now = slip.now[0]
    if not now.template_hops or abs(echo.tap - now.tap) > _HOPS:
        now.tap, now.template_hops = echo.tap, 0
        _restart_tests(slip)
    _take_ends(slip, line, mic, echo.estimate, echo.gain)
    _, match = _correlate(slip, 0)
    now.peak_match = max(match, _MATCH_DECAY * now.peak_match, SILENCE)
    now.unmatched_hops = 0 if match > _PLAIN_MATCH else now.unmatched_hops + 1
    now.steady_hops, now.count = now.steady_hops + 1, max(_COUNT_DECAY * now.count, SILENCE)
    doubtful = (
        echo.may_slip
        and min(now.template_hops, now.steady_hops) > _LEAST_HOPS
        and (now.testing or match < _DIP * now.peak_match)
    )
    if now.testing and not doubtful:
        _restart_tests(slip)
    hops = _find_slip(slip, line, match, echo.learned) if doubtful else 0.0
    if not hops and (echo.adapting or not now.template_hops):
        _learn_template(slip)
    return hops


@inlined
def slip_report(slip: Slip) -> SlipReport:
    now = slip.now[0]
    under_way = now.testing or now.steady_hops <= _LEAST_HOPS // 2
    return SlipReport(now.template_hops > 0 and not now.unmatched_hops, under_way and _expects_slips(slip))
