"""Several numbers, real or complex, as one value inside a kernel.

Neighbouring bins go through the same maths at once, and their sums stay in registers. The values are LLVM's
generic vectors, which it maps to whatever the CPU has, so no instruction set is named and nothing depends
on the loop vectoriser. `+ - * /` work between lanes and plain numbers.

Lanes are sixteen float32 numbers, unless they come from `load_run`. In memory, real lanes are a last axis
of 16, and complex lanes two last axes of (2, 16): the real parts, then the imaginary ones.

The operations are only declared here. `tools/compile` gives each its code.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

WIDTH = 16
CACHE_LINE = 64  # bytes, which is also the size of one value
TILE = 4 * WIDTH  # outputs that `dot_tile` sums together in registers
PAIR_LIMIT = 128  # so that two products of bytes fit in 16 bits

Lanes = Any  # in annotations; such values exist only in compiled code
Index = int | tuple[int, ...]
_Function = TypeVar("_Function", bound=Callable[..., Any])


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
    """Mark a declaration whose code the compiler supplies."""
    vars(function)["compiled_as"] = "operation"
    return function


@operation
def load(array: np.ndarray, index: Index) -> Lanes:
    """array[index] as lanes: complex if two axes are left, and the next 16 numbers if none is."""


@operation
def store(array: np.ndarray, index: Index, value: Lanes) -> None:
    """array[index] = value, laid out as `load` reads it."""


@operation
def load_packed(array: np.ndarray, index: Index) -> Lanes:
    """Complex lanes from a last axis of 16 uint32. Each part keeps 8 bits of precision: 55 dB."""


@operation
def store_packed(array: np.ndarray, index: Index, value: Lanes) -> None:
    """Round complex lanes to half their size, for `load_packed`."""


@operation
def load_short(array: np.ndarray, index: Index) -> Lanes:
    """Real lanes from the next 16 int16. They keep 11 bits of precision, 74 dB, from 1.5e-8 up to 64."""


@operation
def store_short(array: np.ndarray, index: Index, value: Lanes) -> None:
    """Round real lanes to half their size, for `load_short`. Smaller numbers become zero."""


@operation
def load_run(array: np.ndarray, start: int, count: int) -> Lanes:
    """array.flat[start : start + count], in the array's precision. `count` is a constant power of two."""


@operation
def store_run(array: np.ndarray, start: int, value: Lanes) -> None:
    """array.flat[start : start + count] = value."""


@operation
def zero_run(array: np.ndarray, count: int) -> Lanes:
    """Zeros of the type that `load_run` would give."""


@operation
def flat(array: np.ndarray) -> Any:
    """The array with one axis."""


@operation
def lanes(x: complex) -> Lanes:
    """The same number in every lane."""


@operation
def if_greater(x: Lanes, y: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where x > y, and `otherwise` in the rest."""


@operation
def maximum(x: Lanes, y: Lanes) -> Lanes:
    """The greater in each lane, and `y` if either is NaN."""


@operation
def minimum(x: Lanes, y: Lanes) -> Lanes:
    """The lesser in each lane, and `y` if either is NaN."""


@operation
def from_parts(x: Lanes, y: Lanes) -> Lanes:
    """x + iy."""


@operation
def real(z: Lanes) -> Lanes:
    """The real parts."""


@operation
def imag(z: Lanes) -> Lanes:
    """The imaginary parts."""


@operation
def conj(z: Lanes) -> Lanes:
    """The complex conjugates."""


@operation
def power(z: Lanes) -> Lanes:
    """The squared magnitudes of complex lanes."""


@operation
def sqrt(x: Lanes) -> Lanes:
    """The square roots."""


@operation
def total(x: Lanes) -> Any:
    """The sum of the lanes, as a plain number."""


@operation
def largest(x: Lanes) -> Any:
    """The greatest of the lanes, as a plain number."""


@operation
def first(x: Lanes) -> Any:
    """The first lane, as a plain number."""


@operation
def reverse(x: Lanes) -> Lanes:
    """The last lane first."""


@operation
def swap_halves(x: Lanes) -> Lanes:
    """Lanes 8 to 15, and then 0 to 7."""


@operation
def halves(x: Lanes, y: Lanes) -> Lanes:
    """The first halves of x and y side by side, plus i times their second halves."""


@operation
def even_lanes(x: Lanes, y: Lanes) -> Lanes:
    """Every second lane of x, and then of y. They may be complex."""


@operation
def pair_sums(x: Lanes, y: Lanes) -> Lanes:
    """The sums of neighbouring lanes: eight of x, and then eight of y."""


@operation
def rough_log(x: Lanes) -> Lanes:
    """The natural logarithm of a positive number to within 0.03, in two instructions."""


@operation
def split_exponent(x: Lanes) -> Lanes:
    """m + ie, where the positive x = m * 2**e and 1 <= m < 2."""


@operation
def dot_tile(weights: np.ndarray, inputs: np.ndarray, sums: np.ndarray) -> None:
    """Fill (TILE,) int32 `sums` from (fours, TILE, 4) int8 `weights` and (4 * fours,) uint8 `inputs`.

    The sizes of two neighbouring weights may add up to `PAIR_LIMIT`.
    """
