"""The one vector type, in any precision and width, and its operators."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from echocancel._native.lanes import WIDTH

I32 = ir.IntType(32)
BITS = ir.VectorType(I32, WIDTH)
Parts = list[Any]  # one LLVM vector for a real value, and two for a complex one


class LanesType(types.Type):
    def __init__(self, dtype: Any = types.float32, count: int = WIDTH, parts: int = 1) -> None:
        self.dtype, self.count, self.parts = dtype, count, parts
        self.vector = ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), count)
        super().__init__(f"lanes({parts}x{count}x{dtype})")


REAL, COMPLEX = LanesType(), LanesType(parts=2)


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(
            manager, kind, kind.vector if kind.parts == 1 else ir.LiteralStructType([kind.vector] * 2)
        )


def common(*kinds: Any, parts: int | None = None) -> LanesType:
    """The type of a result from these lanes and numbers. It is complex if any is, unless `parts` is given."""
    model = next((kind for kind in kinds if isinstance(kind, LanesType)), REAL)
    return LanesType(model.dtype, model.count, parts or max(map(_part_count, kinds)))


def _part_count(kind: Any) -> int:
    return kind.parts if isinstance(kind, LanesType) else 1 + isinstance(kind, types.Complex)


def bits_of(value: int) -> Any:
    return BITS([value] * WIDTH)


def shuffle(builder: Any, vector: Any, places: Any, other: Any = None) -> Any:
    places = list(places)
    return builder.shuffle_vector(vector, other or vector, ir.VectorType(I32, len(places))(places))


def parts_of(context: Any, builder: Any, kind: Any, value: Any, like: LanesType) -> Parts:
    """A plain number fills every lane."""
    parts = [value] if _part_count(kind) == 1 else [builder.extract_value(value, i) for i in (0, 1)]
    if isinstance(kind, LanesType):
        return parts
    numbers = (
        context.cast(builder, part, getattr(kind, "underlying_float", kind), like.dtype) for part in parts
    )
    return [
        shuffle(builder, builder.insert_element(like.vector(None), x, I32(0)), [0] * like.count)
        for x in numbers
    ]


def joined(builder: Any, parts: Parts) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def lowering(emit: Callable[..., Parts]) -> Callable[..., Any]:
    """Numba's form of `emit`, which takes a builder and each operand's parts."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        like, operands = common(*signature.args), zip(signature.args, values, strict=True)
        return joined(builder, emit(builder, *(parts_of(context, builder, *pair, like) for pair in operands)))

    return lower


def _add(b: Any, x: Parts, y: Parts) -> Parts:
    return [*map(b.fadd, x, y), *x[len(y) :], *y[len(x) :]]


def _subtract(b: Any, x: Parts, y: Parts) -> Parts:
    return [*map(b.fsub, x, y), *x[len(y) :], *map(b.fneg, y[len(x) :])]


def _multiply(b: Any, x: Parts, y: Parts) -> Parts:
    terms = [b.fmul(p, q) for p in x for q in y]
    return terms if len(terms) < 4 else [b.fsub(terms[0], terms[3]), b.fadd(terms[1], terms[2])]


def _divide(b: Any, x: Parts, y: Parts) -> Parts:
    (divisor,) = y  # real divisors only
    return [b.fdiv(part, divisor) for part in x]


def _define_operator(symbol: Any, emit: Callable[..., Parts]) -> None:
    @type_callable(symbol)
    def _(context: Any) -> Any:
        return lambda x, y: common(x, y) if isinstance(x, LanesType) or isinstance(y, LanesType) else None

    for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(symbol, *kinds)(lowering(emit))


for _name, _emit in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define_operator(getattr(operator, _name), _emit)
    _define_operator(getattr(operator, f"i{_name}"), _emit)
