"""The STFT filter bank: 20 ms frames every 5 ms, in bins about 50 Hz wide at every sample rate.

Bin k is centred on (k + 1/2) rate / size. With that half-bin shift a frame has size / 2 bins, all
complex, which fill whole SIMD vectors. The transform is a two-stage DFT of 16 by (size / 16) points, which
takes any size that 16 divides. The frame is real, so between the stages a row needs only eight complex
numbers, and they share one vector: the real parts in its first half, and the imaginary parts in its second.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    add_product,
    blocks_for,
    flat,
    from_parts,
    halves,
    imag,
    lanes,
    load,
    pack,
    power,
    real,
    reverse,
    store,
    swap_halves,
    total,
    zeros,
)
from echocancel._native.layout import shared
from echocancel.filters.subband import SILENCE

OVERLAP = 4  # hops in a frame
_KAISER_BETA = 5.0  # Lower leaks between bins, which caps the echo removed. Higher blurs harmonics.
_REVISION_SLOPE = 3  # A revision of the last frame fades in over a third of a hop, so that it does not click.


class FilterBank(NamedTuple):
    hop: int
    analysis_window: np.ndarray  # (size,)
    synthesis_window: np.ndarray
    revision_window: np.ndarray  # the same, without the hop that is heard first
    first_stage: np.ndarray  # (16, 16)
    twiddles: np.ndarray  # (rows + 1, 2, 16): the factors on a row and on its swapped halves; the last is -i
    second_stage: np.ndarray  # (2, outputs, pairs): cosines and sines; a row and its mirror image are a pair
    signs: np.ndarray  # (blocks, 2, 16): -1 where a result is its bin's conjugate, and 0 above the last bin
    half_sample: np.ndarray  # (blocks, 2, 16): a delay that makes the transform its own inverse
    frequencies: np.ndarray  # (blocks, 16), in radians a sample
    frame: np.ndarray  # (size,): what `transform` reads
    rows: np.ndarray  # (rows + 1, 16) scratch
    pairs: np.ndarray  # (pairs, 2, 16) scratch
    spectrum: np.ndarray  # (blocks, 2, 16) scratch, for any stage that needs one within a call


def hop_for(sample_rate: int) -> int:
    """Return the most samples within 5 ms that make a frame a multiple of 16."""
    return sample_rate // 800 * 4


def new_filter_bank(sample_rate: int) -> FilterBank:
    tables = _tables(hop_for(sample_rate))
    scratch = {name: zeros(*getattr(tables, name).shape) for name in ("frame", "rows", "pairs", "spectrum")}
    return tables._replace(**scratch)  # type: ignore[arg-type]


def new_spectrum(bank: FilterBank) -> np.ndarray:
    return zeros(len(bank.frequencies), 2, WIDTH)


def bin_count(bank: FilterBank) -> int:
    return OVERLAP * bank.hop // 2


def impulse_response(bank: FilterBank, weights: np.ndarray, delay: float) -> np.ndarray:
    """Return the time-domain filter that (bins, taps) `weights` amount to, `delay` samples late."""
    size, offset = OVERLAP * bank.hop, round(delay)
    weights = weights * np.exp(-1j * (delay - offset) * bank.frequencies.reshape(-1, 1)[: len(weights)])
    lags = np.arange(1 - size, size)
    spread = np.correlate(bank.synthesis_window, bank.analysis_window, "full") / bank.hop
    waves = 2 * size * np.fft.ifft(weights, size, axis=0)[lags].T * np.exp(1j * np.pi * lags / size)
    early = max(-offset, 0)  # what lies before no delay at all is cut off
    response = np.zeros(early + offset + len(waves) * bank.hop + len(lags), np.float32)
    for tap, wave in enumerate(waves):
        response[early + offset + tap * bank.hop :][: len(lags)] += wave.real * spread
    return response[early + size - 1 :]


@cache
def _tables(hop: int) -> FilterBank:
    size = OVERLAP * hop
    rows, blocks, half = size // WIDTH, blocks_for(size // 2), np.arange(WIDTH // 2) + 0.5
    window = np.kaiser(size, _KAISER_BETA)
    window /= np.linalg.norm(window)  # so that a bin's power is the signal's power
    dual = window / np.tile(np.square(window).reshape(OVERLAP, hop).sum(axis=0), OVERLAP)
    first = 2 * np.pi * np.outer(np.arange(WIDTH), half) / WIDTH
    angle = np.r_[2 * np.pi * np.outer(np.arange(rows), half) / size, np.full((1, len(half)), np.pi / 2)]
    pair = np.arange((rows // 2 + 2) // 2 * 2)
    once = np.sign(rows - 2 * pair) / 2 + 0.5  # a middle row is its own mirror image, and the rest is padding
    second = 2 * np.pi * np.outer(np.arange(rows // (2 if rows % 2 else 4) + 1), pair) / rows
    k = np.arange(blocks * WIDTH)
    bank = FilterBank(
        hop=hop,
        analysis_window=pack(window).ravel(),
        synthesis_window=pack(dual / size).ravel(),
        revision_window=pack(
            dual / size * np.clip(_REVISION_SLOPE * (np.arange(size) / hop - 1), 0, 1)
        ).ravel(),
        first_stage=pack(np.c_[np.cos(first), -np.sin(first)].ravel()),
        twiddles=pack(
            (np.c_[np.cos(angle), np.cos(angle)] + 1j * np.c_[np.sin(angle), -np.sin(angle)]).ravel()
        ),
        second_stage=np.stack([once * np.cos(second), once * np.sin(second)]).astype(np.float32),
        signs=pack((k < size // 2) * np.where(k % WIDTH < len(half), 1 + 1j, 1 - 1j)),
        half_sample=pack(np.exp(-1j * np.pi * (k + 0.5) / size)),
        frequencies=pack(2 * np.pi * (k + 0.5) / size),
        frame=zeros(size),
        rows=zeros(rows + 1, WIDTH),
        pairs=zeros(len(pair), 2, WIDTH),
        spectrum=zeros(blocks, 2, WIDTH),
    )
    return shared(bank)


@inlined
def _twiddled(row: Lanes, twiddle: Lanes) -> Lanes:
    return row * real(twiddle) + swap_halves(row) * imag(twiddle)


@inlined
def _four_rows(bank: FilterBank, first: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The 16-point DFT of each of four rows' samples. They share their loads, and none waits for another."""
    frame, count = bank.frame, len(bank.rows) - 1
    a = b = c = d = lanes(0.0)
    for column in range(WIDTH):
        factors, at = load(bank.first_stage, column), first + count * column
        a, b = add_product(a, frame[at], factors), add_product(b, frame[at + 1], factors)
        c, d = add_product(c, frame[at + 2], factors), add_product(d, frame[at + 3], factors)
    return a, b, c, d


@inlined
def _first_stage(bank: FilterBank) -> None:
    """The DFT of each row, and then the sum and the difference of each pair of rows."""
    rows, count = bank.rows, len(bank.rows) - 1
    for start in range(0, count, 4):
        first = min(start, count - 4)
        for row, result in enumerate(_four_rows(bank, first), first):
            store(rows, row, _twiddled(result, load(bank.twiddles, row)))
    store(rows, count, lanes(0.0))
    minus_i = imag(load(bank.twiddles, count))
    for pair in range(len(bank.pairs)):
        early, late = load(rows, pair), load(rows, count - pair)
        store(bank.pairs, pair, from_parts(early + late, swap_halves(early - late) * minus_i))


@inlined
def _sum_pairs(bank: FilterBank, k: int, part: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the sums over the even pairs and over the odd ones, for output `k` and then for the next."""
    factors, pairs = bank.second_stage, flat(bank.pairs)
    even = odd = next_even = next_odd = lanes(0.0)
    for couple in range(len(bank.pairs) // 2):
        pair, at = 2 * couple, (4 * couple + part) * WIDTH
        a, b = load(pairs, at), load(pairs, at + 2 * WIDTH)
        even = add_product(even, factors[part, k, pair], a)
        odd = add_product(odd, factors[part, k, pair + 1], b)
        next_even = add_product(next_even, factors[part, k + 1, pair], a)
        next_odd = add_product(next_odd, factors[part, k + 1, pair + 1], b)
    return even, odd, next_even, next_odd


@inlined
def _put_outputs(rows: np.ndarray, k: int, even: Lanes, odd: Lanes) -> None:
    """One sum gives two outputs, or four if their number is even."""
    count = len(rows) - 1
    store(rows, k, real(even + odd) + imag(even + odd))
    store(rows, count - k, real(even + odd) - imag(even + odd))
    if count % 2 == 0:
        store(rows, count // 2 - k, real(even - odd) - imag(even - odd))
        store(rows, count // 2 + k, real(even - odd) + imag(even - odd))


@inlined
def _second_stage(bank: FilterBank) -> None:
    """The DFT across the rows, for two outputs at a time."""
    outputs = bank.second_stage.shape[1]
    for start in range(0, outputs, 2):
        k = min(start, outputs - 2)
        cosines, sines = _sum_pairs(bank, k, 0), _sum_pairs(bank, k, 1)
        _put_outputs(bank.rows, k, from_parts(cosines[0], sines[0]), from_parts(cosines[1], sines[1]))
        _put_outputs(bank.rows, k + 1, from_parts(cosines[2], sines[2]), from_parts(cosines[3], sines[3]))


@kernel
def transform(bank: FilterBank, spectrum: np.ndarray) -> None:
    """Fill `spectrum` from `bank.frame`, which is already windowed."""
    _first_stage(bank)
    _second_stage(bank)
    for block in range(len(spectrum)):
        mirrored = swap_halves(reverse(load(bank.rows, len(bank.rows) - 2 - block)))
        bins, signs = halves(load(bank.rows, block), mirrored), load(bank.signs, block)
        store(spectrum, block, from_parts(real(bins) * real(signs), imag(bins) * imag(signs)))


@kernel
def analyse(bank: FilterBank, signal: np.ndarray, spectrum: np.ndarray) -> None:
    """Fill `spectrum` from the frame at the start of `signal`."""
    for at in range(0, len(bank.frame), WIDTH):
        store(bank.frame, at, load(signal, at) * load(bank.analysis_window, at))
    transform(bank, spectrum)


@inlined
def _unfold(bank: FilterBank, spectrum: np.ndarray) -> None:
    """Lay complex bins out as `size` real numbers, as a Hartley transform would have them."""
    frame = bank.frame
    for block in range(len(spectrum)):
        z = load(spectrum, block) * load(bank.half_sample, block) * real(load(bank.signs, block))
        early, late = real(z) - imag(z), reverse(0 - real(z) - imag(z))
        at, mirror = block * WIDTH, len(frame) - (block + 1) * WIDTH
        store(frame, at, early)
        store(frame, mirror, late + early if mirror == at else late)


@kernel
def _invert(bank: FilterBank, spectrum: np.ndarray) -> None:
    """Fill `bank.frame` with the samples that `spectrum` describes."""
    _unfold(bank, spectrum)
    transform(bank, bank.spectrum)
    _unfold(bank, bank.spectrum)


@kernel
def overlap_add(bank: FilterBank, spectrum: np.ndarray, signal: np.ndarray) -> None:
    """Move `signal` a hop towards its start, and add the frame that `spectrum` describes.

    `signal` is a hop longer than a frame, and that last hop stays zero.
    """
    _invert(bank, spectrum)
    for at in range(0, len(bank.frame), WIDTH):
        store(
            signal, at, load(signal, at + bank.hop) + load(bank.frame, at) * load(bank.synthesis_window, at)
        )


@kernel
def revise(bank: FilterBank, change: np.ndarray, signal: np.ndarray) -> None:
    """Add `change` to the last frame of `overlap_add`, but for its first hop, which has been heard."""
    if energy(change) == SILENCE:  # The gains have stayed at 1, as they do while no echo is due.
        return
    _invert(bank, change)
    for at in range(0, len(bank.frame), WIDTH):
        store(signal, at, load(signal, at) + load(bank.frame, at) * load(bank.revision_window, at))


@inlined
def energy(spectrum: np.ndarray) -> float:
    summed = lanes(0.0)
    for block in range(len(spectrum)):
        summed += power(load(spectrum, block))
    return total(summed) + SILENCE
