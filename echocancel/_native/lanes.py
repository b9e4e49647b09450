"""SIMD vectors for kernels: several numbers, real or complex, as one value. Each number is a lane.

Neighbouring bins go through the same maths at once, and their sums stay in registers. The values are LLVM's
generic vectors, which it maps to whatever the CPU has, so no instruction set is named and nothing depends
on the loop vectoriser. `+ - * /` work between lanes and plain numbers.

Lanes are sixteen float32 numbers, unless they come from `load_run`. In memory, real lanes are a last axis
of 16, and complex lanes two last axes of (2, 16): the real parts, then the imaginary ones.

The bodies here define each operation in NumPy, and run only in the interpreter. `tools/compile` gives each
its machine code, and the tests hold the two to each other.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from echocancel._native.vector import Vector, operand

WIDTH = 16
CACHE_LINE = 64  # bytes, which is also the size of one value
TILE = 4 * WIDTH  # outputs that `dot_tile` sums together in registers
ROWS_AT_ONCE = 4  # The same for `dot_rows`, in vectors.
PAIR_LIMIT = 128  # so that two products of bytes fit in 16 bits

FLOAT16_BIAS = (127 - 26) << 10  # the exponents of `load_short` start at 2**-26
ROUGH_LOG_ZERO = 127 - 0.043  # float32's exponent bias, less half of the worst error of a straight line

Lanes = Any  # in annotations: a SIMD register in compiled code, and a `Vector` in the interpreter
Index = int | tuple[int, ...]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_ZEROS = np.zeros(WIDTH, np.float32)


def zeros(*shape: int, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return zeros that start on a cache line, so that no value straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def blocks_for(count: int) -> int:
    """Return how many values it takes to hold `count` numbers."""
    return -(-count // WIDTH)


def pack(values: np.ndarray) -> np.ndarray:
    """Turn (count, ...) numbers into (blocks, ..., 16), or (blocks, ..., 2, 16) if they are complex."""
    if np.iscomplexobj(values):
        values = np.stack([values.real, values.imag], axis=-1)
    blocks, rest = blocks_for(len(values)), values.shape[1:]
    padded = np.zeros((blocks * WIDTH, *rest))
    padded[: len(values)] = values
    packed = zeros(blocks, *rest, WIDTH)
    packed[:] = np.moveaxis(padded.reshape(blocks, WIDTH, *rest), 1, -1)
    return packed


def unpack_complex(packed: np.ndarray) -> np.ndarray:
    """Undo `pack` for complex numbers. The padding stays."""
    parts = np.moveaxis(packed, -1, 1).reshape(-1, *packed.shape[1:-1])
    return parts[..., 0] + 1j * parts[..., 1]


def operation(function: _Function) -> _Function:
    """Mark a function whose body the compiler replaces with SIMD instructions."""
    vars(function)["compiled_as"] = "operation"
    return function


def check_index(index: Any) -> None:
    """Compiled code does not count a negative index from the end, as NumPy would."""
    for place in index if type(index) is tuple else (index,):
        if type(place) is not slice and place < 0:
            raise IndexError(f"index {place} is negative, and a kernel's indices do not wrap")


def _span(row: np.ndarray, start: int, count: int) -> np.ndarray:
    if not 0 <= start <= len(row) - count:
        raise IndexError(f"{count} lanes from index {start} are out of bounds for size {len(row)}")
    return row[start : start + count]


def _memory(array: np.ndarray, index: Index) -> np.ndarray:
    """The view of the (16,) or (2, 16) numbers that `load` reads."""
    check_index(index)
    array, index = np.asarray(array), index if isinstance(index, tuple) else (index,)
    if len(index) == array.ndim:
        return _span(array[index[:-1]], index[-1], WIDTH)
    if array.shape[len(index) :] not in ((WIDTH,), (2, WIDTH)):
        raise IndexError(f"index {index} of an array of shape {array.shape} does not leave whole lanes")
    return array[index]


def _complex(real: np.ndarray, imag: np.ndarray) -> Lanes:
    values = real.astype(np.complex64 if real.dtype == np.float32 else np.complex128)
    values.imag = imag
    return Vector(values)


def _values(x: Lanes, like: Lanes = None) -> np.ndarray:
    """The numbers in `x`. A plain number fills every lane, in the width and precision of `like`."""
    if type(x) is Vector:
        return x.values
    return (np.zeros_like(like.values.real) if type(like) is Vector else _ZEROS) + operand(x)


def _bits(x: np.ndarray) -> np.ndarray:
    return x.view(np.uint32).astype(np.int64)


def _floats(bits: np.ndarray) -> np.ndarray:
    return bits.astype(np.uint32).view(np.float32)


def _fold(combine: Callable[[np.ndarray, np.ndarray], np.ndarray], values: np.ndarray) -> Any:
    """Combine the two halves until one number is left, as the machine code does."""
    while half := len(values) // 2:
        values = combine(values[:half], values[half:])
    return values.item()


@operation
def load(array: np.ndarray, index: Index) -> Lanes:
    """array[index] as lanes: complex if two axes are left, and the next 16 numbers if none is."""
    memory = _memory(array, index)
    return Vector(memory.copy()) if memory.ndim == 1 else _complex(memory[0], memory[1])


@operation
def store(array: np.ndarray, index: Index, value: Lanes) -> None:
    """array[index] = value, laid out as `load` reads it."""
    memory, values = _memory(array, index), _values(value)
    if (memory.ndim == 2) != (values.dtype.kind == "c"):
        raise TypeError("complex lanes are stored in two axes, and real lanes in one")
    memory[...] = values if memory.ndim == 1 else (values.real, values.imag)


@operation
def load_packed(array: np.ndarray, index: Index) -> Lanes:
    """Complex lanes from a last axis of 16 uint32. Each is two bfloat16, with 8 bits of precision: 55 dB."""
    words = _memory(array, index)
    return _complex(_floats(words), _floats(words << 16))


@operation
def store_packed(array: np.ndarray, index: Index, value: Lanes) -> None:
    """Round complex lanes to pairs of bfloat16, for `load_packed`."""
    re, im = (_bits(part) + (1 << 15) for part in (_values(value).real, _values(value).imag))
    low = im >> 16 & 0xFFFF
    # The real part is read with `low` trailing it, so it is rounded with that in mind.
    high = np.where(re & 0x7FFF_FFFF < 1 << 24, 0, re - low)
    _memory(array, index)[:] = high & 0xFFFF_0000 | low


@operation
def load_short(array: np.ndarray, index: Index) -> Lanes:
    """Real lanes from the next 16 int16, which hold 16-bit floats: 11 bits, or 74 dB, from 1.5e-8 to 64."""
    code = _memory(array, index).astype(np.int64)
    size, sign = code & 0x7FFF, code & 0x8000_0000
    return Vector(_floats(np.where(size, (size + FLOAT16_BIAS) << 13 | sign, 0)))


@operation
def store_short(array: np.ndarray, index: Index, value: Lanes) -> None:
    """Round real lanes to 16-bit floats, for `load_short`. Smaller numbers become zero."""
    word = _bits(_values(value))
    size = np.clip((((word & 0x7FFF_FFFF) + (1 << 12)) >> 13) - FLOAT16_BIAS, 0, 0x7FFF)
    _memory(array, index)[:] = (size | word >> 16 & 0x8000).astype(np.int16)


@operation
def store_pairs(array: np.ndarray, index: Index, x: Lanes, y: Lanes) -> None:
    """Round x and y to int16, and put each two into one of 16 int32, for `dot_rows`. They must fit."""
    _memory(array, index).view(np.int16)[:] = np.rint(np.stack([x.values, y.values], axis=1)).ravel()


@operation
def load_run(array: np.ndarray, start: int, count: int) -> Lanes:
    """array.flat[start : start + count], in the array's precision. `count` is a constant power of two."""
    return Vector(_span(np.asarray(array).reshape(-1), start, count).copy())


@operation
def store_run(array: np.ndarray, start: int, value: Lanes) -> None:
    """array.flat[start : start + count] = value."""
    _span(np.asarray(array).reshape(-1), start, len(value.values))[:] = value.values


@operation
def zero_run(array: np.ndarray, count: int) -> Lanes:
    """Zeros of the type that `load_run` would give."""
    return Vector(np.zeros(count, array.dtype))


@operation
def prefetch(array: np.ndarray, line: int) -> None:
    """Hint that this cache line of the array will soon be used. It may lie outside, and is then not read."""


@operation
def flat(array: np.ndarray) -> Any:
    """The array with one axis."""
    return array.reshape(-1)


@operation
def lanes(x: complex) -> Lanes:
    """The same number in every lane."""
    return Vector(_values(x))


@operation
def if_greater(x: Lanes, y: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where x > y, and `otherwise` in the rest."""
    like = x if type(x) is Vector else y if type(y) is Vector else then
    greater = _values(x, like) > operand(y)
    return Vector(np.where(greater, _values(then, like), _values(otherwise, like)))


@operation
def maximum(x: Lanes, y: Lanes) -> Lanes:
    """The greater in each lane, and `y` if either is NaN."""
    return if_greater(x, y, x, y)


@operation
def minimum(x: Lanes, y: Lanes) -> Lanes:
    """The lesser in each lane, and `y` if either is NaN."""
    return if_greater(y, x, x, y)


@operation
def from_parts(x: Lanes, y: Lanes) -> Lanes:
    """x + iy."""
    return _complex(_values(x, y), _values(y, x))


@operation
def real(z: Lanes) -> Lanes:
    """The real parts."""
    return Vector(_values(z).real)


@operation
def imag(z: Lanes) -> Lanes:
    """The imaginary parts."""
    return Vector(_values(z).imag)


@operation
def conj(z: Lanes) -> Lanes:
    """The complex conjugates."""
    return Vector(z.values.conj())


@operation
def power(z: Lanes) -> Lanes:
    """The squared magnitudes of complex lanes."""
    values = _values(z)
    return Vector(values.real * values.real + values.imag * values.imag)


@operation
def add_product(start: Lanes, x: Lanes | float, y: Lanes) -> Lanes:
    """start + x * y, in fused multiply-adds that the compiler does not reorder, for the hottest loops."""
    return start + x * y


@operation
def sqrt(x: Lanes) -> Lanes:
    """The square roots."""
    return Vector(np.sqrt(x.values))


@operation
def total(x: Lanes) -> Any:
    """The sum of the lanes, as a plain number."""
    return _fold(np.add, x.values)


@operation
def largest(x: Lanes) -> Any:
    """The greatest of the lanes, as a plain number."""
    return _fold(lambda p, q: np.where(p > q, p, q), x.values)


@operation
def first(x: Lanes) -> Any:
    """The first lane, as a plain number."""
    return x.values.item(0)


@operation
def reverse(x: Lanes) -> Lanes:
    """The last lane first."""
    return Vector(x.values[::-1])


@operation
def swap_halves(x: Lanes) -> Lanes:
    """Lanes 8 to 15, and then 0 to 7."""
    return Vector(np.concatenate([x.values[WIDTH // 2 :], x.values[: WIDTH // 2]]))


@operation
def halves(x: Lanes, y: Lanes) -> Lanes:
    """The first halves of x and y side by side, plus i times their second halves."""
    both = np.concatenate([x.values.reshape(2, -1), y.values.reshape(2, -1)], axis=1)
    return _complex(both[0], both[1])


@operation
def even_lanes(x: Lanes, y: Lanes) -> Lanes:
    """Every second lane of x, and then of y. They may be complex."""
    return Vector(np.concatenate([x.values[::2], y.values[::2]]))


@operation
def pair_sums(x: Lanes, y: Lanes) -> Lanes:
    """The sums of neighbouring lanes: eight of x, and then eight of y."""
    both = np.concatenate([x.values, y.values])
    return Vector(both[::2] + both[1::2])


@operation
def rough_log(x: Lanes) -> Lanes:
    """The natural logarithm of a positive number to within 0.03, in two instructions."""
    bits = Vector(_values(x).view(np.int32).astype(np.float32))
    return bits * (2**-23 * math.log(2)) - ROUGH_LOG_ZERO * math.log(2)


@operation
def split_exponent(x: Lanes) -> Lanes:
    """m + ie, where the positive x = m * 2**e and 1 <= m < 2."""
    bits = _bits(_values(x))
    return _complex(_floats(bits & 0x7F_FFFF | 127 << 23), (bits >> 23) - 127)


@operation
def count_bits(word: int) -> int:
    """The population count of a plain 64-bit integer: how many of its bits are set."""
    return (int(word) % 2**64).bit_count()


@operation
def dot_tile(weights: np.ndarray, inputs: np.ndarray, sums: np.ndarray) -> None:
    """Fill (TILE,) int32 `sums` from (fours, TILE, 4) int8 `weights` and (4 * fours,) uint8 `inputs`.

    The sizes of two neighbouring weights may add up to `PAIR_LIMIT`.
    """
    fours = _span(np.asarray(inputs), 0, 4 * len(weights)).reshape(-1, 4)
    _span(np.asarray(sums), 0, TILE)[:] = np.einsum("ftk,fk->t", np.asarray(weights), fours, dtype=np.int32)


@operation
def dot_rows(weights: np.ndarray, inputs: np.ndarray) -> tuple[Lanes, ...]:
    """Return ROWS_AT_ONCE sums from (pairs, ROWS_AT_ONCE, 2) int16 `weights`, in each lane alike.

    `inputs` has a row from `store_pairs` for each pair. The sums must fit in int32.
    """
    pairs = _span(np.asarray(inputs), 0, len(weights)).view(np.int16).reshape(-1, WIDTH, 2)
    sums = np.einsum("prk,plk->rl", np.asarray(weights), pairs, dtype=np.int32)
    return tuple(map(Vector, sums.astype(np.float32)))
