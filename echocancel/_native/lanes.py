"""Sixteen float32 numbers, real or complex, as one value inside a kernel.

Sixteen neighbouring bins go through the same maths at once, and their sums stay in registers. The
values are LLVM's generic vectors, which it maps to whatever the CPU has, so no instruction set is
named and nothing depends on the loop vectoriser. `+ - * /` work between lanes and plain numbers.

In memory, real lanes are a last axis of 16, and complex lanes two last axes of (2, 16): the real
parts, then the imaginary ones. Arrays are C-contiguous, and indices are neither checked nor wrapped.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

WIDTH = 16

Lanes = Any  # in annotations; such values exist only in compiled code

_I32 = ir.IntType(32)
_VECTOR, _BITS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(_I32, WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_ALIGNMENT = 64  # bytes in one value, and in a cache line


def zeros(*shape: int, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return zeros that start on a cache line, so that no value straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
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


class _LanesType(types.Type):
    pass


_REAL, _COMPLEX = _LanesType("real_lanes"), _LanesType("complex_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR if kind == _COMPLEX else _VECTOR)


def _constant(value: float, vector: Any = _VECTOR) -> Any:
    return ir.Constant(vector, [value] * WIDTH)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Return one vector for a real value and two for a complex one. A plain number fills every lane."""
    if kind == _REAL:
        return [value]
    if kind == _COMPLEX or isinstance(kind, types.Complex):
        part_kind = _REAL if kind == _COMPLEX else kind.underlying_float
        return [_parts(context, builder, part_kind, builder.extract_value(value, i))[0] for i in (0, 1)]
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_constant(0), number, _I32(0))
    return [builder.shuffle_vector(first, first, _constant(0, _BITS))]


def _join(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _widest(*kinds: Any) -> Any:
    return _COMPLEX if any(k == _COMPLEX or isinstance(k, types.Complex) for k in kinds) else _REAL


def _lowering(emit: Callable[..., list[Any]]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [_parts(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        return _join(builder, emit(builder, *operands))

    return lower


def _add(b: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [*map(b.fadd, x, y), *x[len(y) :], *y[len(x) :]]


def _subtract(b: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [*map(b.fsub, x, y), *x[len(y) :], *map(b.fneg, y[len(x) :])]


def _multiply(b: Any, x: list[Any], y: list[Any]) -> list[Any]:
    terms = [b.fmul(p, q) for p in x for q in y]
    return terms if len(terms) < 4 else [b.fsub(terms[0], terms[3]), b.fadd(terms[1], terms[2])]


def _divide(b: Any, x: list[Any], y: list[Any]) -> list[Any]:
    (divisor,) = y  # real divisors only
    return [b.fdiv(part, divisor) for part in x]


def _define_operator(symbol: Any, emit: Callable[..., list[Any]]) -> None:
    @type_callable(symbol)
    def _(context: Any) -> Any:
        return lambda x, y: _widest(x, y) if isinstance(x, _LanesType) or isinstance(y, _LanesType) else None

    for kinds in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(symbol, *kinds)(_lowering(emit))


for _name, _emit in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define_operator(getattr(operator, _name), _emit)
    _define_operator(getattr(operator, f"i{_name}"), _emit)


def _pointers(context: Any, builder: Any, signature: Any, values: Any, count: int) -> list[Any]:
    """Return the addresses of `count` vectors, from array[index] on."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    if isinstance(index_kind, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True))
    else:
        given = [(values[1], index_kind)]
    index = [context.cast(builder, value, value_kind, types.intp) for value, value_kind in given]
    index += [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    return [
        builder.bitcast(builder.gep(first, [_I32(i * WIDTH)]), _VECTOR.as_pointer()) for i in range(count)
    ]


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[index] as lanes: complex if two axes are left, and the next 16 numbers if none is."""
    axes_left = array.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values, max(axes_left, 1))
        return _join(builder, [builder.load(pointer, align=1) for pointer in pointers])

    return (_COMPLEX if axes_left == 2 else _REAL)(array, index), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index] = value, laid out as `load` reads it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(context, builder, value, values[2])
        pointers = _pointers(context, builder, signature, values, len(parts))
        for part, pointer in zip(parts, pointers, strict=True):
            builder.store(part, pointer, align=1)
        return context.get_dummy_value()

    return types.none(array, index, value), lower


def _choose(b: Any, x: list[Any], y: list[Any], then: list[Any], otherwise: list[Any]) -> list[Any]:
    mask = b.fcmp_ordered(">", x[0], y[0])
    return [b.select(mask, p, q) for p, q in zip(then, otherwise, strict=True)]


@intrinsic
def lanes(typing: Any, x: Any) -> Any:
    """The same number in every lane."""
    return _widest(x)(x), _lowering(lambda b, x: x)


@intrinsic
def if_greater(typing: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where x > y, and `otherwise` in the rest."""
    return _widest(then)(x, y, then, otherwise), _lowering(_choose)


@intrinsic
def maximum(typing: Any, x: Any, y: Any) -> Any:
    return _REAL(x, y), _lowering(lambda b, x, y: _choose(b, x, y, x, y))


@intrinsic
def minimum(typing: Any, x: Any, y: Any) -> Any:
    return _REAL(x, y), _lowering(lambda b, x, y: _choose(b, y, x, x, y))


@intrinsic
def from_parts(typing: Any, x: Any, y: Any) -> Any:
    """x + iy."""
    return _COMPLEX(x, y), _lowering(lambda b, x, y: x + y)


@intrinsic
def real(typing: Any, z: Any) -> Any:
    return _REAL(z), _lowering(lambda b, z: z[:1])


@intrinsic
def imag(typing: Any, z: Any) -> Any:
    return _REAL(z), _lowering(lambda b, z: z[1:])


@intrinsic
def conj(typing: Any, z: Any) -> Any:
    return _COMPLEX(z), _lowering(lambda b, z: [z[0], b.fneg(z[1])])


@intrinsic
def power(typing: Any, z: Any) -> Any:
    """The squared magnitude of complex lanes."""
    return _REAL(z), _lowering(lambda b, z: [b.fadd(*map(b.fmul, z, z))])


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    def emit(b: Any, x: list[Any]) -> list[Any]:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return [b.call(cgutils.get_or_insert_function(b.module, kind, f"llvm.sqrt.v{WIDTH}f32"), x)]

    return _REAL(x), _lowering(emit)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of the lanes, as a plain number."""

    def emit(b: Any, x: list[Any]) -> list[Any]:
        sums = x[0]
        for step in 8, 4, 2, 1:
            partners = ir.Constant(_BITS, [lane ^ step for lane in range(WIDTH)])
            sums = b.fadd(sums, b.shuffle_vector(sums, sums, partners))
        return [b.extract_element(sums, _I32(0))]

    return types.float32(x), _lowering(emit)


@intrinsic
def split_exponent(typing: Any, x: Any) -> Any:
    """m + ie, where the positive x = m * 2**e and 1 <= m < 2."""

    def emit(b: Any, x: list[Any]) -> list[Any]:
        bits = b.bitcast(x[0], _BITS)
        mantissa = b.or_(b.and_(bits, _constant(2**23 - 1, _BITS)), _constant(127 << 23, _BITS))
        exponent = b.sub(b.lshr(bits, _constant(23, _BITS)), _constant(127, _BITS))
        return [b.bitcast(mantissa, _VECTOR), b.sitofp(exponent, _VECTOR)]

    return _COMPLEX(x), _lowering(emit)
