"""Runs the kernels' own source uncompiled, so that pdb, print and coverage work. It is very slow.

`lanes.py` defines the SIMD operations in NumPy. This file supplies the rest of what compiled code takes for
granted: records whose fields are attributes, and elements that are plain numbers. Compiled code goes on past
an index out of bounds or a number divided by zero, and here both raise. Results differ from the library's
by rounding, since plain floats are all float64 here and no sums are reordered or fused.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from echocancel._native import layout
from echocancel._native.lanes import check_index


class Record:
    """One element of a structured array. Its attributes read and write the array's memory."""

    def __init__(self, element: np.void) -> None:
        vars(self)["_element"] = element

    def __getattr__(self, name: str) -> Any:
        try:
            return _as_seen(self._element[name])
        except ValueError:
            raise AttributeError(f"this record has no field {name!r}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self._element[name] = value

    __getitem__, __setitem__ = __getattr__, __setattr__

    def __repr__(self) -> str:
        return f"Record({', '.join(f'{name}={self[name]}' for name in self._element.dtype.names)})"


class KernelArray(np.ndarray):
    """A view of an array in which a negative index is an error, as it is in the checked build."""

    def __getitem__(self, index: Any) -> Any:
        check_index(index)
        if type(index) is int and self.ndim == 1 and self.dtype.names is None:
            return self.item(index)  # the commonest case, by the quickest way
        return _as_seen(super().__getitem__(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        check_index(index)
        super().__setitem__(index, value)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __str__(self) -> str:
        return str(np.asarray(self))


def _as_seen(value: Any) -> Any:
    """NumPy's own scalars would not do: True + True is True for them, and small integers overflow."""
    if isinstance(value, np.generic):
        return Record(value) if isinstance(value, np.void) else value.item()
    return value.view(KernelArray) if type(value) is np.ndarray else value


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run any kernel as Python, on states, arrays and numbers. It works on their own memory."""
    with np.errstate(all="ignore"):  # lanes that a kernel later discards may overflow or hold NaN
        return function(*layout.mapped(_as_seen, arguments))
