"""The filter bank: 20 ms frames every 5 ms, in bins about 50 Hz wide at every sample rate.

Bin k is centred on (k + 1/2) rate / size. With that half-bin shift a frame has size / 2 bins, all
complex, which fill whole lanes. The transform is a two-stage DFT of (size / 16) by 16 points, which
takes any size that 16 divides, allocates nothing, and costs under a microsecond at 16 kHz.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import new_sum, plus, sum_of
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    blocks_for,
    conj,
    from_parts,
    imag,
    lanes,
    load,
    pack,
    power,
    real,
    store,
    total,
    zeros,
)
from echocancel._native.layout import shared
from echocancel.filters.subband import SILENCE

OVERLAP = 4  # hops in a frame
_KAISER_BETA = 5.0  # lower leaks between bins, which caps the echo removed; higher blurs harmonics


class FilterBank(NamedTuple):
    hop: int
    analysis_window: np.ndarray  # (size / 16, 16)
    synthesis_window: np.ndarray
    first_stage: np.ndarray  # (rows, size / 32 + 1) complex: a line and its mirror image share a factor
    twiddles: np.ndarray  # (rows, 2, 16)
    second_stage: np.ndarray  # (16, 2, 16)
    places: np.ndarray  # (rows, 16): the bin that each result of the second stage belongs in
    signs: np.ndarray  # (rows, 16): -1 where that result is the conjugate of its bin
    row_weights: np.ndarray  # (rows,): 1/2 for a middle row, which holds each of its bins twice
    frequencies: np.ndarray  # (blocks, 16), in radians a sample
    frame: np.ndarray  # (size / 16 + 1, 16) scratch; the extra line is the first one's mirror image
    folded: np.ndarray  # (size / 32 + 1, 2, 16) scratch: the difference and the sum of each such pair
    rows: np.ndarray  # (rows, 2, 16) scratch


def hop_for(sample_rate: int) -> int:
    """Return the most samples within 5 ms that make a frame a multiple of 16."""
    return sample_rate // 800 * 4


def new_filter_bank(sample_rate: int) -> FilterBank:
    tables = _tables(hop_for(sample_rate))
    frame, folded, rows = (zeros(*scratch.shape) for scratch in (tables.frame, tables.folded, tables.rows))
    return tables._replace(frame=frame, folded=folded, rows=rows)


def new_spectrum(bank: FilterBank) -> np.ndarray:
    return zeros(len(bank.frequencies), 2, WIDTH)


def bin_count(bank: FilterBank) -> int:
    return OVERLAP * bank.hop // 2


def impulse_response(bank: FilterBank, weights: np.ndarray, delay: float) -> np.ndarray:
    """Return the time-domain filter that (bins, taps) `weights` amount to, `delay` samples late."""
    size, offset = OVERLAP * bank.hop, round(delay)
    weights = weights * np.exp(-1j * (delay - offset) * bank.frequencies.reshape(-1, 1)[: len(weights)])
    lags = np.arange(1 - size, size)
    spread = np.correlate(bank.synthesis_window.ravel(), bank.analysis_window.ravel(), "full") / bank.hop
    waves = size * np.fft.ifft(weights, size, axis=0)[lags].T * np.exp(1j * np.pi * lags / size)
    response = np.zeros(offset + len(waves) * bank.hop + len(lags), np.float32)
    for tap, wave in enumerate(waves):
        response[offset + tap * bank.hop :][: len(lags)] += wave.real * spread
    return response[size - 1 :]


@cache
def _tables(hop: int) -> FilterBank:
    size = OVERLAP * hop
    height, lane = size // WIDTH, np.arange(WIDTH)
    row, line = np.arange((height + 1) // 2), np.arange(height // 2 + 1)
    once = np.where(2 * line == height, 0.5, 1)  # a middle line is its own mirror image
    window = np.kaiser(size, _KAISER_BETA)
    window /= np.linalg.norm(window)  # so that a bin's power is the signal's power
    dual = window / np.tile(np.square(window).reshape(OVERLAP, hop).sum(axis=0), OVERLAP)
    k = row[:, np.newaxis] + height * lane
    mirrored = k >= size // 2

    def turns(fraction: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * fraction)

    bank = FilterBank(
        hop=hop,
        analysis_window=pack(window),
        synthesis_window=pack(dual * 2 / size),
        first_stage=(once * turns(np.outer(row + 0.5, line) / height)).astype(np.complex64),
        twiddles=pack(turns(np.outer(row + 0.5, lane) / size).ravel()),
        second_stage=pack(turns(np.outer(lane, lane) / WIDTH).ravel()),
        places=np.where(mirrored, size - 1 - k, k).astype(np.uint32),
        signs=np.where(mirrored, -1, 1).astype(np.float32),
        row_weights=np.where(2 * row + 1 == height, 0.5, 1).astype(np.float32),
        frequencies=pack(2 * np.pi * (np.arange(blocks_for(size // 2) * WIDTH) + 0.5) / size),
        frame=zeros(height + 1, WIDTH),
        folded=zeros(len(line), 2, WIDTH),
        rows=zeros(len(row), 2, WIDTH),
    )
    return shared(bank)


@inlined
def _part_by_part(factor: complex, z: Lanes) -> Lanes:
    return from_parts(factor.real * real(z), factor.imag * imag(z))


@kernel
def _across_lanes(rows: np.ndarray, matrix: np.ndarray) -> None:
    """Replace each row with its 16-point DFT."""
    for row in range(len(rows)):
        result = new_sum(0j)
        for lane in range(WIDTH):
            result = plus(result, complex(rows[row, 0, lane], rows[row, 1, lane]) * load(matrix, lane))
        store(rows, row, sum_of(result))


@kernel
def analyse(bank: FilterBank, signal: np.ndarray, start: int, spectrum: np.ndarray) -> None:
    """Fill `spectrum` from the frame that begins at signal[start]."""
    frame, folded, rows, height = bank.frame, bank.folded, bank.rows, len(bank.analysis_window)
    for line in range(height):
        store(frame, line, load(signal, start + WIDTH * line) * load(bank.analysis_window, line))
    store(frame, height, lanes(0.0))
    for line in range(len(folded)):
        early, late = load(frame, line), load(frame, height - line)
        store(folded, line, from_parts(early - late, early + late))
    for row in range(len(rows)):
        result = new_sum(0j)
        for line in range(len(folded)):
            result = plus(result, _part_by_part(bank.first_stage[row, line], load(folded, line)))
        store(rows, row, sum_of(result) * load(bank.twiddles, row))
    _across_lanes(rows, bank.second_stage)
    for row in range(len(rows)):
        for lane in range(WIDTH):
            k = np.int64(bank.places[row, lane])
            spectrum[k // WIDTH, 0, k % WIDTH] = rows[row, 0, lane]
            spectrum[k // WIDTH, 1, k % WIDTH] = rows[row, 1, lane] * bank.signs[row, lane]


@kernel
def overlap_add(bank: FilterBank, spectrum: np.ndarray, signal: np.ndarray) -> None:
    """Move `signal` a hop towards its start, and add the frame that `spectrum` describes.

    `signal` is a hop longer than a frame, and that last hop stays zero.
    The frame is real, so it is also the real part of the forward transform of the conjugate.
    """
    rows = bank.rows
    for row in range(len(rows)):
        for lane in range(WIDTH):
            k = np.int64(bank.places[row, lane])
            rows[row, 0, lane] = spectrum[k // WIDTH, 0, k % WIDTH]
            rows[row, 1, lane] = -spectrum[k // WIDTH, 1, k % WIDTH] * bank.signs[row, lane]
    _across_lanes(rows, bank.second_stage)
    for row in range(len(rows)):
        store(rows, row, conj(load(rows, row) * load(bank.twiddles, row)) * bank.row_weights[row])
    frame, height = bank.frame, len(bank.synthesis_window)
    for line in range(len(bank.folded)):
        result = new_sum(0j)
        for row in range(len(rows)):
            result = plus(result, _part_by_part(bank.first_stage[row, line], load(rows, row)))
        odd, even = real(sum_of(result)), imag(sum_of(result))
        store(frame, line, even + odd)
        store(frame, height - line, 2 * even if 2 * line == height else even - odd)
    for line in range(height):
        windowed = load(frame, line) * load(bank.synthesis_window, line)
        store(signal, WIDTH * line, load(signal, WIDTH * line + bank.hop) + windowed)


@kernel
def energy(spectrum: np.ndarray) -> float:
    summed = lanes(0.0)
    for block in range(len(spectrum)):
        summed += power(load(spectrum, block))
    return total(summed) + SILENCE
