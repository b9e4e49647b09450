"""BS-PAPA and BS-MPAPA. A higher order converges faster on coloured input, and costs more.

From J. Liu and S. L. Grant, "Proportionate affine projection algorithms for block-sparse system
identification". The defaults are the settings of its Section IV.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from echocancel._native.border import Bound
from echocancel._native.decorators import entry
from echocancel.filters import direct_form, fast_form
from echocancel.filters._checks import number_between, signal, signal_pair, whole_number
from echocancel.filters.projection import (
    Projection,
    advance,
    extend_matrix,
    new_projection,
    note_places,
    rebuild_matrix,
    replace_weights,
    solve_steps,
    update_gains,
)
from echocancel.filters.regressor import regressor_rows
from echocancel.filters.runs import WIDE, padded

_MAX_LENGTH = 2**18  # over 5 s at 48 kHz
_MAX_ORDER = 64  # the solve grows as its cube
_MAX_PRODUCTS = 2**25  # 256 MB of them
_PARAMETER_RANGE = (1e-30, 1e30)  # keeps products of delta, rho and q clear of underflow and overflow
# Measured: with smaller groups, or groups smaller than the order, the direct form is the faster.
_LEAST_FAST_GROUP = 8
# The fast form's energies are running sums. Measuring them this often bounds their rounding error,
# and costs about 1% at the paper's settings.
_SETTLE_SAMPLES = 512


class AdaptiveFilter:
    """What the eight filters share. Make one of them, not this.

    `step_size` and `weights` may be set between calls of `process`. The other settings are read-only.

    Args:
        length: L, the number of taps, up to 262144.
        order: M, the projection order, up to 64.
        group_size: P, the number of taps that share a gain. It must divide `length`.
        step_size: mu, above 0 and below 2.
        regularization: delta, in the units of the far end's energy over L samples.
        rho: the least gain of a group, as a fraction of the largest.
        q: stands in for the largest group's norm while the weights are near zero.
        dtype: float64 or float32, for the samples, the weights and the result.

    Raises:
        ValueError: if a setting is out of range.
    """

    _memory: ClassVar[bool] = False

    def __init__(
        self,
        *,
        length: int,
        order: int = 8,
        group_size: int = 32,
        step_size: float = 0.01,
        regularization: float = 0.01,
        rho: float = 0.01,
        q: float = 0.01,
        dtype: DTypeLike = np.float64,
    ) -> None:
        length = whole_number("length", length, _MAX_LENGTH)
        order = whole_number("order", order, _MAX_ORDER)
        group_size = whole_number("group_size", group_size, _MAX_LENGTH)
        if length % group_size:
            raise ValueError(
                f"group_size {group_size} does not divide length {length}, and the paper's groups are all "
                f"one size; use length={length + -length % group_size} or another group_size"
            )
        if dtype not in (np.float64, np.float32, float, "float64", "float32"):
            raise ValueError(f"dtype must be float64 or float32, not {dtype!r}")
        step_size = number_between("step_size", step_size, 0, 2)
        self._parameters = (
            number_between("regularization", regularization, *_PARAMETER_RANGE),
            number_between("rho", rho, *_PARAMETER_RANGE),
            number_between("q", q, *_PARAMETER_RANGE),
        )
        self._fast = group_size >= max(order, _LEAST_FAST_GROUP)
        rows = regressor_rows(length, group_size, 1 if self._memory else order)
        if rows * order * padded(length // group_size, WIDE) > _MAX_PRODUCTS:
            raise ValueError(f"length {length} at order {order} needs over 256 MB; lower one of them")
        self._shape = (length, order, group_size, rows)
        self._dtype = np.dtype(dtype)
        self._start(step_size)

    def reset(self) -> None:
        """Forget the weights and the past samples."""
        self._start(self.step_size)

    def _start(self, step_size: float) -> None:
        new_state = partial(_new_state, self._shape, self._dtype, self._fast, self._memory, self._parameters)
        self._run = Bound(_run, new_state, self._dtype)
        self.step_size = step_size

    def process(self, far: ArrayLike, mic: ArrayLike) -> np.ndarray:
        """Adapt on x(n) = `far` and d(n) = `mic`, both (samples,), and return the error e(n) of (2).

        Any chunking gives the same bits. Integers are taken at face value, not scaled.

        Raises:
            ValueError: if the lengths differ or a sample is not finite. The filter is then unchanged.
        """
        played, heard = signal_pair(self._dtype, far=far, mic=mic)
        errors = np.empty_like(heard)
        self._run(played, heard, errors)
        return errors

    @property
    def weights(self) -> np.ndarray:
        """A copy of the estimated echo path, of shape (length,). Tap 0 multiplies the newest sample."""
        state = self._run.state.projection
        return fast_form.full_weights(state) if self._fast else state.weights.copy()

    @weights.setter
    def weights(self, weights: ArrayLike) -> None:
        new = signal("weights", weights, self._dtype)
        if len(new) != self.length:
            raise ValueError(f"weights must have the filter's length, {self.length}, not {len(new)}")
        replace_weights(self._run.state.projection, self.weights, new)

    @property
    def step_size(self) -> float:
        return float(self._run.state.step_size[0])

    @step_size.setter
    def step_size(self, step_size: float) -> None:
        self._run.state.step_size[0] = number_between("step_size", step_size, 0, 2)

    @property
    def length(self) -> int:
        return self._shape[0]

    @property
    def order(self) -> int:
        return self._shape[1]

    @property
    def group_size(self) -> int:
        return self._shape[2]

    @property
    def regularization(self) -> float:
        return self._parameters[0]

    @property
    def rho(self) -> float:
        return self._parameters[1]

    @property
    def q(self) -> float:
        return self._parameters[2]

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return self._dtype


class _State(NamedTuple):
    projection: Projection
    columns: np.ndarray  # (M, L) for the direct form, and empty for the fast one
    clock: np.ndarray  # (1,): samples so far
    step_size: np.ndarray  # (1,): mu
    memory: bool
    parameters: tuple[float, ...]  # delta, rho and q


def _new_state(
    shape: tuple[int, int, int, int],
    dtype: DTypeLike,
    fast: bool,
    memory: bool,
    parameters: tuple[float, ...],
) -> _State:
    columns = np.zeros((shape[1], 0 if fast else shape[0]), dtype)
    return _State(
        new_projection(*shape, dtype), columns, np.zeros(1, np.int64), np.zeros(1), memory, parameters
    )


@entry(lambda: [(_new_state((1, 1, 1, 1), dtype, True, True, (0.0,) * 3), dtype) for dtype in "fd"])
def _run(s: _State, far: np.ndarray, mic: np.ndarray, errors: np.ndarray) -> int:
    state, memory, fast = s.projection, s.memory, s.columns.size == 0
    step_size, (regularization, rho, q) = s.step_size[0], s.parameters
    for n in range(min(len(far), len(mic), len(errors))):
        advance(state, far[n])
        note_places(state)
        errors[n] = error = mic[n] - (fast_form.predict(state) if fast else direct_form.predict(state))
        update_gains(state, rho, q)
        if memory:
            extend_matrix(state, 0, 1)
        else:
            rebuild_matrix(state)
        solve_steps(state, error, step_size, regularization)
        if fast:
            fast_form.apply_steps(state, memory)
            if s.clock[0] % _SETTLE_SAMPLES == 0:
                fast_form.settle(state)
        else:
            direct_form.apply_steps(state, s.columns, memory)
        s.clock[0] += 1
    return 0


class BSPAPA(AdaptiveFilter):
    """Block-sparse proportionate affine projection, (14)-(18). `AdaptiveFilter` lists the settings."""


class BSMPAPA(AdaptiveFilter):
    """BS-PAPA in which each column keeps its first gains, (24)-(25). `AdaptiveFilter` lists the settings."""

    _memory = True
