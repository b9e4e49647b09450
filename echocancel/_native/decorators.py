"""Marks the functions that are compiled. The marks do nothing at run time, so each is still Python.

Kernels cannot allocate. Their indices are not checked, except in the checked build, and a negative one
does not wrap. They take their stage's state as a NamedTuple of arrays, numbers and other such tuples.
"""

from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """A function that only other compiled functions call."""
    vars(function)["compiled_as"] = "kernel"
    return function


def inlined(function: _Function) -> _Function:
    """Like `kernel`, for a few operations that are not worth a call."""
    vars(function)["compiled_as"] = "inlined"
    return function


def entry(
    examples: Callable[[], list[tuple[Any, Any]]], brief_items: int = 0
) -> Callable[[_Function], _Function]:
    """A kernel that Python calls, through `border`. It returns an integer that is not negative.

    It takes a state, and then one-dimensional signals. `examples` returns a state and the signals' dtypes
    for each set of types to compile it for. It runs without the GIL, unless its output has fewer than
    `brief_items`: getting the GIL back from another thread would then take longer than the work.
    """

    def mark(function: _Function) -> _Function:
        vars(function).update(examples=examples, brief_items=brief_items)
        return kernel(function)

    return mark
