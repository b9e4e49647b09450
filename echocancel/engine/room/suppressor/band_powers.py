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
from echocancel.engine.room.far_end import FarSpectra
from echocancel.engine.room.subtractor.results import FilterOutput
from echocancel.engine.room.suppressor.bands import BANDS, ROWS, WIDE_BLOCK, Bands, new_bands, pool
from echocancel.filters.subband import SILENCE

# The rows of `BandPowers.means`. The first three are averaged over both hops of a step,
MIC, ECHO, MAIN_ERROR = range(3)
# these are taken in its first hop,
EARLIER_ERROR, PLAYED = range(3, 5)
# and these in its second. The coherences are those of the error and the microphone with the echo estimate.
ERROR, FAR, CANDIDATE, EXPECTED_ECHO, EXPECTED_RESIDUAL, ERROR_COHERENCE, MIC_COHERENCE, TONALITY = range(
    5, 13
)
MEASURES = 13
_AT_ONCE = 5  # The sums of this many measures are held at a time, so that they stay in the cache.

_ERROR_COHERENCE_RATE = 0.16  # Per step, so 60 ms. Over less time, unrelated sounds look coherent.
_MIC_COHERENCE_RATE = 0.35  # This one is quicker, because it must show that an echo has returned.
_TONALITY_RATE = 0.5
_TONAL_BLOCKS = 5  # A voice has few harmonics above 4 kHz.


class Coherence(NamedTuple):
    cross: np.ndarray  # (blocks, 2, 16): the smoothed cross-spectrum
    powers: np.ndarray  # the two smoothed powers, as the real and the imaginary part


class Tonality(NamedTuple):
    """Each is (_TONAL_BLOCKS, 2, 16)."""

    earlier_error: np.ndarray  # of the step's first hop
    rotation: np.ndarray  # from the first hop to the second, in the last step
    agreement: np.ndarray  # of one step's rotation with the next's, smoothed


class BandPowers(NamedTuple):
    bands: Bands
    rows: np.ndarray  # (_AT_ONCE, ROWS, 16)
    means: np.ndarray  # (MEASURES, BANDS): the result
    error_coherence: Coherence
    mic_coherence: Coherence
    tonality: Tonality


def new_band_powers(bins: int) -> BandPowers:
    blocks = min(blocks_for(bins), WIDE_BLOCK)
    return BandPowers(
        bands=new_bands(bins),
        rows=zeros(_AT_ONCE, ROWS, WIDTH),
        means=zeros(MEASURES, BANDS),
        error_coherence=Coherence(zeros(blocks, 2, WIDTH), zeros(blocks, 2, WIDTH)),
        mic_coherence=Coherence(zeros(blocks, 2, WIDTH), zeros(blocks, 2, WIDTH)),
        tonality=Tonality(*(zeros(_TONAL_BLOCKS, 2, WIDTH) for _ in Tonality._fields)),
    )


@inlined
def step_error(powers: BandPowers, at: int) -> Lanes:
    """Return the error's mean power over the step's two hops, in the 16 bands from `at` on."""
    return 0.5 * (load(powers.means, (ERROR, at)) + load(powers.means, (EARLIER_ERROR, at)))


@inlined
def _add(powers: BandPowers, measure: int, block: int, value: Lanes) -> None:
    at = measure % _AT_ONCE, powers.bands.row_of[block]
    store(powers.rows, at, load(powers.rows, at) + value)


@kernel
def _pool_from(powers: BandPowers, first: int) -> None:
    for measure in range(first, min(first + _AT_ONCE, MEASURES)):
        pool(powers.bands, powers.rows[measure - first], powers.means[measure])


@inlined
def _coherence(state: Coherence, block: int, a: Lanes, b: Lanes, rate: float) -> Lanes:
    """Return the magnitude-squared coherence of two spectra."""
    cross = smooth(load(state.cross, block), a * conj(b), rate)
    powers = smooth(load(state.powers, block), from_parts(power(a), power(b)) + (1 + 1j) * SILENCE, rate)
    store(state.cross, block, cross)
    store(state.powers, block, powers)
    return power(cross) / (real(powers) * imag(powers))


@inlined
def _tonality(state: Tonality, block: int, error: Lanes) -> Lanes:
    """Return nearly 1 where a bin's phase rotates as it did a step ago, as a harmonic's does."""
    rotation = error * conj(load(state.earlier_error, block))
    rotation = rotation / (sqrt(power(rotation)) + 1e-18)
    agreement = smooth(
        load(state.agreement, block), rotation * conj(load(state.rotation, block)), _TONALITY_RATE
    )
    store(state.rotation, block, rotation)
    store(state.agreement, block, agreement)
    return real(agreement)


@inlined
def _start_step(powers: BandPowers, far: FarSpectra, error: np.ndarray) -> None:
    for block in range(len(error)):
        _add(powers, EARLIER_ERROR, block, power(load(error, block)))
        _add(powers, PLAYED, block, power(load(far.played, block)))
    for block in range(_TONAL_BLOCKS):
        store(powers.tonality.earlier_error, block, load(error, block))


@inlined
def _finish_step(powers: BandPowers, mic: np.ndarray, far: FarSpectra, filtered: FilterOutput) -> None:
    _pool_from(powers, MIC)
    for block in range(len(mic)):
        _add(powers, ERROR, block, power(load(filtered.error, block)))
        _add(powers, FAR, block, load(far.aligned_power, block))
        _add(powers, CANDIDATE, block, power(load(far.candidate, block)))
    for block in range(filtered.busy_blocks):
        _add(powers, EXPECTED_ECHO, block, load(filtered.expected_echo, block))
        _add(powers, EXPECTED_RESIDUAL, block, load(filtered.expected_residual, block))
    _pool_from(powers, ERROR)
    for block in range(len(powers.error_coherence.cross)):
        error, echo, heard = load(filtered.error, block), load(filtered.echo, block), load(mic, block)
        _add(
            powers,
            ERROR_COHERENCE,
            block,
            _coherence(powers.error_coherence, block, error, echo, _ERROR_COHERENCE_RATE),
        )
        _add(
            powers,
            MIC_COHERENCE,
            block,
            _coherence(powers.mic_coherence, block, heard, echo, _MIC_COHERENCE_RATE),
        )
    for block in range(_TONAL_BLOCKS):
        _add(powers, TONALITY, block, _tonality(powers.tonality, block, load(filtered.error, block)))
    _pool_from(powers, ERROR_COHERENCE)


@kernel
def measure_bands(
    powers: BandPowers, mic: np.ndarray, far: FarSpectra, filtered: FilterOutput, ends_step: bool
) -> None:
    """Take one hop. After the second of a step, `powers.means` is new."""
    for block in range(len(mic)):
        heard, main_error = load(mic, block), load(filtered.main_error, block)
        _add(powers, MIC, block, 0.5 * power(heard))
        _add(powers, ECHO, block, 0.5 * power(heard - main_error))
        _add(powers, MAIN_ERROR, block, 0.5 * power(main_error))
    if ends_step:
        _finish_step(powers, mic, far, filtered)
    else:
        _start_step(powers, far, filtered.error)
