"""The code of each operation that `echocancel/_native/lanes.py` declares, under the same name."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from echocancel._native.lanes import TILE, WIDTH
from tools.compile.bounds import require, require_index, require_span
from tools.compile.lane_type import (
    COMPLEX,
    I32,
    REAL,
    LanesType,
    Parts,
    common,
    joined,
    lowering,
    parts_of,
    shuffle,
)
from tools.compile.state_code import WORD, array_at

_BITS = ir.VectorType(I32, WIDTH)


def _bits(value: int) -> Any:
    return _BITS([value] * WIDTH)


def _array(context: Any, builder: Any, signature: Any, values: Any, which: int = 0) -> Any:
    return context.make_array(signature.args[which])(context, builder, values[which])


def _vector_at(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _axes_left(array: Any, index: Any) -> int:
    return array.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)


def _addresses(context: Any, builder: Any, signature: Any, values: Any, vector: Any, count: int) -> Parts:
    """Return the addresses of `count` vectors, from array[index] on."""
    array, (kind, index_kind) = _array(context, builder, signature, values), signature.args[:2]
    several = isinstance(index_kind, types.BaseTuple)
    given = (
        zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
        if several
        else [(values[1], index_kind)]
    )
    index = [context.cast(builder, *pair, types.intp) for pair in given]
    shape, offset = cgutils.unpack_tuple(builder, array.shape), WORD(0)
    last_axes = [[], [WIDTH], [2, WIDTH]][_axes_left(kind, index_kind)]
    for place, size in zip(index, shape, strict=False):
        require_index(context, builder, place, size)
        offset = builder.add(builder.mul(offset, size), place)
    for known, size in zip(last_axes, shape[len(index) :], strict=True):  # constants save multiplications
        require(context, builder, builder.icmp_signed("==", size, WORD(known)))
        offset = builder.mul(offset, WORD(known))
    if not last_axes:
        require_span(context, builder, index[-1], WIDTH, shape[-1])
    return [
        _vector_at(builder, array.data, builder.add(offset, WORD(i * WIDTH)), vector) for i in range(count)
    ]


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    kind = COMPLEX if _axes_left(array, index) == 2 else REAL

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature, values, kind.vector, kind.parts)
        return joined(builder, [builder.load(address, align=1) for address in addresses])

    return (kind(array, index), lower) if array.dtype == types.float32 else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = parts_of(context, builder, value, values[2], REAL)
        addresses = _addresses(context, builder, signature, values, REAL.vector, len(parts))
        for part, address in zip(parts, addresses, strict=True):
            builder.store(part, address, align=1)

    fits = (
        array.mutable
        and array.dtype == types.float32
        and common(value).parts == max(_axes_left(array, index), 1)
    )
    return (types.none(array, index, value), lower) if fits else None


def _run_address(context: Any, builder: Any, signature: Any, values: Any, kind: LanesType) -> Any:
    array = _array(context, builder, signature, values)
    require_span(context, builder, values[1], kind.count, array.nitems)
    return _vector_at(builder, array.data, values[1], kind.vector)


@intrinsic(prefer_literal=True)
def load_run(typing: Any, array: Any, start: Any, count: Any) -> Any:
    kind = LanesType(array.dtype, count.literal_value)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_run_address(context, builder, signature, values, kind), align=1)

    return kind(array, types.intp, count), lower


@intrinsic
def store_run(typing: Any, array: Any, start: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _run_address(context, builder, signature, values, value), align=1)

    return types.none(array, types.intp, LanesType(array.dtype, value.count)), lower


@intrinsic(prefer_literal=True)
def zero_run(typing: Any, array: Any, count: Any) -> Any:
    kind = LanesType(array.dtype, count.literal_value)
    return kind(array, count), lambda *_: kind.vector(None)


@intrinsic
def flat(typing: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = _array(context, builder, signature, values)
        return array_at(context, builder, signature.return_type, whole.data, [whole.nitems])

    return array.copy(ndim=1)(array), lower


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


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    def emit(b: Any, parts: Parts) -> Parts:
        kind, name = ir.FunctionType(x.vector, [x.vector]), f"llvm.sqrt.v{x.count}f{x.dtype.bitwidth}"
        return [b.call(cgutils.get_or_insert_function(b.module, kind, name), parts)]

    return x(x), lowering(emit)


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
        bits = b.bitcast(x[0], _BITS)
        mantissa = b.or_(b.and_(bits, _bits(2**23 - 1)), _bits(127 << 23))
        exponent = b.sub(b.lshr(bits, _bits(23)), _bits(127))
        return [b.bitcast(mantissa, REAL.vector), b.sitofp(exponent, REAL.vector)]

    return COMPLEX(x), lowering(emit)


@intrinsic
def dot_tile(typing: Any, weights: Any, inputs: Any, sums: Any) -> Any:
    """Products are summed in pairs, a shape that most CPUs have one instruction for."""
    two_inputs, some_weights = ir.VectorType(ir.IntType(16), 2), ir.VectorType(ir.IntType(8), 2 * WIDTH)
    wide = ir.VectorType(I32, 2 * WIDTH)

    def lower(context: Any, b: Any, signature: Any, values: Any) -> None:
        matrix, vector, out = (_array(context, b, signature, values, which) for which in range(3))
        require_span(context, b, WORD(0), TILE, out.nitems)
        parts = {at: cgutils.alloca_once_value(b, _BITS(None)) for at in range(0, TILE, WIDTH)}
        with cgutils.for_range(b, b.extract_value(matrix.shape, 0)) as loop:
            start = b.add(loop.index, loop.index)
            require_span(context, b, start, 2, vector.nitems)
            x = b.sext(
                shuffle(b, b.load(_vector_at(b, vector.data, start, two_inputs), align=2), [0, 1] * WIDTH),
                wide,
            )
            row = b.gep(matrix.data, [b.mul(start, WORD(TILE))])
            for at, part in parts.items():
                products = b.mul(
                    b.sext(b.load(_vector_at(b, row, WORD(2 * at), some_weights), align=1), wide), x
                )
                even, odd = (shuffle(b, products, range(lane, 2 * WIDTH, 2)) for lane in (0, 1))
                b.store(b.add(b.load(part), b.add(even, odd)), part)
        for at, part in parts.items():
            b.store(b.load(part), _vector_at(b, out.data, WORD(at), _BITS), align=4)

    return types.none(weights, inputs, sums), lower
