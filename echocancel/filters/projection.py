"""What every filter of the family shares: its state, the gains, and the M-by-M system for the steps.

Equation numbers are those of J. Liu and S. L. Grant, "Proportionate affine projection algorithms for
block-sparse system identification". This part costs about 2MN + M^3/2 multiplications a sample with
memory, and M^2 N/2 + M^3/2 without.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import flat, largest, load_run, maximum, sqrt, store_run, total, zero_run
from echocancel.filters.regressor import Regressor, new_regressor, newest, products_of, push, wrapped
from echocancel.filters.runs import NARROW, WIDE, padded

# Of R's diagonal. A smaller delta is lost in R's rounding, and a tone or a constant would make R singular.
_LEAST_REGULARIZATION = 1e-12


class Projection(NamedTuple):
    """A filter's state. Arrays of M rows are rings, read through `slot_of`. Rows are whole vectors."""

    regressor: Regressor
    weights: np.ndarray  # (L,) h, less the steps in `pending`
    emphasis: np.ndarray  # (N,) a factor on each gamma: 1 for the paper's filters, and 0 in the padding
    energies: np.ndarray  # (N,) |h_k|^2
    gains: np.ndarray  # (M, N) g_k as it was when each column arrived
    pending: np.ndarray  # (M, N) B_k(j): how much of x_k(j) is yet to be added to `weights`
    outputs: np.ndarray  # (M, N) s_k(j) = h_k . x_k(j)
    amounts: np.ndarray  # (M, N) w_k(j) = eps_j g_k(j)
    places: np.ndarray  # (M, M) where each pair of columns' C_k are in the products
    matrix: np.ndarray  # (M, M) R = X^T P, a column to a row, and a ring along both axes
    errors: np.ndarray  # (M,) e(n), a ring
    system: np.ndarray  # (M + 1, M) room to solve in: the columns of R + delta I, and then mu e
    diagonal: np.ndarray  # (M, M) the identity
    off_diagonal: np.ndarray  # (M, M) 1 less that
    steps: np.ndarray  # (M,) eps = mu (R + delta I)^-1 e, in the ring's order
    slot: np.ndarray  # (1,) the rings' row for the newest column


def new_projection(length: int, order: int, group_size: int, rows: int, dtype: DTypeLike) -> Projection:
    """Samples and weights are of `dtype`. The rest is float64, since R can be nearly singular."""
    groups = padded(length // group_size, WIDE)
    masks = np.zeros((2, order, padded(order, NARROW)))
    masks[0] = np.eye(*masks.shape[1:])
    masks[1] = 1 - masks[0]
    return Projection(
        regressor=new_regressor(length, order, group_size, rows, dtype),
        weights=np.zeros(length, dtype),
        emphasis=(np.arange(groups) < length // group_size).astype(np.float64),
        energies=np.zeros(groups),
        gains=np.zeros((order, groups)),
        pending=np.zeros((order, groups)),
        outputs=np.zeros((order, groups)),
        amounts=np.zeros((order, groups)),
        places=np.zeros((order, order), np.int64),
        matrix=np.zeros((order, padded(order, NARROW))),
        errors=np.zeros(order),
        system=np.zeros((order + 1, padded(order, NARROW))),
        diagonal=masks[0],
        off_diagonal=masks[1],
        steps=np.zeros(order),
        slot=np.zeros(1, np.int64),
    )


def replace_weights(state: Projection, old: np.ndarray, new: np.ndarray) -> None:
    """Put `new` in the place of h, which is `old`, and bring all that is derived from h into line."""
    (groups, size), head = grouping(state), newest(state.regressor)
    taps = new.astype(np.float64)
    state.weights[:], state.pending[:] = new, 0
    state.energies[:groups] = np.square(taps).reshape(groups, size).sum(axis=1)
    for j in range(len(state.errors)):
        slot, column = (
            (state.slot[0] + j) % len(state.errors),
            state.regressor.samples[head + j :][: len(new)],
        )
        state.outputs[slot, :groups] = (taps * column).reshape(groups, size).sum(axis=1)
        state.errors[slot] += (old - taps) @ column


@inlined
def grouping(state: Projection) -> tuple[int, int]:
    """N and P."""
    size = len(state.regressor.sums) - 1
    return len(state.weights) // size, size


@inlined
def slot_of(state: Projection, column: int) -> int:
    """The rings' row for the column x(n - column)."""
    return wrapped(state.slot[0] + column, len(state.errors))


@inlined
def advance(state: Projection, sample: float) -> None:
    """Take in x(n). The oldest column's row goes to the newest: the shift of (24), with nothing moved."""
    push(state.regressor, sample)
    state.slot[0] = (state.slot[0] or len(state.errors)) - 1


@inlined
def note_places(state: Projection) -> None:
    """Give the newest column its entries in `places`."""
    new, start = state.slot[0], products_of(state.regressor, 0)
    places, order, stride = state.places, len(state.errors), len(state.energies)
    for lag in range(order):
        old = wrapped(new + lag, order)
        places[new, old] = places[old, new] = start + lag * stride


@inlined
def update_gains(state: Projection, rho: float, q: float) -> None:
    """Compute the newest column's gains from the groups' energies."""
    gains, energies, stride = state.gains, state.energies, len(state.energies)
    new, most, gammas = slot_of(state, 0) * stride, zero_run(gains, WIDE), zero_run(gains, WIDE)
    for k in range(0, stride, WIDE):
        norms = sqrt(maximum(load_run(energies, k, WIDE), 0.0))  # rounding can take an energy just below zero
        store_run(gains, new + k, norms)
        most = maximum(most, norms)
    floor = rho * max(q, largest(most))
    for k in range(0, stride, WIDE):
        gamma = maximum(load_run(gains, new + k, WIDE), floor) * load_run(state.emphasis, k, WIDE)  # (16)
        store_run(gains, new + k, gamma)
        gammas += gamma
    scale = grouping(state)[0] / total(gammas)
    for k in range(0, stride, WIDE):
        store_run(gains, new + k, load_run(gains, new + k, WIDE) * scale)  # (15)


@inlined
def _weighted(state: Projection, slot: int, start: int) -> float:
    """An entry of R: the sum over the groups of one column's gains times the products from `start`."""
    stride, entry = len(state.energies), zero_run(state.gains, WIDE)
    for k in range(0, stride, WIDE):
        entry += load_run(state.gains, slot * stride + k, WIDE) * load_run(
            state.regressor.products, start + k, WIDE
        )
    return total(entry)


@inlined
def newest_energy(state: Projection) -> float:
    """x(n)^T G x(n), once the newest column has its gains."""
    return _weighted(state, slot_of(state, 0), products_of(state.regressor, 0))


@inlined
def extend_matrix(state: Projection, column: int, alike: int) -> None:
    """R = X^T P' of (25). Old columns keep their gains, so x(n - column) adds only one row and one column.

    The `alike` newest columns have the same gains, so their entries are symmetric.
    """
    new, first = slot_of(state, column), products_of(state.regressor, column)
    for older in range(column, len(state.errors)):
        old = slot_of(state, older)
        start = first + (older - column) * len(state.energies)
        down = _weighted(state, new, start)
        across = down if older < alike else _weighted(state, old, start)
        state.matrix[new, old], state.matrix[old, new] = down, across


@inlined
def rebuild_matrix(state: Projection) -> None:
    """R = X^T G X of (18), one multiplication a group for each entry. P of (19) is never formed."""
    new = state.slot[0]
    for i in range(len(state.errors)):
        for j in range(i + 1):
            state.matrix[i, j] = state.matrix[j, i] = _weighted(state, new, state.places[i, j])


@inlined
def solve_steps(state: Projection, error: float, step_size: float, regularization: float) -> None:
    """Find eps from the newest error, and leave in `errors` what they will be once it is applied."""
    system, steps, errors = state.system, state.steps, state.errors
    errors[slot_of(state, 0)] = error
    for i in range(len(errors)):
        regularization = max(regularization, _LEAST_REGULARIZATION * state.matrix[i, i])
        system[len(errors), i] = step_size * errors[i]
    for i in range(0, state.matrix.size, NARROW):
        store_run(
            system,
            i,
            load_run(state.diagonal, i, NARROW) * regularization + load_run(state.matrix, i, NARROW),
        )
    if len(steps) == NARROW:  # columns of exactly one vector: with constant sizes, the loops unroll
        _diagonalise(system, state.off_diagonal, NARROW, NARROW)
    else:
        _diagonalise(system, state.off_diagonal, len(steps), system.shape[1])
    for i in range(len(errors)):
        steps[i] = system[len(errors), i] / system[i, i]
        errors[i] = (1 - step_size) * errors[i] + regularization * steps[i]  # e - R eps, for the next (3)


@inlined
def _diagonalise(system: np.ndarray, off_diagonal: np.ndarray, order: int, stride: int) -> None:
    """Gauss-Jordan elimination, a whole column at a time, so that no back-substitution follows.

    It pivots, because with memory R is neither symmetric nor definite.
    """
    cells = flat(system)
    for column in range(order):
        top = column * stride
        for row in range(column + 1, order):
            if abs(cells[top + row]) > 2 * abs(cells[top + column]):  # else as good
                _swap_equations(system, row, column)
        inverse = -1 / cells[top + column]
        for part in range(0, stride, NARROW):
            others = load_run(system, top + part, NARROW) * load_run(off_diagonal, top + part, NARROW)
            for later in range(column + 1, order + 1):
                factor, at = inverse * cells[later * stride + column], later * stride + part
                store_run(system, at, others * factor + load_run(system, at, NARROW))


@kernel
def _swap_equations(system: np.ndarray, first: int, second: int) -> None:
    for j in range(len(system)):
        system[j, first], system[j, second] = system[j, second], system[j, first]
