"""Vectors of 8 or 32 values in either precision, for loops too short for the compiler to do well.

A vectorised loop spends longer on its overlap checks and remainders than on 32 values. These are
LLVM's generic vectors, which it maps to whatever registers the processor has. Nothing is bounds-checked.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from echocancel._native import lanes as _lanes

WIDE = 32  # several registers' worth, so that a loop's bookkeeping is small beside its arithmetic
NARROW = 8  # for rows of M values, and for small groups of taps


def padded(count: int, width: int) -> int:
    """`count`, rounded up to whole vectors."""
    return count + -count % width


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    return _lanes.zeros(*np.atleast_1d(shape), dtype=dtype)


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"vector({count} x {dtype})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: _Vector) -> Any:
    array = signature.args[0]
    first = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
    return builder.bitcast(first, context.get_value_type(vector).as_pointer())


def _shuffle(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(places))(places))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    if given == vector:
        return value
    scalar = context.cast(builder, value, given, vector.dtype)
    first = builder.insert_element(context.get_value_type(vector)(None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * vector.count)


def _makers(count: int) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """The vector that starts at a flat index of a contiguous array."""
        vector = _Vector(array.dtype, count)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, vector), align=1)

        return vector(array, types.intp), build

    @intrinsic
    def zeros(_: Any, array: Any) -> Any:
        """A vector of zeros in the array's precision."""
        vector = _Vector(array.dtype, count)
        return vector(array), lambda context, *_: context.get_value_type(vector)(None)

    return load, zeros


load, zeros = _makers(WIDE)
load_narrow, narrow_zeros = _makers(NARROW)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=1)

    return types.none(array, types.intp, _Vector(array.dtype, vector.count)), build


def _greater(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _fold(builder: Any, vector: Any, combine: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        vector = combine(builder, *(_shuffle(builder, vector, [*range(i, i + half)]) for i in (0, half)))
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    return vector.dtype(vector), lambda _, builder, __, args: _fold(builder, args[0], ir.IRBuilder.fadd)


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    return vector.dtype(vector), lambda _, builder, __, args: _fold(builder, args[0], _greater)


@intrinsic
def root(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.sqrt.v{vector.count}f{vector.dtype.bitwidth}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args
        )

    return vector(vector), build


@intrinsic
def larger(_: Any, vector: Any, other: Any) -> Any:
    """The greater in each place, of a vector and either a vector or a number."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _greater(builder, args[0], _as_vector(context, builder, args[1], other, vector))

    return vector(vector, other), build


def _define(symbol: Any, instruction: str) -> None:
    """Give vectors an operator. The right side may be a number."""

    @type_callable(symbol)
    def result_type(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, _Vector) else None

    @lower_builtin(symbol, _Vector, _Vector)
    @lower_builtin(symbol, _Vector, types.Number)
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        right = _as_vector(context, builder, args[1], signature.args[1], signature.args[0])
        return getattr(builder, instruction)(args[0], right, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.mul, "fmul")
