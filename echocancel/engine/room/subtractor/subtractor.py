"""Subtracts the linear echo with a main and a shadow filter, after Ochiai, Araseki and Ogihara (1977).

The main filter assumes a path that hardly changes. It converges deep, holds through double talk, and its
estimate is scaled by the path gain. The shadow filter assumes a path that changes quickly. It holds
corrections to the main filter's strongest groups, and follows a moving room. Where one has long been the
better, the other catches up.

`subtract` runs once a hop, and `filter_output` and `path_fit` give its results. `operations` has what the
echo path's control may do to the filters.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    if_greater,
    lanes,
    largest,
    load,
    maximum,
    power,
    sqrt,
    store,
    total,
    zeros,
)
from echocancel.engine.room.far_end import FarSpectra
from echocancel.engine.room.subtractor.active_groups import (
    ActiveGroups,
    FilterPair,
    expire_requests,
    measure_groups,
    new_active_groups,
    new_filter_pair,
    regroup,
)
from echocancel.engine.room.subtractor.erle import new_inverse_erle, track_erle
from echocancel.engine.room.subtractor.mixer import Mixer, mix, new_mixer
from echocancel.engine.room.subtractor.path_gain import (
    PathGain,
    gate_gain,
    has_stopped,
    is_present,
    new_path_gain,
    track_gain,
)
from echocancel.engine.room.subtractor.prior import Prior, new_prior, update_prior
from echocancel.engine.room.subtractor.results import FilterOutput, PathFit
from echocancel.engine.stages.filter_bank import energy
from echocancel.filters.subband import (
    GROUP,
    NEWEST,
    PREVIOUS,
    SILENCE,
    DelayLine,
    SubbandFilter,
    adapt,
    begin_hop,
    correlate,
    estimate,
    groups_in,
    skip_block,
    skip_update,
)

# Each filter's process noise: the fraction of the path's energy that may change in a hop. Higher follows a
# moving room sooner, and leaves more echo in a still one. They were tuned with the constants of `subband`.
_MAIN_PROCESS_NOISE, _SHADOW_PROCESS_NOISE = 5e-6, 8e-3
_FRESH_PATH = 0.004  # This much of the prior counts as path that may change, so that empty weights can learn.
# The covariance falls more slowly in a filter with more taps. The shadow filter counts as having this many
# times its taps, and the main filter as having this many more, so that a few taps are not trusted too soon.
_SHADOW_TAPS, _MAIN_TAPS = 1.5, 10.0
_POWER_RATE, _ENERGY_RATE = 0.1, 0.05  # Per hop: 50 ms for each bin's powers, and 0.1 s for the totals.

_UPDATE_HOPS = 10  # Each block's gains are renewed every 50 ms. The blocks take turns, to spread the work.
_REGROUP_UPDATES = 4  # Its groups are chosen again in every fourth of those updates.
# Where the shadow filter's error is below _SHADOW_WINS times the main one's, _MAIN_CATCH_UP of its
# corrections move into the main filter in each update, and that keeps only _BEATEN_PRECISION of its
# precision.
_SHADOW_WINS, _MAIN_CATCH_UP, _BEATEN_PRECISION = 0.46, 0.04, 0.75
_MAIN_WINS, _SHADOW_CATCH_UP = 0.9, 0.6  # Where the main filter is ahead, that much of them is dropped.
# A bin has diverged if the main filter's error has this many times the microphone's power. Trusted weights
# get a higher limit, because their error is more likely a change of volume, which the path gain will follow.
_DIVERGED, _DIVERGED_TRUSTED = 2.0, 20.0
_LEAST_FIT = 0.5  # Diverged weights shrink until their estimate is no less than this much of the microphone.
_ADAPTING_GAIN = 0.02  # Below this fraction of the usual path gain, the main filter keeps what it knows.

# Air and walls absorb the treble sooner. From these blocks on, at 4 kHz and 8 kHz, the filters get these
# fractions of the tail, but never less than _LEAST_GROUPS, which is 120 ms.
_TAIL_FRACTIONS, _LEAST_GROUPS = {5: 2 / 3, 10: 1 / 3}, 8
_SHADOW_ROOM = 0.5  # The shadow filter has room for this fraction of the groups.

_NEVER = 1 << 30

_SCALARS = np.dtype(
    [
        ("active_hops", "i8"),  # in which both ends had sound
        ("busy_blocks", "i8"),  # up to the last block that had an echo to estimate
        ("strongest_tap", "i8"),  # or -1
        ("mic_power", "f8"),  # this hop's mean over the bins
        ("mic_energy", "f8"),  # these three are averaged over the last 0.1 s of active hops
        ("main_energy", "f8"),
        ("error_energy", "f8"),
        ("stopped", "?"),
        ("resting", "?"),
        ("too_short", "?"),
    ],
    align=True,
)
# What the echo path's control has done to the main filter, for an array's other filters to do too.
_CHANGES = np.dtype([("shift", "i8"), ("scale", "f8"), ("precision", "f8")])


class SmoothedPowers(NamedTuple):
    """Each is (blocks, 16)."""

    main_error: np.ndarray
    shadow_error: np.ndarray
    echo: np.ndarray
    mic: np.ndarray


class Freezer(NamedTuple):
    """For a caller who knows when the near voice is in the far end too, where the filters would cancel it."""

    frozen: np.ndarray  # (1,)

    def set(self, frozen: bool) -> None:
        self.frozen[0] = frozen


class Subtractor(NamedTuple):
    filters: FilterPair
    active: ActiveGroups
    prior: Prior
    gain: PathGain
    mixer: Mixer
    powers: SmoothedPowers
    inverse_erle: np.ndarray  # (blocks, 16)
    silent_hops: np.ndarray  # (blocks,): since sound last entered each block of the window
    main_error: np.ndarray  # (blocks, 2, 16)
    shadow_error: np.ndarray
    error: np.ndarray  # their mix, which is the result
    expected_echo: np.ndarray  # (blocks, 16): see FilterOutput
    expected_residual: np.ndarray
    tap_energies: np.ndarray  # (taps,) scratch
    now: np.ndarray  # (1,) of _SCALARS
    freezer: Freezer
    changes: np.ndarray  # (1,) of _CHANGES
    tail: int  # groups, of one channel

    @property
    def usual_gain(self) -> float:
        return self.gain.now["usual"].item()

    @property
    def is_too_short(self) -> bool:
        return self.now["too_short"].item()


def new_subtractor(blocks: int, channels: int, tail: int, span: int) -> Subtractor:
    """There is room for `tail` groups of each channel, anywhere among the window's `span` groups."""
    room = np.full(blocks, tail)
    for first_block, fraction in _TAIL_FRACTIONS.items():
        room[first_block:] = max(round(fraction * tail), min(tail, _LEAST_GROUPS))
    shadow_room = np.minimum(np.maximum(np.ceil(_SHADOW_ROOM * room), _LEAST_GROUPS // 2), room).astype(int)
    now = np.zeros(1, _SCALARS)
    now["strongest_tap"] = -1
    return Subtractor(
        filters=new_filter_pair(channels * room, channels * shadow_room),
        active=new_active_groups(channels * room, channels, span),
        prior=new_prior(blocks),
        gain=new_path_gain(),
        mixer=new_mixer(blocks),
        powers=SmoothedPowers(*(zeros(blocks, WIDTH) for _ in SmoothedPowers._fields)),
        inverse_erle=new_inverse_erle(blocks),
        silent_hops=np.full(blocks, _NEVER),
        main_error=zeros(blocks, 2, WIDTH),
        shadow_error=zeros(blocks, 2, WIDTH),
        error=zeros(blocks, 2, WIDTH),
        expected_echo=zeros(blocks, WIDTH),
        expected_residual=zeros(blocks, WIDTH),
        tap_energies=zeros(GROUP * span),
        now=now,
        freezer=Freezer(np.zeros(1, bool)),
        changes=np.array([(0, 1.0, 1.0)], _CHANGES),
        tail=tail,
    )


@inlined
def is_adapting(sub: Subtractor) -> bool:
    """Whether the main filter's echo is there to learn from."""
    return sub.gain.now[0].gain > _ADAPTING_GAIN * sub.gain.now[0].usual


@inlined
def is_frozen(sub: Subtractor) -> bool:
    """Whether the filters must not learn."""
    return sub.freezer.frozen[0]


@inlined
def is_idle(sub: Subtractor, block: int) -> bool:
    """Whether a block has no echo to estimate, the microphone is muted, or the filters rest."""
    silent = sub.silent_hops[block] > sub.active.reach[block] or sub.now[0].mic_power < SILENCE
    return silent or sub.now[0].resting or not sub.filters.groups.counts[block]


@inlined
def _note_sound(sub: Subtractor, far: FarSpectra, mic: np.ndarray) -> None:
    summed = lanes(0.0)
    for block in range(len(mic)):
        summed += power(load(mic, block))
        sub.silent_hops[block] = 0 if far.has_sound[block] else sub.silent_hops[block] + 1
    sub.now[0].mic_power = total(summed) / (len(mic) * WIDTH)


@kernel
def _estimate(sub: Subtractor, line: DelayLine) -> None:
    """Run both filters on each block in turn, while that block's far end is in the cache."""
    now, groups, main, shadow = sub.now[0], sub.filters.groups, sub.filters.main, sub.filters.shadow
    now.busy_blocks = 0
    for block in range(len(sub.error)):
        if is_idle(sub, block):
            skip_block(main, block)
            skip_block(shadow, block)
            continue
        now.busy_blocks, shared_groups = block + 1, groups_in(shadow, groups, block)
        follows, count = begin_hop(groups, line, block), groups.counts[block]
        energy, cross = correlate(shadow, groups, line, block, 0, shared_groups, follows)
        estimate(shadow, groups, line, block, energy, cross)
        more_energy, more_cross = correlate(main, groups, line, block, shared_groups, count, follows)
        estimate(main, groups, line, block, energy + more_energy, cross + more_cross)


@inlined
def _smooth_power(powers: np.ndarray, block: int, spectrum: Lanes) -> None:
    store(powers, block, smooth(load(powers, block), power(spectrum) + SILENCE, _POWER_RATE))


@inlined
def _adapt_shadow(sub: Subtractor, block: int, error: Lanes, prior: Lanes, changeable: Lanes) -> None:
    taps = _SHADOW_TAPS * GROUP * groups_in(sub.filters.shadow, sub.filters.groups, block)
    adapt(sub.filters.shadow, block, taps, error, prior, _SHADOW_PROCESS_NOISE * changeable)


@inlined
def _adapt_main(sub: Subtractor, block: int, error: Lanes, prior: Lanes, changeable: Lanes) -> None:
    """The main filter works at a path gain of 1, so its inputs are divided by the gain."""
    gain, shadow = sub.gain.now[0].gain, sub.filters.shadow
    unit, taps = 1 / gain, _MAIN_TAPS + GROUP * sub.filters.groups.counts[block]
    process_noise = _MAIN_PROCESS_NOISE * unit * unit * changeable
    steps = adapt(sub.filters.main, block, taps, unit * error, unit * unit * prior, process_noise)
    for column in (
        NEWEST,
        PREVIOUS,
    ):  # The shadow filter corrects these weights, so it must not count them twice.
        store(shadow.pending, (block, column), load(shadow.pending, (block, column)) - gain * steps[column])


@kernel
def _adapt(sub: Subtractor, mic: np.ndarray, far_active: bool) -> None:
    """Find both filters' errors, and let the filters learn from them."""
    gain, adapting, powers = sub.gain.now[0].gain, is_adapting(sub), sub.powers
    for block in range(len(mic)):
        echo = gain * load(sub.filters.main.echo, block)
        main_error = load(mic, block) - echo
        shadow_error = main_error - load(sub.filters.shadow.echo, block)
        store(sub.main_error, block, main_error)
        store(sub.shadow_error, block, shadow_error)
        if is_frozen(sub):
            skip_update(sub.filters.main, block)
            skip_update(sub.filters.shadow, block)
        if is_frozen(sub) or is_idle(sub, block):
            continue
        _smooth_power(powers.main_error, block, main_error)
        _smooth_power(powers.shadow_error, block, shadow_error)
        _smooth_power(powers.echo, block, echo)
        _smooth_power(powers.mic, block, load(mic, block))
        prior = load(sub.prior.path_energy, block)
        changeable = gain * gain * load(sub.active.path_energy, block) + _FRESH_PATH * prior
        changeable *= 1.0 * far_active  # The covariance must not grow through the far end's pauses.
        _adapt_shadow(sub, block, shadow_error, prior, changeable)
        if adapting:
            _adapt_main(sub, block, main_error, prior, changeable)
        else:
            skip_update(sub.filters.main, block)


@kernel
def scale_weights(f: SubbandFilter, block: int, factor: Lanes) -> None:
    for tap in range(GROUP * f.starts[block], GROUP * f.starts[block + 1]):
        store(f.weights, tap, load(f.weights, tap) * factor)
    for column in NEWEST, PREVIOUS:
        store(f.pending, (block, column), load(f.pending, (block, column)) * factor)


@inlined
def _expected_energy(sub: Subtractor, far: FarSpectra) -> float:
    """Return the echo's energy, as the lower of two predictions that need no exact weights.

    The weights' energy is too high while they are young, and the prior is too high after near speech.
    """
    by_weights, by_prior = lanes(0.0), lanes(0.0)
    for block in range(sub.now[0].busy_blocks):
        by_weights += load(sub.filters.main.energy, (NEWEST, block)) * load(sub.active.path_energy, block)
        by_prior += load(far.aligned_power, block) * load(sub.prior.path_energy, block)
    return min(total(by_weights) * sub.gain.now[0].usual ** 2, total(by_prior))


@inlined
def _transfer_weights(sub: Subtractor, block: int) -> None:
    """In bins where one filter has been clearly the better, let the other catch up."""
    main, shadow = sub.filters.main, sub.filters.shadow
    main_power, shadow_power = load(sub.powers.main_error, block), load(sub.powers.shadow_error, block)
    handed = if_greater(_SHADOW_WINS * main_power, shadow_power, _MAIN_CATCH_UP * is_adapting(sub), 0.0)
    dropped = if_greater(_MAIN_WINS * shadow_power, main_power, _SHADOW_CATCH_UP, 0.0)
    added, kept = handed / max(sub.gain.now[0].gain, 1e-9), 1 - handed - dropped
    for tap in range(GROUP * groups_in(shadow, sub.filters.groups, block)):
        here, there = GROUP * shadow.starts[block] + tap, GROUP * main.starts[block] + tap
        store(main.weights, there, load(main.weights, there) + added * load(shadow.weights, here))
        store(shadow.weights, here, kept * load(shadow.weights, here))
    store(shadow.last_error, block, load(shadow.last_error, block) * (1 - dropped))
    store(main.precision, block, load(main.precision, block) * if_greater(handed, 0, _BEATEN_PRECISION, 1.0))


@inlined
def _shrink_diverged(sub: Subtractor, block: int, trusted: bool) -> None:
    """Weights learned from noise, while the far end was faint, can be any size. Scale them to fit."""
    main, powers = sub.filters.main, sub.powers
    error, echo, mic = load(powers.main_error, block), load(powers.echo, block), load(powers.mic, block)
    excess = error - (_DIVERGED_TRUSTED if trusted else _DIVERGED) * mic
    if largest(excess) > 0:
        best = maximum((mic + echo - error) / (2 * echo), _LEAST_FIT * sqrt(mic / echo))  # by least squares
        factor, unscaled_mic = if_greater(excess, 0, best, 1.0), mic / sub.gain.now[0].gain ** 2
        scale_weights(main, block, factor)
        scale_weights(sub.filters.shadow, block, factor)
        store(powers.main_error, block, if_greater(excess, 0, mic, error))
        store(powers.echo, block, factor * factor * echo)
        store(main.last_error, block, load(main.last_error, block) * factor)
        store(main.error_power, block, if_greater(excess, 0, unscaled_mic, load(main.error_power, block)))


@inlined
def measure_block(sub: Subtractor, block: int, gain: float) -> None:
    """Set a block's proportionate gains from its weights, at a path gain of `gain`."""
    measure_groups(sub.active, sub.filters, block, gain, load(sub.inverse_erle, block))


@kernel
def regroup_block(sub: Subtractor, block: int) -> None:
    tap, path = sub.now[0].strongest_tap, sub.gain.now[0]
    regroup(sub.active, sub.filters, block, tap // GROUP if tap >= 0 else -1)
    measure_block(sub, block, path.gain or path.usual)


@kernel
def _update_block(sub: Subtractor, block: int, regrouping: bool, trusted: bool) -> None:
    """The work on one block that need not be done in every hop."""
    _transfer_weights(sub, block)
    if not is_adapting(sub):
        return
    _shrink_diverged(sub, block, trusted)
    track_erle(sub.inverse_erle, block, load(sub.powers.main_error, block), load(sub.powers.echo, block))
    if regrouping:
        regroup_block(sub, block)
    else:
        measure_block(sub, block, sub.gain.now[0].gain)


@inlined
def _finish_active_hop(sub: Subtractor, mic: np.ndarray, trusted: bool) -> None:
    now = sub.now[0]
    now.active_hops += 1
    for block in range(now.active_hops % _UPDATE_HOPS, now.busy_blocks, _UPDATE_HOPS):
        if not is_idle(sub, block):
            _update_block(
                sub, block, (now.active_hops // _UPDATE_HOPS + block) % _REGROUP_UPDATES == 0, trusted
            )
    if now.active_hops % _UPDATE_HOPS == 0:
        expire_requests(sub.active)
    now.mic_energy += _ENERGY_RATE * (energy(mic) - now.mic_energy)
    now.main_energy += _ENERGY_RATE * (energy(sub.main_error) - now.main_energy)
    now.error_energy += _ENERGY_RATE * (energy(sub.error) - now.error_energy)


@inlined
def _predict_powers(sub: Subtractor) -> None:
    main, path = sub.filters.main, sub.gain.now[0]
    for block in range(sub.now[0].busy_blocks):
        echo = load(main.energy, (NEWEST, block)) * load(sub.active.path_energy, block)
        store(sub.expected_echo, block, echo * max(path.gain, path.usual) ** 2)
        store(sub.expected_residual, block, load(main.expected_residual, block) * path.gain**2)


@kernel
def subtract(
    sub: Subtractor,
    line: DelayLine,
    far: FarSpectra,
    mic: np.ndarray,
    far_active: bool,
    aligned: bool,
    trusted: bool,
    resting: bool,
) -> None:
    """Take one hop of `mic`, and subtract its echo.

    The filter is `aligned` once it lies over an echo, and its weights are `trusted` once they have worked.
    """
    now = sub.now[0]
    now.resting = resting
    _note_sound(sub, far, mic)
    # A muted microphone says nothing about the path.
    active = far_active and now.mic_power >= SILENCE and not is_frozen(sub)
    if active:
        update_prior(sub.prior, far.aligned_power, line.spectra.shape[1], mic, now.mic_power)
    _estimate(sub, line)
    expected, heard = _expected_energy(sub, far), energy(mic)
    now.stopped = has_stopped(expected, heard)
    if active and aligned and not trusted:
        gate_gain(sub.gain, expected, heard)
    track_gain(sub.gain, sub.filters.main.echo, mic, active, trusted)
    _adapt(sub, mic, far_active)
    mix(sub.mixer, mic, sub.main_error, sub.shadow_error, now.busy_blocks, sub.error)
    if active:
        _finish_active_hop(sub, mic, trusted)
    _predict_powers(sub)


@inlined
def filter_output(sub: Subtractor) -> FilterOutput:
    return FilterOutput(
        error=sub.error,
        main_error=sub.main_error,
        main_error_power=sub.filters.main.error_power,
        echo=sub.filters.main.echo,
        expected_echo=sub.expected_echo,
        expected_residual=sub.expected_residual,
        busy_blocks=sub.now[0].busy_blocks,
    )


@inlined
def path_fit(sub: Subtractor) -> PathFit:
    now, path = sub.now[0], sub.gain.now[0]
    return PathFit(
        present=is_present(sub.gain),
        gain=path.gain,
        usual_gain=path.usual,
        fit=path.fit,
        mean_fit=path.mean_fit,
        steady_hops=path.steady_hops,
        unseen_hops=path.unseen_hops,
        main_left=(now.main_energy + SILENCE) / (now.mic_energy + SILENCE),
        stopped=now.stopped,
        mix_left=(now.error_energy + SILENCE) / (now.mic_energy + SILENCE),
    )


@inlined
def error_energy(sub: Subtractor) -> float:
    """Return the main filter's smoothed error energy, which any fault in its weights soon reaches."""
    return sub.now[0].main_energy


@inlined
def note_short_tail(sub: Subtractor, too_short: bool) -> bool:
    sub.now[0].too_short = too_short
    return too_short


@inlined
def active_hops(sub: Subtractor) -> int:
    """Return how many hops the filters have had to learn from."""
    return sub.now[0].active_hops


@inlined
def strongest_tap(sub: Subtractor) -> int:
    """Return the tap of the strongest echo, or -1 if none is known."""
    return sub.now[0].strongest_tap
