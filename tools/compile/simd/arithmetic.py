"""The code of the operations in `echocancel/_native/lanes.py` that make lanes from lanes."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from echocancel._native.lanes import ROUGH_LOG_ZERO, WIDTH
from tools.compile.simd.vector_type import (
    BITS,
    COMPLEX,
    I32,
    REAL,
    LanesType,
    Parts,
    bits_of,
    common,
    lowering,
    shuffle,
)


def _choose(b: Any, x: Parts, y: Parts, then: Parts, otherwise: Parts) -> Parts:
    mask = b.fcmp_ordered(">", x[0], y[0])
    return [b.select(mask, p, q) for p, q in zip(then, otherwise, strict=True)]


@intrinsic
def lanes(typing: Any, x: Any) -> Any:
    return common(x)(x), lowering(lambda b, x: x)


@intrinsic
def if_greater(typing: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    return common(x, y, then)(x, y, then, otherwise), lowering(_choose)


@intrinsic
def maximum(typing: Any, x: Any, y: Any) -> Any:
    return common(x, y)(x, y), lowering(lambda b, x, y: _choose(b, x, y, x, y))


@intrinsic
def minimum(typing: Any, x: Any, y: Any) -> Any:
    return common(x, y)(x, y), lowering(lambda b, x, y: _choose(b, y, x, x, y))


@intrinsic
def from_parts(typing: Any, x: Any, y: Any) -> Any:
    return common(x, y, parts=2)(x, y), lowering(lambda b, x, y: x + y)


@intrinsic
def real(typing: Any, z: Any) -> Any:
    return common(z, parts=1)(z), lowering(lambda b, z: z[:1])


@intrinsic
def imag(typing: Any, z: Any) -> Any:
    return common(z, parts=1)(z), lowering(lambda b, z: z[1:])


@intrinsic
def conj(typing: Any, z: Any) -> Any:
    return z(z), lowering(lambda b, z: [z[0], b.fneg(z[1])])


@intrinsic
def power(typing: Any, z: Any) -> Any:
    return common(z, parts=1)(z), lowering(lambda b, z: [b.fadd(*map(b.fmul, z, z))])


def _instruction(b: Any, name: str, kind: LanesType, *operands: Any) -> Any:
    function = ir.FunctionType(kind.vector, [kind.vector] * len(operands))
    name = f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}"
    return b.call(cgutils.get_or_insert_function(b.module, function, name), operands)


@intrinsic
def add_product(typing: Any, start: Any, x: Any, y: Any) -> Any:
    def emit(b: Any, sums: Parts, x: Parts, y: Parts) -> Parts:
        for (i, p), (j, q) in product(enumerate(x), enumerate(y)):  # Part 1 is imaginary, and i * i = -1.
            sums[i ^ j] = _instruction(b, "fmuladd", start, b.fneg(p) if i & j else p, q, sums[i ^ j])
        return sums

    return (start(start, x, y), lowering(emit)) if start == common(x, y) else None


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return x(x), lowering(lambda b, parts: [_instruction(b, "sqrt", x, *parts)])


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(b: Any, x: Parts) -> Parts:
        (vector,) = x
        while half := vector.type.count // 2:
            vector = combine(b, *(shuffle(b, vector, range(start, start + half)) for start in (0, half)))
        return [b.extract_element(vector, I32(0))]

    return lowering(emit)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    return x.dtype(x), _fold(ir.IRBuilder.fadd)


@intrinsic
def largest(typing: Any, x: Any) -> Any:
    return x.dtype(x), _fold(lambda b, p, q: _choose(b, [p], [q], [p], [q])[0])


@intrinsic
def first(typing: Any, x: Any) -> Any:
    return x.dtype(x), lowering(lambda b, x: [b.extract_element(x[0], I32(0))])


@intrinsic
def split_exponent(typing: Any, x: Any) -> Any:
    def emit(b: Any, x: Parts) -> Parts:
        bits = b.bitcast(x[0], BITS)
        mantissa = b.or_(b.and_(bits, bits_of(2**23 - 1)), bits_of(127 << 23))
        exponent = b.sub(b.lshr(bits, bits_of(23)), bits_of(127))
        return [b.bitcast(mantissa, REAL.vector), b.sitofp(exponent, REAL.vector)]

    return COMPLEX(x), lowering(emit)


@intrinsic
def rough_log(typing: Any, x: Any) -> Any:
    """A float's bits, read as an integer, are its logarithm joined up by straight lines."""

    def emit(b: Any, x: Parts) -> Parts:
        scale, zero = (REAL.vector([value * math.log(2)] * WIDTH) for value in (2**-23, ROUGH_LOG_ZERO))
        return [b.fsub(b.fmul(b.sitofp(b.bitcast(x[0], BITS), REAL.vector), scale), zero)]

    return REAL(x), lowering(emit)


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, b, signature, values: b.ctpop(values[0])


_FIRST, _SECOND = range(WIDTH // 2), range(WIDTH // 2, WIDTH)
_EVEN, _ODD = range(0, 2 * WIDTH, 2), range(1, 2 * WIDTH, 2)


@intrinsic
def reverse(typing: Any, x: Any) -> Any:
    return REAL(REAL), lowering(lambda b, x: [shuffle(b, x[0], reversed(range(WIDTH)))])


@intrinsic
def swap_halves(typing: Any, x: Any) -> Any:
    return REAL(REAL), lowering(lambda b, x: [shuffle(b, x[0], [*_SECOND, *_FIRST])])


@intrinsic
def halves(typing: Any, x: Any, y: Any) -> Any:
    def emit(b: Any, x: Parts, y: Parts) -> Parts:
        return [
            shuffle(b, x[0], [*half, *(WIDTH + lane for lane in half)], y[0]) for half in (_FIRST, _SECOND)
        ]

    return COMPLEX(REAL, REAL), lowering(emit)


@intrinsic
def even_lanes(typing: Any, x: Any, y: Any) -> Any:
    return x(x, x), lowering(lambda b, x, y: [shuffle(b, p, _EVEN, q) for p, q in zip(x, y, strict=True)])


@intrinsic
def pair_sums(typing: Any, x: Any, y: Any) -> Any:
    return REAL(REAL, REAL), lowering(
        lambda b, x, y: [b.fadd(*(shuffle(b, x[0], each, y[0]) for each in (_EVEN, _ODD)))]
    )
