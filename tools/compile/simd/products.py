"""The code of the integer matrix products in `echocancel/_native/lanes.py`. All CPUs agree exactly.

x86 multiplies integers and adds neighbours in one instruction, which LLVM does not find in plain arithmetic.
So the operations call two functions, which `products_for` defines for each CPU.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from echocancel._native.lanes import ROWS_AT_ONCE, TILE, WIDTH
from tools.compile.bounds import require_span
from tools.compile.simd.memory import array_of, vector_at
from tools.compile.simd.vector_type import BITS, I32, REAL, shuffle
from tools.compile.state_code import WORD

_SHORT = ir.IntType(16)
# Each takes two vectors of 64 bytes, and returns the sum of the products within each of their 16 words.
# dot_fours takes unsigned bytes and then signed ones, and dot_twos takes signed 16-bit integers.
PRODUCTS = {
    "dot_fours": ir.VectorType(ir.IntType(8), 4 * WIDTH),
    "dot_twos": ir.VectorType(_SHORT, 2 * WIDTH),
}
# The registers in a vector, and the instructions for bytes and for 16-bit integers.
_INSTRUCTIONS = {
    "x86-64-v2": (4, "llvm.x86.ssse3.pmadd.ub.sw.128", "llvm.x86.sse2.pmadd.wd"),
    "x86-64-v3": (2, "llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd"),
    "x86-64-v4": (1, "llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512"),
}


def _by_register(b: Any, name: str, registers: int, *vectors: Any) -> Any:
    """Apply an instruction that makes one lane of each two, and join its results."""
    count, width = vectors[0].type.count, vectors[0].type.element.width
    size, parts = count // registers, []
    for start in range(0, count, size):
        operands = [shuffle(b, each, range(start, start + size)) for each in vectors]
        result = ir.VectorType(ir.IntType(2 * width), size // 2)
        function = ir.FunctionType(result, [each.type for each in operands])
        parts.append(b.call(cgutils.get_or_insert_function(b.module, function, name), operands))
    while len(parts) > 1:
        parts = [
            shuffle(b, p, range(2 * p.type.count), q) for p, q in zip(parts[::2], parts[1::2], strict=True)
        ]
    return parts[0]


def _on_x86(b: Any, x: Any, y: Any, variant: str) -> Any:
    registers, for_bytes, for_shorts = _INSTRUCTIONS[variant]
    if x.type.element != _SHORT:
        x = _by_register(b, for_bytes, registers, x, y)
        y = x.type([1] * x.type.count)
    return _by_register(b, for_shorts, registers, x, y)


def _neighbours(b: Any, x: Any) -> list[Any]:
    return [shuffle(b, x, range(start, x.type.count, 2)) for start in (0, 1)]


def _on_arm(b: Any, x: Any, y: Any) -> Any:
    """NEON widens as it multiplies, and as it adds neighbours, but LLVM finds that only in these forms."""
    if x.type.element == _SHORT:
        pairs = zip(_neighbours(b, x), _neighbours(b, y), strict=True)
        return b.add(*(b.mul(b.sext(p, BITS), b.sext(q, BITS)) for p, q in pairs))
    shorts = ir.VectorType(_SHORT, x.type.count)
    sums = b.add(*_neighbours(b, b.mul(b.zext(x, shorts), b.sext(y, shorts))))
    return _by_register(b, "llvm.aarch64.neon.saddlp.v4i32.v8i16", 4, sums)


def products_for(variant: str) -> str:
    """Return the IR of the `PRODUCTS`."""
    module = ir.Module()
    for name, kind in PRODUCTS.items():
        function = ir.Function(module, ir.FunctionType(BITS, [kind] * 2), name)
        function.attributes.add("alwaysinline")
        b = ir.IRBuilder(function.append_basic_block())
        x, y = function.args
        b.ret(_on_x86(b, x, y, variant) if variant in _INSTRUCTIONS else _on_arm(b, x, y))
    return str(module)


def _accumulate(b: Any, name: str, steps: Any, count: int, operands: Any) -> list[Any]:
    """Return `count` sums of products over `steps`. `operands(step)` gives two vectors of words for each."""
    kind = PRODUCTS[name]
    product = cgutils.get_or_insert_function(b.module, ir.FunctionType(BITS, [kind] * 2), name)
    sums = [cgutils.alloca_once_value(b, BITS(None)) for _ in range(count)]
    with cgutils.for_range(b, steps) as loop:
        for each, pair in zip(sums, operands(loop.index), strict=True):
            b.store(b.add(b.load(each), b.call(product, [b.bitcast(x, kind) for x in pair])), each)
    return [b.load(each) for each in sums]


def _words(b: Any, array: Any, first: Any, count: int) -> Any:
    """Return 16 of an array's words from its word number `first` on, or one of them in every lane."""
    address = vector_at(b, b.bitcast(array.data, I32.as_pointer()), first, ir.VectorType(I32, count))
    return shuffle(b, b.load(address, align=1), [lane % count for lane in range(WIDTH)])


@intrinsic
def dot_tile(typing: Any, weights: Any, inputs: Any, sums: Any) -> Any:
    def lower(context: Any, b: Any, signature: Any, values: Any) -> None:
        matrix, vector, out = (array_of(context, b, signature, values, which) for which in range(3))
        places = range(0, TILE, WIDTH)

        def operands(four: Any) -> list[tuple[Any, Any]]:
            require_span(context, b, b.mul(four, WORD(4)), 4, vector.nitems)
            x, row = _words(b, vector, four, 1), b.mul(four, WORD(TILE))
            return [(x, _words(b, matrix, b.add(row, WORD(at)), WIDTH)) for at in places]

        require_span(context, b, WORD(0), TILE, out.nitems)
        results = _accumulate(b, "dot_fours", b.extract_value(matrix.shape, 0), len(places), operands)
        for at, result in zip(places, results, strict=True):
            b.store(result, vector_at(b, out.data, WORD(at), BITS), align=4)

    return types.none(weights, inputs, sums), lower


@intrinsic
def dot_rows(typing: Any, weights: Any, inputs: Any) -> Any:
    def lower(context: Any, b: Any, signature: Any, values: Any) -> Any:
        matrix, vectors = (array_of(context, b, signature, values, which) for which in range(2))

        def operands(pair: Any) -> list[tuple[Any, Any]]:
            require_span(context, b, b.mul(pair, WORD(WIDTH)), WIDTH, vectors.nitems)
            x, first = _words(b, vectors, b.mul(pair, WORD(WIDTH)), WIDTH), b.mul(pair, WORD(ROWS_AT_ONCE))
            return [(x, _words(b, matrix, b.add(first, WORD(row)), 1)) for row in range(ROWS_AT_ONCE)]

        sums = _accumulate(b, "dot_twos", b.extract_value(matrix.shape, 0), ROWS_AT_ONCE, operands)
        return context.make_tuple(b, signature.return_type, [b.sitofp(each, REAL.vector) for each in sums])

    return types.UniTuple(REAL, ROWS_AT_ONCE)(weights, inputs), lower
