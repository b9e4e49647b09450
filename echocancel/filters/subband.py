"""Complex BS-MPAPA of order 2 in each bin of a filter bank: the room profile's filter.

About 18 multiply-adds for each tap, bin and hop. The paper's d(n) is `mic`, x(n) the far end's line,
h `weights`, g `gains` and P `GROUP`. The step size is 1. We depart from the paper in delta, which is
not fixed but plays the part it has in a Kalman filter: the error's power over the uncertainty of one
weight. Near speech raises the error's power, so the filter slows by itself in double talk.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import new_sum, plus, smooth, sum_of
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    conj,
    if_greater,
    lanes,
    load,
    maximum,
    minimum,
    power,
    sqrt,
    store,
    total,
    zeros,
)

GROUP = 3  # taps that share a gain: 15 ms, about the width of one reflection in the filter bank
SILENCE = 1e-14  # floor under every power: 140 dB below full scale, and far above denormal numbers

# These six were found by coordinate search, on echo removed in single talk, double talk and moving rooms.
_RHO = 0.01  # the paper's rho. Higher spreads the step evenly, as APA does; lower stalls the weak taps.
_ERROR_RATE = 0.27  # a hop, for the error's power. Lower lets the first syllable of near speech in.
_FIRST_DOUBT = 6.0  # the uncertainty at the start, over the prior. Lower converges more slowly.
_OVERLAP_PENALTY = 2.0  # on delta: frames overlap, so their errors are not independent
_LEARNING = 1.4  # how fast uncertainty falls. Lower tracks better, and cancels more near speech.
_FRESH_PATH = 0.004  # of the prior, counted as path that may change, so that empty weights can still learn

_ONSET_SHARE = 0.25  # of this hop's error power: the least that the running power is taken to be
_SUREST = 1e15  # a bin with no echo grows surer for ever, and must stop short of float32's range
_Q = 1e-6  # the paper's q: only has to keep the gains defined while the weights are zero
_LEAST_DELTA = 0.02  # of the input's energy: keeps the 2-by-2 system well conditioned on pure tones
_LARGEST_PATH = 100.0  # times the prior: weights beyond this were learned from noise, and are scaled back


class FarLine(NamedTuple):
    """The far end's last spectra, newest first from `head`, in a ring whose length is a power of two."""

    spectra: np.ndarray  # (blocks, channels, ring, 2, 16)
    energies: np.ndarray  # (blocks, channels, ring, 16): |x|^2, summed over the group that starts at each
    crosses: np.ndarray  # (blocks, channels, ring, 2, 16): the same for x(n) times the conjugate of x(n-1)
    head: np.ndarray  # (1,)


class SubbandFilter(NamedTuple):
    weights: np.ndarray  # (blocks, channels, taps, 2, 16)
    norms: np.ndarray  # (blocks, channels, groups, 16): each group's l2 norm
    gains: np.ndarray  # (blocks, channels, groups, 16): g(n-2), the memory of equation (24)
    certainty: np.ndarray  # (blocks, 16): 1 / a weight's expected squared error, less the prior's share
    error_power: np.ndarray  # (blocks, 16)
    last_error: np.ndarray  # (blocks, 2, 16): the last hop's error after its update
    last_energy: np.ndarray  # (blocks, 16): the last hop's x^H G x
    error: np.ndarray  # (blocks, 2, 16): the result
    misfit: np.ndarray  # (blocks, 16): the power of the echo that the uncertainty predicts in it
    groups: np.ndarray  # (blocks,): how many groups of taps each block uses
    agility: float  # the share of the echo path's energy that is expected to change in a hop


def new_far_line(blocks: int, channels: int, taps: int) -> FarLine:
    ring = blocks, channels, 1 << taps.bit_length()
    return FarLine(zeros(*ring, 2, WIDTH), zeros(*ring, WIDTH), zeros(*ring, 2, WIDTH), np.zeros(1, np.int64))


def new_subband_filter(groups: np.ndarray, channels: int, agility: float) -> SubbandFilter:
    """`groups` gives the filter's length, in groups of taps, for each block of bins."""
    blocks, taps = len(groups), GROUP * int(groups.max())
    return SubbandFilter(
        weights=zeros(blocks, channels, taps, 2, WIDTH),
        norms=zeros(blocks, channels, taps // GROUP, WIDTH),
        gains=zeros(blocks, channels, taps // GROUP, WIDTH),
        certainty=zeros(blocks, WIDTH),
        error_power=zeros(blocks, WIDTH),
        last_error=zeros(blocks, 2, WIDTH),
        last_energy=zeros(blocks, WIDTH),
        error=zeros(blocks, 2, WIDTH),
        misfit=zeros(blocks, WIDTH),
        groups=groups.astype(np.int64),
        agility=agility,
    )


@inlined
def slot(line: FarLine, age: int) -> int:
    """Return where in the ring x(n - age) is."""
    return (line.head[0] + age) & (line.spectra.shape[2] - 1)


@inlined
def far_at(line: FarLine, block: int, channel: int, age: int) -> Lanes:
    """x(n - age)."""
    return load(line.spectra, (block, channel, slot(line, age)))


@kernel
def sum_groups(line: FarLine, age: int) -> None:
    """Note the sums of the group that starts at `age`. They serve every later group as the line shifts."""
    for block in range(line.spectra.shape[0]):
        for channel in range(line.spectra.shape[1]):
            energy, cross = lanes(0.0), lanes(0j)
            for tap in range(age, age + GROUP):
                energy += power(far_at(line, block, channel, tap))
                cross += far_at(line, block, channel, tap) * conj(far_at(line, block, channel, tap + 1))
            store(line.energies, (block, channel, slot(line, age)), energy)
            store(line.crosses, (block, channel, slot(line, age)), cross)


@inlined
def _gain_rule(f: SubbandFilter, block: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return the floor of equation (16), the scale of equation (15), and |h|^2."""
    norms, channels, groups = f.norms, f.norms.shape[1], f.groups[block]
    largest, energy, summed = lanes(_Q), lanes(0.0), lanes(0.0)
    for channel in range(channels):
        for group in range(groups):
            norm = load(norms, (block, channel, group))
            largest = maximum(largest, norm)
            energy += norm * norm
    floor = _RHO * largest
    for channel in range(channels):
        for group in range(groups):
            summed += maximum(floor, load(norms, (block, channel, group)))
    return floor, channels * groups / summed, energy


@inlined
def _project(f: SubbandFilter, line: FarLine, block: int, floor: Lanes, scale: Lanes) -> tuple[Lanes, ...]:
    """Return the echo estimate, and the three entries of X^H P' that are new in this hop."""
    echo, r00, r01, r10 = new_sum(0j), lanes(0.0), lanes(0j), lanes(0j)
    for channel in range(f.norms.shape[1]):
        for group in range(f.groups[block]):
            for member in range(GROUP):
                tap = GROUP * group + member
                echo = plus(echo, load(f.weights, (block, channel, tap)) * far_at(line, block, channel, tap))
            gain = maximum(floor, load(f.norms, (block, channel, group))) * scale
            sums = block, channel, slot(line, GROUP * group)
            r00 += gain * load(line.energies, sums)
            r01 += load(f.gains, (block, channel, group)) * load(line.crosses, sums)
            r10 += gain * conj(load(line.crosses, sums))
    return sum_of(echo), r00, r01, r10


@inlined
def _solve(r00: Lanes, r01: Lanes, r10: Lanes, r11: Lanes, delta: Lanes, e0: Lanes, e1: Lanes) -> Lanes:
    """Return (R + delta I)^-1 e, scaled so that float32 holds it at any level."""
    unit = 1 / (maximum(r00, r11) + delta)
    a, b, c, d = (r00 + delta) * unit, r01 * unit, r10 * unit, (r11 + delta) * unit
    determinant = a * d - b * c
    inverse = conj(determinant) * (unit / maximum(power(determinant), _LEAST_DELTA**2))
    return (d * e0 - b * e1) * inverse, (a * e1 - c * e0) * inverse


@inlined
def _update(
    f: SubbandFilter, line: FarLine, block: int, floor: Lanes, scale: Lanes, keep: Lanes, steps: Lanes
) -> None:
    """Equation (25): add P' times the steps to the weights, and note the groups' new norms."""
    for channel in range(f.norms.shape[1]):
        x0 = far_at(line, block, channel, 0)
        for group in range(f.groups[block]):
            at = block, channel, group
            gain = maximum(floor, load(f.norms, at)) * scale
            step0, step1 = steps[0] * gain, steps[1] * load(f.gains, at)
            energy = lanes(1e-24)
            for member in range(GROUP):
                tap = GROUP * group + member
                x1 = far_at(line, block, channel, tap + 1)
                weight = load(f.weights, (block, channel, tap)) * keep + conj(x0) * step0 + conj(x1) * step1
                store(f.weights, (block, channel, tap), weight)
                energy += power(weight)
                x0 = x1
            store(f.gains, at, gain)
            store(f.norms, at, sqrt(energy))


@kernel
def adapt(f: SubbandFilter, line: FarLine, block: int, mic: Lanes, prior: Lanes, far_active: bool) -> None:
    """Subtract the echo estimate from one hop of one block of bins, and learn from what is left.

    `prior` is the |h|^2 that the two ends' levels make plausible in each bin.
    """
    per_weight = 1 / (f.weights.shape[1] * f.groups[block] * GROUP)
    floor, scale, path_energy = _gain_rule(f, block)
    echo, r00, r01, r10 = _project(f, line, block, floor, scale)
    error = mic - echo
    error_power = smooth(load(f.error_power, block), power(error) + SILENCE, _ERROR_RATE)

    assumed = 1 / (_FIRST_DOUBT * prior * per_weight + 1 / _SUREST)
    certainty, r11 = load(f.certainty, block) + assumed, load(f.last_energy, block)
    delta = _OVERLAP_PENALTY * maximum(error_power, _ONSET_SHARE * power(error)) * certainty
    delta = maximum(delta, _LEAST_DELTA * maximum(r00, r11))
    steps = _solve(r00, r01, r10, r11, delta, error, load(f.last_error, block))
    keep = if_greater(path_energy, _LARGEST_PATH * prior + 1e-12, 0.8, 1.0)
    _update(f, line, block, floor, scale, keep, steps)

    uncertainty = (1 - _LEARNING * per_weight * r00 / (r00 + delta)) / certainty
    if far_active:
        uncertainty += f.agility * per_weight * (path_energy + _FRESH_PATH * prior)
    store(f.certainty, block, minimum(maximum(1 / uncertainty - assumed, 0), _SUREST))
    store(f.error, block, error)
    store(f.misfit, block, r00 / certainty)
    store(f.error_power, block, error_power)
    store(f.last_error, block, error - r00 * steps[0] - r01 * steps[1])
    store(f.last_energy, block, r00)


@inlined
def rest(f: SubbandFilter, block: int, mic: Lanes) -> None:
    """Stand in for `adapt` while one end is silent: there is nothing to subtract or to learn."""
    store(f.error, block, mic)
    store(f.error_power, block, smooth(load(f.error_power, block), power(mic) + SILENCE, _ERROR_RATE))
    store(f.last_error, block, lanes(0j))
    store(f.last_energy, block, lanes(0.0))
    store(f.misfit, block, lanes(0.0))


@kernel
def doubt(f: SubbandFilter) -> None:
    """Make the weights as uncertain as the prior allows, so that they are learned again quickly."""
    for block in range(len(f.certainty)):
        store(f.certainty, block, lanes(0.0))
        store(f.last_error, block, lanes(0j))


@kernel
def shift_taps(f: SubbandFilter, count: int) -> None:
    """Move the weights `count` taps earlier (later if negative), to match a window that has moved."""
    for block in range(len(f.groups)):
        taps = GROUP * f.groups[block]
        for channel in range(f.weights.shape[1]):
            for step in range(taps):
                tap = step if count > 0 else taps - 1 - step
                weight = lanes(0j)
                if 0 <= tap + count < taps:
                    weight = load(f.weights, (block, channel, tap + count))
                store(f.weights, (block, channel, tap), weight)
            for group in range(taps // GROUP):
                energy = lanes(0.0)
                for member in range(GROUP):
                    energy += power(load(f.weights, (block, channel, GROUP * group + member)))
                store(f.norms, (block, channel, group), sqrt(energy))


@inlined
def pull_towards(f: SubbandFilter, other: SubbandFilter, block: int, share: Lanes) -> None:
    """Move one block of bins a `share` of the way to another filter's weights."""
    if total(share) == 0:
        return
    for channel in range(f.weights.shape[1]):
        for tap in range(GROUP * f.groups[block]):
            at = block, channel, tap
            store(f.weights, at, smooth(load(f.weights, at), load(other.weights, at), share))
    store(f.last_error, block, smooth(load(f.last_error, block), load(other.last_error, block), share))
