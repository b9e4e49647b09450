"""Subtracts the echo with two filters.

The slow filter goes deep and holds through double talk, and its estimate is scaled by the path's gain. The
fast one holds corrections to the slow one's strongest groups, and follows a moving room.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill, smooth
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
    zeros,
)
from echocancel.engine.room.subtracting.levels import Levels, new_levels, track_levels
from echocancel.engine.room.subtracting.mixing import Mixer, mix, new_mixer
from echocancel.engine.room.subtracting.path_gain import PathGain, new_path_gain, track_gain
from echocancel.engine.room.subtracting.sparsity import (
    Sparsity,
    age_seeds,
    new_sparsity,
    note_leak,
    regroup,
    weigh,
)
from echocancel.engine.stages.filter_bank import energy
from echocancel.filters.subband import (
    GROUP,
    SILENCE,
    FarLine,
    Groups,
    SubbandFilter,
    correlate,
    estimate,
    groups_in,
    hold,
    learn,
    new_groups,
    new_subband_filter,
    rest,
)

# Found by coordinate search, like the filter's own: the shares of the path's energy that may change in a hop.
_SLOW_AGILITY, _FAST_AGILITY = 5e-6, 8e-3
_FRESH_PATH = 0.004  # of the prior, counted as path that may change, so that empty weights can still learn
_LASTING_RATE, _ENERGY_RATE = 0.1, 0.05  # a hop
_FAST_WINS, _SLOW_CATCH_UP = 0.46, 0.04  # the ratio of errors that makes a winner, and the share then copied
_BEATEN_CERTAINTY = 0.75  # the share of its certainty that the slow filter then keeps
_SLOW_WINS, _FAST_CATCH_UP = 0.9, 0.6
_TURNS = 10  # hops from one visit to a block to the next. A visit sets its gains, and makes those copies.
_REGROUP_VISITS = 4
_FAST_TAPS = 1.5  # the fast filter grows sure as if it had this many times its taps,
_SLOW_TAPS = 10.0  # and the slow one as if it had this many more
_LIKE_GAIN = 0.4  # a jump to within this ratio of the gain leaves the corrections useful
# The slow filter's error over the microphone at which a bin's weights are cut. A path that has worked is
# given more rope: its misfit is more likely a change of volume, which is not the weights' fault.
_HARMFUL, _HARMFUL_PROVEN = 2.0, 20.0
_LEAST_FIT = 0.5  # of the microphone's size: the least that their echo is cut to
_LEARNING_GAIN = 0.02  # of the usual gain: below it, the slow filter keeps what it knows

# Air and walls absorb the treble sooner, so above 4 kHz and 8 kHz it gets these shares of the tail,
_TAIL_SHARES = {5: 2 / 3, 10: 1 / 3}  # by the first block of bins
_LEAST_GROUPS = 8  # though never less than 120 ms of it.
_FAST_ROOM = 0.5  # the share of the groups that the fast filter has room for

_SCALARS = np.dtype(
    [
        ("turn", "i8"),  # hops of far-end sound
        ("busy", "i8"),  # blocks, up to the last in which there was an echo to estimate
        ("strongest", "i8"),  # the tap of the strongest echo, or -1
        ("mic_energy", "f8"),  # these three are averaged over the last 0.1 s of far-end activity
        ("slow_energy", "f8"),
        ("error_energy", "f8"),
    ]
)


class Subtractor(NamedTuple):
    levels: Levels
    groups: Groups
    sparsity: Sparsity
    slow: SubbandFilter
    fast: SubbandFilter
    gain: PathGain
    mixer: Mixer
    lasting: np.ndarray  # (blocks, 4 * 16): the powers of the two errors, the echo and the microphone
    slow_error: np.ndarray  # (blocks, 2, 16)
    fast_error: np.ndarray
    error: np.ndarray  # the result
    now: np.ndarray  # (1,) of _SCALARS
    tail: int  # groups, of one channel


def new_subtractor(blocks: int, channels: int, tail: int, span: int) -> Subtractor:
    """There is room for `tail` groups of each channel, anywhere among the far line's `span`."""
    room = np.full(blocks, tail)
    for first_block, share in _TAIL_SHARES.items():
        room[first_block:] = max(round(share * tail), min(tail, _LEAST_GROUPS))
    fast_room = np.minimum(np.maximum(np.ceil(_FAST_ROOM * room), _LEAST_GROUPS // 2), room).astype(int)
    now = np.zeros(1, _SCALARS)
    now["strongest"] = -1
    return Subtractor(
        levels=new_levels(blocks),
        groups=new_groups(channels * room),
        sparsity=new_sparsity(channels * room, channels, span),
        slow=new_subband_filter(channels * room),
        fast=new_subband_filter(channels * fast_room),
        gain=new_path_gain(),
        mixer=new_mixer(blocks),
        lasting=zeros(blocks, 4 * WIDTH),
        slow_error=zeros(blocks, 2, WIDTH),
        fast_error=zeros(blocks, 2, WIDTH),
        error=zeros(blocks, 2, WIDTH),
        now=now,
        tail=tail,
    )


@inlined
def _is_idle(s: Subtractor, block: int) -> bool:
    """There is no echo to estimate, or the microphone is muted."""
    silent = s.levels.silent_hops[block] > s.sparsity.reach[block] or s.levels.now[0].mic_power < SILENCE
    return silent or not s.groups.counts[block]


@kernel
def _estimate(s: Subtractor, line: FarLine) -> None:
    s.now[0].busy = 0
    for block in range(len(s.error)):  # both filters in turn, while this block's far end is in the cache
        if _is_idle(s, block):
            rest(s.slow, block)
            rest(s.fast, block)
            continue
        s.now[0].busy, shared_groups = block + 1, groups_in(s.fast, s.groups, block)
        energy, cross = correlate(s.groups, line, block, 0, shared_groups)
        estimate(s.fast, s.groups, line, block, energy, cross)
        more_energy, more_cross = correlate(s.groups, line, block, shared_groups, s.groups.counts[block])
        estimate(s.slow, s.groups, line, block, energy + more_energy, cross + more_cross)


@inlined
def is_learning(s: Subtractor) -> bool:
    return s.gain.now[0].gain > _LEARNING_GAIN * s.gain.now[0].usual


@kernel
def _learn(s: Subtractor, mic: np.ndarray) -> None:
    gain, changing, learning = s.gain.now[0].gain, 1.0 * s.levels.now[0].far_active, is_learning(s)
    for block in range(len(mic)):
        echo = gain * load(s.slow.echo, block)
        slow_error = load(mic, block) - echo
        fast_error = slow_error - load(s.fast.echo, block)
        store(s.slow_error, block, slow_error)
        store(s.fast_error, block, fast_error)
        if _is_idle(s, block):
            continue
        for which, value in enumerate((slow_error, fast_error, echo, load(mic, block))):
            at = block, which * WIDTH
            store(s.lasting, at, smooth(load(s.lasting, at), power(value) + SILENCE, _LASTING_RATE))
        prior = load(s.levels.prior, block)
        change = changing * (gain * gain * load(s.sparsity.path_energy, block) + _FRESH_PATH * prior)
        learn(
            s.fast,
            block,
            _FAST_TAPS * GROUP * groups_in(s.fast, s.groups, block),
            fast_error,
            prior,
            _FAST_AGILITY * change,
        )
        if not learning:
            hold(s.slow, block)
            continue
        unit, taps = 1 / gain, _SLOW_TAPS + GROUP * s.groups.counts[block]
        steps = learn(
            s.slow, block, taps, unit * slow_error, unit * unit * prior, _SLOW_AGILITY * unit * unit * change
        )
        for age in range(2):  # the corrections are to weights that have just moved
            store(s.fast.pending, (block, age), load(s.fast.pending, (block, age)) - gain * steps[age])


@kernel
def scale_weights(f: SubbandFilter, block: int, factor: Lanes) -> None:
    for tap in range(GROUP * f.starts[block], GROUP * f.starts[block + 1]):
        store(f.weights, tap, load(f.weights, tap) * factor)
    store(f.pending, (block, 0), load(f.pending, (block, 0)) * factor)
    store(f.pending, (block, 1), load(f.pending, (block, 1)) * factor)


@kernel
def forget_corrections(s: Subtractor) -> None:
    fill(s.fast.weights, 0.0)
    fill(s.fast.echo, 0.0)
    for block in range(len(s.error)):
        hold(s.fast, block)
        store(s.slow.last_error, block, lanes(0j))


@inlined
def _share_progress(s: Subtractor, block: int) -> None:
    """Where one filter has long been clearly better, let the other catch up."""
    slow, fast = load(s.lasting, (block, 0)), load(s.lasting, (block, WIDTH))
    handed = if_greater(_FAST_WINS * slow, fast, _SLOW_CATCH_UP * is_learning(s), 0.0)
    dropped = if_greater(_SLOW_WINS * fast, slow, _FAST_CATCH_UP, 0.0)
    share, kept = handed / max(s.gain.now[0].gain, 1e-9), 1 - handed - dropped
    for tap in range(GROUP * groups_in(s.fast, s.groups, block)):
        here, there = GROUP * s.fast.starts[block] + tap, GROUP * s.slow.starts[block] + tap
        store(s.slow.weights, there, load(s.slow.weights, there) + share * load(s.fast.weights, here))
        store(s.fast.weights, here, kept * load(s.fast.weights, here))
    store(s.fast.last_error, block, load(s.fast.last_error, block) * (1 - dropped))
    store(
        s.slow.certainty, block, load(s.slow.certainty, block) * if_greater(handed, 0, _BEATEN_CERTAINTY, 1.0)
    )


@inlined
def _shrink_harmful(s: Subtractor, block: int) -> None:
    """Weights that were learned from noise, while the far end was faint, can be any size. Cut them to fit."""
    error, echo, mic = (
        load(s.lasting, (block, 0)),
        load(s.lasting, (block, 2 * WIDTH)),
        load(s.lasting, (block, 3 * WIDTH)),
    )
    excess = error - (_HARMFUL_PROVEN if s.gain.now[0].proven else _HARMFUL) * mic
    if largest(excess) > 0:
        fit = if_greater(
            excess, 0, maximum((mic + echo - error) / (2 * echo), _LEAST_FIT * sqrt(mic / echo)), 1.0
        )
        scale_weights(s.slow, block, fit)
        scale_weights(s.fast, block, fit)
        store(s.lasting, (block, 0), if_greater(excess, 0, mic, error))
        store(s.lasting, (block, 2 * WIDTH), fit * fit * echo)
        store(s.slow.last_error, block, load(s.slow.last_error, block) * fit)
        store(
            s.slow.error_power,
            block,
            if_greater(excess, 0, mic / s.gain.now[0].gain ** 2, load(s.slow.error_power, block)),
        )


@kernel
def renew(s: Subtractor, block: int) -> None:
    """Choose a block's groups again, and set their gains."""
    strongest = s.now[0].strongest
    regroup(s.sparsity, s.groups, s.slow, s.fast, block, strongest // GROUP if strongest >= 0 else -1)
    weigh(s.sparsity, s.groups, s.slow, s.fast, block, s.gain.now[0].gain or s.gain.now[0].usual)


@kernel
def _visit(s: Subtractor, block: int, regrouping: bool) -> None:
    _share_progress(s, block)
    if not is_learning(s):
        return
    gain = s.gain.now[0].gain
    _shrink_harmful(s, block)
    note_leak(s.sparsity, block, load(s.lasting, (block, 0)), load(s.lasting, (block, 2 * WIDTH)))
    if regrouping:
        renew(s, block)
    else:
        weigh(s.sparsity, s.groups, s.slow, s.fast, block, gain)


@kernel
def subtract(s: Subtractor, line: FarLine, mic: np.ndarray) -> None:
    """Fill `s.error` with one hop of `mic`, less the echo."""
    now = s.now[0]
    track_levels(s.levels, line, max(now.strongest, 0), mic)
    _estimate(s, line)
    active = s.levels.now[0].far_active and s.levels.now[0].mic_power >= SILENCE
    before = s.gain.now[0].gain
    if (
        track_gain(s.gain, s.slow.echo, mic, active)
        and not _LIKE_GAIN * before < s.gain.now[0].gain < before / _LIKE_GAIN
    ):
        forget_corrections(s)
    _learn(s, mic)
    mix(s.mixer, mic, s.slow_error, s.fast_error, now.busy, s.error)
    if not active:
        return
    now.turn += 1
    for block in range(now.turn % _TURNS, now.busy, _TURNS):
        if not _is_idle(s, block):
            _visit(s, block, (now.turn // _TURNS + block) % _REGROUP_VISITS == 0)
    if now.turn % _TURNS == 0:
        age_seeds(s.sparsity)
    now.mic_energy += _ENERGY_RATE * (energy(mic) - now.mic_energy)
    now.slow_energy += _ENERGY_RATE * (energy(s.slow_error) - now.slow_energy)
    now.error_energy += _ENERGY_RATE * (energy(s.error) - now.error_energy)
