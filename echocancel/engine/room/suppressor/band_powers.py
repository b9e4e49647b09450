"""Gathers, for each band, the powers and coherences that the features are made of."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    blocks_for,
    conj,
    from_parts,
    imag,
    load,
    power,
    real,
    sqrt,
    store,
    zeros,
)
from echocancel.engine.room.aligning.locator import Locator
from echocancel.engine.room.framing import Framing, analyse_mix, ends_step
from echocancel.engine.room.subtracting.levels import far_power_at
from echocancel.engine.room.subtracting.subtractor import Subtractor
from echocancel.engine.room.suppressor.bands import BANDS, ROWS, WIDE_BLOCK, Bands, new_bands, pool
from echocancel.engine.stages.envelope_search import envelope_lag
from echocancel.filters.subband import SILENCE

# Summed over both hops of a step,
MIC, ECHO, SLOW_ERROR = range(3)
# taken in its first hop,
EARLIER_ERROR, PLAYED = 3, 4
# and in its second.
ERROR, FAR, SUSPECT, PATH, MISFIT, LEFT_COHERENT, HEARD_COHERENT, TONAL = range(5, 13)
MEASURES = 13
_AT_ONCE = 5  # measures whose sums are held together

_COHERENCE_RATE = 0.16  # a step, so 60 ms. Over less, unrelated sounds look coherent.
_QUICK_RATE = 0.35  # a step, for the coherence that must show an echo's return
_TONAL_RATE = 0.5
_TONAL_BLOCKS = 5  # a voice has few harmonics above 4 kHz
_ENVELOPE_OVER_PHASE = 1.5  # a score of the envelope search that is as telling as 1 of the other


class BandPowers(NamedTuple):
    bands: Bands
    rows: np.ndarray  # (_AT_ONCE, ROWS, 16)
    means: np.ndarray  # (MEASURES, BANDS): the result
    running: np.ndarray  # (blocks, 2, 2, 2, 16): for each coherence, a cross-spectrum and its two powers
    tones: np.ndarray  # (_TONAL_BLOCKS, 3, 2, 16): the error a hop ago, its last turn, and their likeness
    suspect: np.ndarray  # (blocks, 2, 16) scratch


def new_band_powers(bins: int) -> BandPowers:
    blocks = blocks_for(bins)
    return BandPowers(
        bands=new_bands(bins),
        rows=zeros(_AT_ONCE, ROWS, WIDTH),
        means=zeros(MEASURES, BANDS),
        running=zeros(min(blocks, WIDE_BLOCK), 2, 2, 2, WIDTH),
        tones=zeros(_TONAL_BLOCKS, 3, 2, WIDTH),
        suspect=zeros(blocks, 2, WIDTH),
    )


@inlined
def _add(p: BandPowers, which: int, block: int, value: Lanes) -> None:
    at = which % _AT_ONCE, p.bands.row_of[block]
    store(p.rows, at, load(p.rows, at) + value)


@kernel
def _pool_from(p: BandPowers, first: int) -> None:
    for which in range(first, min(first + _AT_ONCE, MEASURES)):
        pool(p.bands, p.rows[which - first], p.means[which])


@inlined
def _coherence(p: BandPowers, block: int, which: int, a: Lanes, b: Lanes, rate: float) -> Lanes:
    cross = smooth(load(p.running, (block, which, 0)), a * conj(b), rate)
    powers = smooth(
        load(p.running, (block, which, 1)), from_parts(power(a), power(b)) + (1 + 1j) * SILENCE, rate
    )
    store(p.running, (block, which, 0), cross)
    store(p.running, (block, which, 1), powers)
    return power(cross) / (real(powers) * imag(powers))


@inlined
def _tonality(p: BandPowers, block: int, error: Lanes) -> Lanes:
    """Near 1 where a bin's phase turns as it did a step ago, as a harmonic's does."""
    turn = error * conj(load(p.tones, (block, 0)))
    turn = turn / (sqrt(power(turn)) + 1e-18)
    alike = smooth(load(p.tones, (block, 2)), turn * conj(load(p.tones, (block, 1))), _TONAL_RATE)
    store(p.tones, (block, 1), turn)
    store(p.tones, (block, 2), alike)
    return real(alike)


@inlined
def suspect_lag(loc: Locator) -> int:
    """Where the searches think that an unexplained echo is likeliest, in hops from their first lag."""
    by_phase, by_envelope = loc.ears.search.now[0], loc.ears.envelope.now[0]
    if by_envelope.score > _ENVELOPE_OVER_PHASE * (by_phase.score + 3):
        return max(round(envelope_lag(loc.ears.envelope)), 0)
    return by_phase.candidate


@kernel
def _finish_step(p: BandPowers, f: Framing, loc: Locator, s: Subtractor) -> None:
    path, tap = s.gain.now[0], max(s.now[0].strongest, 0)
    analyse_mix(f, (loc.ears.now[0].base + suspect_lag(loc)) * f.bank.hop, p.suspect)
    _pool_from(p, MIC)
    for block in range(len(s.error)):
        _add(p, ERROR, block, power(load(s.error, block)))
        _add(p, FAR, block, far_power_at(loc.window.line, block, tap))
        _add(p, SUSPECT, block, power(load(p.suspect, block)))
    for block in range(s.now[0].busy):
        expected = load(s.slow.energy, (block, 0)) * load(s.sparsity.path_energy, block)
        _add(p, PATH, block, expected * max(path.gain, path.usual) ** 2)
        _add(p, MISFIT, block, load(s.slow.misfit, block) * path.gain**2)
    _pool_from(p, ERROR)
    for block in range(len(p.running)):
        error, echo = load(s.error, block), load(s.slow.echo, block)
        _add(p, LEFT_COHERENT, block, _coherence(p, block, 0, error, echo, _COHERENCE_RATE))
        _add(p, HEARD_COHERENT, block, _coherence(p, block, 1, load(f.heard, block), echo, _QUICK_RATE))
    for block in range(_TONAL_BLOCKS):
        _add(p, TONAL, block, _tonality(p, block, load(s.error, block)))
    _pool_from(p, LEFT_COHERENT)


@kernel
def gather(p: BandPowers, f: Framing, loc: Locator, s: Subtractor) -> None:
    """Take one hop. After the second of a step, `p.means` is new."""
    for block in range(len(s.error)):
        heard, slow_error = load(f.heard, block), load(s.slow_error, block)
        _add(p, MIC, block, 0.5 * power(heard))
        _add(p, ECHO, block, 0.5 * power(heard - slow_error))
        _add(p, SLOW_ERROR, block, 0.5 * power(slow_error))
    if ends_step(f):
        _finish_step(p, f, loc, s)
        return
    for block in range(len(s.error)):
        _add(p, EARLIER_ERROR, block, power(load(s.error, block)))
        _add(p, PLAYED, block, power(load(loc.ears.played, block)))
    for block in range(_TONAL_BLOCKS):
        store(p.tones, (block, 0), load(s.error, block))
