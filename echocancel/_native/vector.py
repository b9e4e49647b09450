"""The SIMD vector of an uncompiled kernel. `tools/compile/simd/vector_type.py` has the compiled one."""

from typing import Any

import numpy as np


class Vector:
    """Real or complex lanes. Like a number it never changes, so `a += b` leaves other names for `a` alone."""

    __slots__ = ("values",)
    __array_ufunc__ = None  # so that a NumPy scalar on the left leaves the arithmetic to this class

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __repr__(self) -> str:
        return f"Vector({self.values})"

    def __add__(self, other: Any) -> "Vector":
        return Vector(self.values + operand(other))

    def __sub__(self, other: Any) -> "Vector":
        return Vector(self.values - operand(other))

    def __rsub__(self, other: Any) -> "Vector":
        return Vector(operand(other) - self.values)

    def __mul__(self, other: Any) -> "Vector":
        return Vector(self.values * operand(other))

    def __truediv__(self, other: Any) -> "Vector":
        return Vector(self.values / operand(other))

    def __rtruediv__(self, other: Any) -> "Vector":
        return Vector(operand(other) / self.values)

    __radd__, __rmul__ = __add__, __mul__


def operand(x: Any) -> Any:
    """A vector's values, or else a Python number, which NumPy rounds to the precision of those values."""
    if type(x) is Vector:
        return x.values
    return complex(x) if isinstance(x, complex | np.complexfloating) else float(x)
