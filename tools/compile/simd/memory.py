"""The code of the operations in `echocancel/_native/lanes.py` that read or write arrays."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from echocancel._native.lanes import CACHE_LINE, FLOAT16_BIAS, WIDTH
from tools.compile.bounds import require, require_index, require_span
from tools.compile.simd.vector_type import (
    BITS,
    COMPLEX,
    I32,
    REAL,
    LanesType,
    Parts,
    bits_of,
    common,
    joined,
    parts_of,
)
from tools.compile.state_code import WORD, array_at


def array_of(context: Any, builder: Any, signature: Any, values: Any, which: int = 0) -> Any:
    return context.make_array(signature.args[which])(context, builder, values[which])


def vector_at(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _axes_left(array: Any, index: Any) -> int:
    return array.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)


def _addresses(context: Any, builder: Any, signature: Any, values: Any, vector: Any, count: int) -> Parts:
    """Return the addresses of `count` vectors, from array[index] on."""
    array, (kind, index_kind) = array_of(context, builder, signature, values), signature.args[:2]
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
        vector_at(builder, array.data, builder.add(offset, WORD(i * WIDTH)), vector) for i in range(count)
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


@intrinsic
def prefetch(typing: Any, array: Any, line: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = builder.bitcast(array_of(context, builder, signature, values).data, cgutils.voidptr_t)
        offset = builder.mul(context.cast(builder, values[1], line, types.intp), WORD(CACHE_LINE))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.gep(start, [offset]), I32(0), I32(2), I32(1)])  # to read data, into L2

    return types.none(array, line), lower


_SHORTS = ir.VectorType(ir.IntType(16), WIDTH)


def _integers(array: Any, index: Any, dtype: Any) -> bool:
    return array.dtype == dtype and _axes_left(array, index) < 2


@intrinsic
def load_packed(typing: Any, array: Any, index: Any) -> Any:
    """The whole word is the real part, and its lower half is the top of the imaginary one."""

    def lower(context: Any, b: Any, signature: Any, values: Any) -> Any:
        words = b.load(*_addresses(context, b, signature, values, BITS, 1), align=1)
        return joined(b, [b.bitcast(part, REAL.vector) for part in (words, b.shl(words, bits_of(16)))])

    return (COMPLEX(array, index), lower) if _integers(array, index, types.uint32) else None


@intrinsic
def store_packed(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, b: Any, signature: Any, values: Any) -> None:
        re, im = (
            b.add(b.bitcast(part, BITS), bits_of(1 << 15))
            for part in parts_of(context, b, value, values[2], REAL)
        )
        low = b.lshr(im, bits_of(16))
        # Round the real part, given the half word that will trail it. Zero must not borrow from its sign.
        tiny = b.icmp_unsigned("<", b.and_(re, bits_of(2**31 - 1)), bits_of(1 << 24))
        high = b.select(tiny, bits_of(0), b.sub(re, low))
        words = b.or_(b.and_(high, bits_of(-(1 << 16))), low)
        b.store(words, *_addresses(context, b, signature, values, BITS, 1), align=1)

    return (types.none(array, index, COMPLEX), lower) if _integers(array, index, types.uint32) else None


@intrinsic
def load_short(typing: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, b: Any, signature: Any, values: Any) -> Any:
        code = b.sext(b.load(*_addresses(context, b, signature, values, _SHORTS, 1), align=1), BITS)
        size, sign = b.and_(code, bits_of(2**15 - 1)), b.and_(code, bits_of(-(2**31)))
        word = b.or_(b.shl(b.add(size, bits_of(FLOAT16_BIAS)), bits_of(13)), sign)
        return b.bitcast(b.select(b.icmp_signed("==", size, bits_of(0)), bits_of(0), word), REAL.vector)

    return (REAL(array, index), lower) if _integers(array, index, types.int16) else None


@intrinsic
def store_short(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, b: Any, signature: Any, values: Any) -> None:
        word = b.bitcast(values[2], BITS)
        rounded = b.lshr(b.add(b.and_(word, bits_of(2**31 - 1)), bits_of(1 << 12)), bits_of(13))
        size = b.sub(rounded, bits_of(FLOAT16_BIAS))
        for test, limit in ("<", bits_of(0)), (">", bits_of(2**15 - 1)):
            size = b.select(b.icmp_signed(test, size, limit), limit, size)
        code = b.or_(size, b.and_(b.lshr(word, bits_of(16)), bits_of(1 << 15)))
        b.store(b.trunc(code, _SHORTS), *_addresses(context, b, signature, values, _SHORTS, 1), align=1)

    return (types.none(array, index, REAL), lower) if _integers(array, index, types.int16) else None


@intrinsic
def store_pairs(typing: Any, array: Any, index: Any, x: Any, y: Any) -> Any:
    def lower(context: Any, b: Any, signature: Any, values: Any) -> None:
        # A float this large has no fraction, so the sum is rounded and its last bits are the integer.
        low, high = (b.bitcast(b.fadd(part, REAL.vector([1.5 * 2**23] * WIDTH)), BITS) for part in values[2:])
        words = b.or_(b.and_(low, bits_of(2**16 - 1)), b.shl(high, bits_of(16)))
        b.store(words, *_addresses(context, b, signature, values, BITS, 1), align=1)

    return (types.none(array, index, REAL, REAL), lower) if _integers(array, index, types.int32) else None


def _run_address(context: Any, builder: Any, signature: Any, values: Any, kind: LanesType) -> Any:
    array = array_of(context, builder, signature, values)
    require_span(context, builder, values[1], kind.count, array.nitems)
    return vector_at(builder, array.data, values[1], kind.vector)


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
        whole = array_of(context, builder, signature, values)
        return array_at(context, builder, signature.return_type, whole.data, [whole.nitems])

    return array.copy(ndim=1)(array), lower
