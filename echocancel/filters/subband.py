"""Complex BS-MPAPA of order 2 in each bin of an STFT: the room profile's adaptive filter.

The paper's d(n) is the microphone, x(n) the `DelayLine`, h `weights`, g `gains` and P `GROUP`. Only groups
of taps that hold echo have weights at all: each block of 16 bins keeps a list of them, and the other groups
cost nothing.

With memory, a column of P' takes both of its steps with the same gains, so they are added to the weights
together, in the pass that also filters. That is 8 multiply-adds for each tap, bin and hop, and 3 for X^H P'.

The step size is 1. We depart from the paper in the regularization delta. It is not fixed, but plays the part
that it has in a frequency-domain Kalman filter (Enzner and Vary, 2006): the error's power over the weights'
state covariance, of which each bin keeps one number. Near speech raises the error's power, so the filter
slows by itself in double talk, and needs no double-talk detector.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lane_math import clamp, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    add_product,
    conj,
    imag,
    lanes,
    load,
    load_packed,
    maximum,
    power,
    prefetch,
    real,
    store,
    store_packed,
    zeros,
)

GROUP = 3  # Taps that share a gain: 15 ms, which is about the width of one reflection in the STFT.
SILENCE = 1e-14  # The floor under every power: 140 dB below full scale, and far above denormal numbers.
NEWEST, PREVIOUS = range(2)  # The two columns of X: this hop's and the last hop's.

# These five were tuned together, for the most echo removed in single talk, double talk and moving rooms.
_RHO = 0.01  # The paper's rho. Higher spreads the step evenly, as APA does, and lower stalls the weak taps.
_ERROR_RATE = 0.2  # Smooths the error's power, per hop. Lower lets the first syllable of near speech in.
_FIRST_COVARIANCE = 6.0  # The covariance at the start, over the prior. Lower converges more slowly.
_OVERLAP_PENALTY = 2.5  # Multiplies delta, because overlapping frames do not have independent errors.
_COVARIANCE_DECAY = 1.4  # How fast the covariance falls. Lower tracks better, and cancels more near speech.

# The covariance falls more slowly where the last column predicts all but this much of the newest. A held tone
# teaches only one direction of a bin's taps, and must not make the filter sure of the others. Higher also
# keeps it unsure through music's long notes, and it then cancels someone who sings along.
_NEW_INPUT = 0.01
_ONSET_SHARE = 0.5  # The smoothed error power is taken to be at least this fraction of this hop's.
_MOST_PRECISION = 1e15  # In a bin with no echo the precision grows for ever, and must stay within float32.
_Q = 1e-6  # The paper's q. It only has to keep the gains defined while the weights are zero.
_LEAST_DELTA = 0.06  # As a fraction of the input's energy. It keeps the 2-by-2 system solvable on pure tones.
# Among many calls, the weights have left the caches. They are asked for this many taps before their turn.
_FETCH_TAPS = 32
_READ_AHEAD = GROUP + 1  # A pass over a group reads this many frames beyond its first.


class DelayLine(NamedTuple):
    """The far end's last spectra, newest first from `head`, in a ring whose start repeats after its end."""

    spectra: np.ndarray  # (blocks, channels, length + _READ_AHEAD, 16) packed
    head: np.ndarray  # (1,)
    edition: np.ndarray  # (1,): it grows by one in a hop, and by more if older frames are replaced
    length: int


class Groups(NamedTuple):
    """The groups that have weights. Each block of bins has a range of slots, and fills it from its start."""

    starts: np.ndarray  # (blocks + 1,)
    counts: np.ndarray  # (blocks,)
    channels: np.ndarray  # (slots,)
    ages: np.ndarray  # (slots,): of each group's first tap
    gains: np.ndarray  # (slots, 16): g of (15), scaled so that it sums to 1 over the taps
    summed: np.ndarray  # (blocks,): the delay line's edition in `correlate`'s last sums with these gains


class SubbandFilter(NamedTuple):
    """Weights for each block's first groups: as many as it has room for."""

    starts: np.ndarray  # (blocks + 1,): as in `Groups`
    weights: np.ndarray  # (slots * GROUP, 2, 16): h, less the two steps that are pending
    pending: np.ndarray  # (blocks, 2, 2, 16): the steps along the two columns that are yet to be added
    echo: np.ndarray  # (blocks, 2, 16): x(n) . h(n-1)
    energy: np.ndarray  # (2, blocks, 16): x^H G x, for the NEWEST column and the PREVIOUS
    cross: np.ndarray  # (blocks, 2, 16): the entry of X^H P' between the two
    energy_terms: np.ndarray  # (blocks, GROUP - 1, 16): what `correlate` keeps of the last hops' sums
    cross_terms: np.ndarray  # (blocks, GROUP - 1, 2, 16)
    precision: np.ndarray  # (blocks, 16): the inverse of the covariance E|h - true h|^2, less the prior's
    error_power: np.ndarray  # (blocks, 16)
    last_error: np.ndarray  # (blocks, 2, 16): the last hop's error after its update
    expected_residual: np.ndarray  # (blocks, 16): the residual echo's power, as the covariance predicts it


def new_delay_line(blocks: int, channels: int, taps: int) -> DelayLine:
    length = taps + 2
    spectra = zeros(blocks, channels, length + _READ_AHEAD, WIDTH, dtype=np.uint32)
    return DelayLine(spectra, np.zeros(1, np.int64), np.ones(1, np.int64), length)


def new_groups(capacities: np.ndarray) -> Groups:
    slots, starts = int(capacities.sum()), np.r_[0, np.cumsum(capacities)].astype(np.int32)
    channels, ages = (np.zeros(slots, np.int16) for _ in range(2))
    counts, summed = np.zeros(len(capacities), np.int32), np.zeros(len(capacities), np.int64)
    return Groups(starts, counts, channels, ages, zeros(slots, WIDTH), summed)


def new_subband_filter(capacities: np.ndarray) -> SubbandFilter:
    """`capacities` gives the most groups for each block of bins."""
    blocks = len(capacities)
    return SubbandFilter(
        starts=np.r_[0, np.cumsum(capacities)].astype(np.int32),
        weights=zeros(GROUP * int(capacities.sum()), 2, WIDTH),
        pending=zeros(blocks, 2, 2, WIDTH),
        echo=zeros(blocks, 2, WIDTH),
        energy=zeros(2, blocks, WIDTH),
        cross=zeros(blocks, 2, WIDTH),
        energy_terms=zeros(blocks, GROUP - 1, WIDTH),
        cross_terms=zeros(blocks, GROUP - 1, 2, WIDTH),
        precision=zeros(blocks, WIDTH),
        error_power=zeros(blocks, WIDTH),
        last_error=zeros(blocks, 2, WIDTH),
        expected_residual=zeros(blocks, WIDTH),
    )


@inlined
def _place(line: DelayLine, age: int) -> int:
    place = line.head[0] + age
    return place - line.length if place >= line.length else place


@inlined
def advance(line: DelayLine) -> None:
    """Make every frame a hop older. `put_far` then gives the newest."""
    line.head[0] = (line.head[0] or line.length) - 1
    line.edition[0] += 1


@inlined
def put_far(line: DelayLine, block: int, channel: int, age: int, x: Lanes) -> None:
    place = _place(line, age)
    store_packed(line.spectra, (block, channel, place), x)
    line.edition[0] += age > 0
    if place < _READ_AHEAD:
        store_packed(line.spectra, (block, channel, line.length + place), x)


@inlined
def far_at(line: DelayLine, block: int, channel: int, age: int) -> Lanes:
    """x(n - age)."""
    return load_packed(line.spectra, (block, channel, _place(line, age)))


@inlined
def groups_in(f: SubbandFilter, groups: Groups, block: int) -> int:
    """How many of a block's groups this filter has weights for."""
    return min(groups.counts[block], f.starts[block + 1] - f.starts[block])


@inlined
def _sum_member(
    groups: Groups, line: DelayLine, block: int, slots: range, member: int
) -> tuple[Lanes, Lanes]:
    """Return the terms of the two new entries of X^H P' that come from one tap of each group."""
    energy, cross = lanes(0.0), lanes(0j)
    for slot in slots:
        far, place = line.spectra[block, groups.channels[slot]], _place(line, groups.ages[slot]) + member
        x = load_packed(far, place)
        weighted = load(groups.gains, slot) * x
        energy = add_product(add_product(energy, real(weighted), real(x)), imag(weighted), imag(x))
        cross = add_product(cross, weighted, conj(load_packed(far, place + 1)))
    return energy, cross


@inlined
def correlate(
    f: SubbandFilter, groups: Groups, line: DelayLine, block: int, start: int, stop: int, follows: bool
) -> tuple[Lanes, Lanes]:
    """Return the two entries of X^H P' that are new in this hop, summed over some of a block's groups.

    A group's later taps hold what its first held in the last hops. So while each call `follows` the last,
    only the first taps are summed, and `f` keeps their terms for the later ones.
    """
    slots = range(groups.starts[block] + start, groups.starts[block] + stop)
    for member in range(1, 1 if follows else GROUP):
        energy, cross = _sum_member(groups, line, block, slots, member)
        store(f.energy_terms, (block, member - 1), energy)
        store(f.cross_terms, (block, member - 1), cross)
    energy, cross = energy_term, cross_term = _sum_member(groups, line, block, slots, 0)
    for member in range(GROUP - 1):
        older = load(f.energy_terms, (block, member)), load(f.cross_terms, (block, member))
        store(f.energy_terms, (block, member), energy_term)
        store(f.cross_terms, (block, member), cross_term)
        energy_term, cross_term = older
        energy, cross = energy + energy_term, cross + cross_term
    return energy, cross


@inlined
def begin_hop(groups: Groups, line: DelayLine, block: int) -> bool:
    """Return whether the block ran in the last hop, and neither its gains nor its past have changed since."""
    follows, groups.summed[block] = groups.summed[block] + 1 == line.edition[0], line.edition[0]
    return follows


@inlined
def estimate(
    f: SubbandFilter, groups: Groups, line: DelayLine, block: int, energy: Lanes, cross: Lanes
) -> None:
    """Fill a block of `f.echo`, given `correlate`'s sums. On the way, (25) adds the column that left X."""
    echo, leaving = cross * load(f.pending, (block, NEWEST)), load(f.pending, (block, PREVIOUS))
    next_block = line.spectra.shape[1] * line.spectra.shape[2]
    first_slot, first_tap = groups.starts[block], GROUP * f.starts[block]
    for index in range(groups_in(f, groups, block)):
        slot, tap = first_slot + index, first_tap + GROUP * index
        far, place = line.spectra[block, groups.channels[slot]], _place(line, groups.ages[slot])
        step = leaving * load(groups.gains, slot)
        for member in range(GROUP):
            weight = add_product(
                load(f.weights, tap + member), step, conj(load_packed(far, place + member + 2))
            )
            store(f.weights, tap + member, weight)
            echo = add_product(echo, weight, load_packed(far, place + member))
            prefetch(f.weights, 2 * (tap + member + _FETCH_TAPS))
            prefetch(f.weights, 2 * (tap + member + _FETCH_TAPS) + 1)
            prefetch(far, next_block + place + member)
        prefetch(groups.gains, slot + _FETCH_TAPS // 2)
    store(f.echo, block, echo)
    store(f.cross, block, cross)
    store(f.energy, (PREVIOUS, block), load(f.energy, (NEWEST, block)))
    store(f.energy, (NEWEST, block), energy)


@inlined
def _solve(r00: Lanes, r01: Lanes, r11: Lanes, delta: Lanes, e0: Lanes, e1: Lanes) -> tuple[Lanes, Lanes]:
    """Return (R + delta I)^-1 e, scaled so that float32 holds it at any level."""
    unit = 1 / (maximum(r00, r11) + delta)
    a, b, d = (r00 + delta) * unit, r01 * unit, (r11 + delta) * unit
    inverse = unit / maximum(a * d - power(b), _LEAST_DELTA)
    return (d * e0 - b * e1) * inverse, (a * e1 - conj(b) * e0) * inverse


@inlined
def adapt(
    f: SubbandFilter, block: int, taps: float, error: Lanes, prior: Lanes, process_noise: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the steps of (25) for one block, from e(n). They are pending until the next `estimate`.

    `prior` is the |h|^2 that is plausible in each bin, and `process_noise` is the |h|^2 by which the path
    may have changed in this hop.
    """
    r00, r11, r01 = load(f.energy, (NEWEST, block)), load(f.energy, (PREVIOUS, block)), load(f.cross, block)
    error_power = smooth(load(f.error_power, block), power(error) + SILENCE, _ERROR_RATE)
    assumed = 1 / (_FIRST_COVARIANCE * prior + 1 / _MOST_PRECISION)
    precision = load(f.precision, block) + assumed
    delta = _OVERLAP_PENALTY * maximum(error_power, _ONSET_SHARE * power(error)) * precision
    delta = clamp(delta, _LEAST_DELTA * maximum(r00, r11) + SILENCE**2, 1e18)
    step0, step1 = _solve(r00, r01, r11, delta, error, load(f.last_error, block))
    store(f.pending, (block, PREVIOUS), load(f.pending, (block, NEWEST)) + step1)
    store(f.pending, (block, NEWEST), step0)

    covariance = 1 / precision
    unpredicted = 1 - power(r01 * (1 / (maximum(r00, r11) + SILENCE**2)))
    novelty = clamp(unpredicted * (1 / _NEW_INPUT), 0, 1)
    learned = covariance * (1 - min(_COVARIANCE_DECAY / max(taps, 1), 0.5) * novelty * r00 / (r00 + delta))
    learned += process_noise
    store(f.precision, block, clamp(1 / learned - assumed, 0, _MOST_PRECISION))
    store(f.expected_residual, block, r00 * covariance)
    store(f.error_power, block, error_power)
    store(f.last_error, block, error - r00 * step0 - r01 * step1)
    return step0, step1


@inlined
def skip_update(f: SubbandFilter, block: int) -> None:
    """Stand in for `adapt` where there is nothing to learn from."""
    store(f.pending, (block, NEWEST), lanes(0j))
    store(f.pending, (block, PREVIOUS), lanes(0j))
    store(f.last_error, block, lanes(0j))


@inlined
def skip_block(f: SubbandFilter, block: int) -> None:
    """Stand in for both `estimate` and `adapt` while one end is silent."""
    skip_update(f, block)
    store(f.echo, block, lanes(0j))
    store(f.energy, (NEWEST, block), lanes(0.0))
    store(f.expected_residual, block, lanes(0.0))


@inlined
def group_energy(f: SubbandFilter, slot: int) -> Lanes:
    energy = lanes(1e-24)
    for member in range(GROUP):
        energy += power(load(f.weights, GROUP * slot + member))
    return energy


@inlined
def set_gains(groups: Groups, block: int, floors: np.ndarray) -> None:
    """(14)-(16), from the groups' norms, which the caller has put in `groups.gains`.

    `floors` gives each slot a rho of its own, which counts where it is above the usual one.
    """
    slots = range(groups.starts[block], groups.starts[block] + groups.counts[block])
    most = lanes(_Q)
    summed = lanes(0.0)
    for slot in slots:
        most = maximum(most, load(groups.gains, slot))
    for slot in slots:
        store(groups.gains, slot, maximum(max(floors[slot], _RHO) * most, load(groups.gains, slot)))
        summed += load(groups.gains, slot)
    scale, groups.summed[block] = 1 / (GROUP * summed + _Q**2), -1
    for slot in slots:
        store(groups.gains, slot, load(groups.gains, slot) * scale)
