"""The code that reads a state's fields from the table that `echocancel/_native/layout.py` writes.

Numba would pass a NamedTuple by value, as hundreds of words in every call. Here a state is one pointer.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array

WORD = ir.IntType(64)


class StateType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, tuple(self.fields.items())


def type_of(value: Any) -> Any:
    if hasattr(value, "_fields"):
        fields = {name: type_of(field) for name, field in value._asdict().items()}
        return StateType(type(value).__name__, fields)
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([type_of(item) for item in value])
    if isinstance(value, np.ndarray):
        return types.Array(from_dtype(value.dtype), value.ndim, "C", readonly=not value.flags.writeable)
    return (
        types.float64 if isinstance(value, float) else types.bool if isinstance(value, bool) else types.int64
    )


def _words(kind: Any) -> int:
    if isinstance(kind, StateType):
        return sum(map(_words, kind.fields.values()))
    if isinstance(kind, types.BaseTuple):
        return sum(map(_words, kind))
    return 1 + kind.ndim if isinstance(kind, types.Array) else 1


@register_model(StateType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StateType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = StateType

    def generic_resolve(self, state: StateType, name: str) -> Any:
        return state.fields.get(name)


@lower_getattr_generic(StateType)
def _field(context: Any, builder: Any, state: StateType, table: Any, name: str) -> Any:
    earlier = list(state.fields.values())[: list(state.fields).index(name)]
    return _read(context, builder, state.fields[name], builder.gep(table, [WORD(sum(map(_words, earlier)))]))


def _read(context: Any, builder: Any, kind: Any, table: Any) -> Any:
    def word(index: int, llvm_type: Any = WORD) -> Any:
        value = builder.load(builder.bitcast(builder.gep(table, [WORD(index)]), llvm_type.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so loops read it once
        return value

    if isinstance(kind, StateType):
        return table
    if isinstance(kind, types.BaseTuple):
        places = (builder.gep(table, [WORD(sum(map(_words, kind.types[:i])))]) for i in range(len(kind)))
        items = [_read(context, builder, *pair) for pair in zip(kind, places, strict=True)]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.Array):
        data = word(0, context.get_data_type(kind.dtype).as_pointer())
        return array_at(context, builder, kind, data, [word(1 + axis) for axis in range(kind.ndim)])
    return (
        builder.trunc(word(0), ir.IntType(1)) if kind == types.bool else word(0, context.get_value_type(kind))
    )


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A C-contiguous array over memory that Python owns."""
    strides = [WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    populate_array(array, builder.bitcast(data, array.data.type), shape, strides, strides[-1], meminfo=None)
    return array._getvalue()
