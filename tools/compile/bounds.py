"""The checked build's test of an index, and the record of which kernel failed it."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

FAULT = "echocancel_fault"


def require(context: Any, builder: Any, holds: Any) -> None:
    """In the checked build, leave the kernel and all its callers unless `holds`."""
    if not context.enable_boundscheck:
        return
    with cgutils.if_unlikely(builder, builder.not_(holds)):
        module, text = builder.module, ir.IntType(8).as_pointer()
        fault = module.globals.get(FAULT) or ir.GlobalVariable(module, text, FAULT)
        name = context.insert_const_string(module, f"{context.fndesc.modname}.{context.fndesc.qualname}")
        builder.store(name, fault)
        context.call_conv.return_exc(builder)


def require_index(context: Any, builder: Any, index: Any, size: Any, axis: Any = None) -> None:
    """0 <= index < size. It stands in for Numba's own test, which does not say where it failed."""
    require(context, builder, builder.icmp_unsigned("<", index, size))


def require_span(context: Any, builder: Any, start: Any, count: int, size: Any) -> None:
    """`count` items from `start` on lie within `size`."""
    require_index(context, builder, start, size)
    require_index(context, builder, builder.add(start, start.type(count - 1)), size)
