"""An int8 matrix times an int16 vector, in LLVM's generic vectors.

Products are summed in pairs, a shape that most CPUs have one instruction for. That takes a third of
the operations that converting each weight to float32 would.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from echocancel._native.lanes import WIDTH

TILE = 4 * WIDTH  # outputs that are summed together in registers

_I8, _I16, _I32 = (ir.IntType(bits) for bits in (8, 16, 32))
_SUMS, _PRODUCTS = ir.VectorType(_I32, WIDTH), ir.VectorType(_I32, 2 * WIDTH)


def _at(builder: Any, data: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _pick(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(places)), places))


@intrinsic
def dot_tile(typing: Any, weights: Any, inputs: Any, sums: Any) -> Any:
    """Fill (TILE,) int32 `sums` from (pairs, TILE, 2) int8 `weights` and (2 * pairs,) int16 `inputs`."""

    def lower(context: Any, b: Any, signature: Any, values: Any) -> Any:
        matrix, vector, out = (
            context.make_array(kind)(context, b, value)
            for kind, value in zip(signature.args, values, strict=True)
        )
        parts = {at: cgutils.alloca_once_value(b, _SUMS(None)) for at in range(0, TILE, WIDTH)}
        with cgutils.for_range(b, b.extract_value(matrix.shape, 0)) as loop:
            first = b.add(loop.index, loop.index)
            pair = b.load(_at(b, vector.data, first, ir.VectorType(_I16, 2)), align=2)
            x = b.sext(_pick(b, pair, [0, 1] * WIDTH), _PRODUCTS)
            row = b.gep(matrix.data, [b.mul(first, first.type(TILE))])
            for at, part in parts.items():
                w = b.load(_at(b, row, _I32(2 * at), ir.VectorType(_I8, 2 * WIDTH)), align=1)
                products = b.mul(b.sext(w, _PRODUCTS), x)
                even, odd = (_pick(b, products, list(range(start, 2 * WIDTH, 2))) for start in (0, 1))
                b.store(b.add(b.load(part), b.add(even, odd)), part)
        for at, part in parts.items():
            b.store(b.load(part), _at(b, out.data, _I32(at), _SUMS), align=4)
        return context.get_dummy_value()

    return types.none(weights, inputs, sums), lower
