"""BS-MPAPA that takes one step for several samples, as in the partial-rank algorithm (Kratzer and Morgan).

Every sample still becomes a column of X and is projected on, but the M-by-M system is solved once for each
block. With blocks of M/2 samples it costs about 3L multiplications a sample, and a quarter of the rest. The
groups must be whole runs of WIDE taps.
"""

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import load_run, store_run, total, zero_run
from echocancel.filters.projection import (
    Projection,
    extend_matrix,
    grouping,
    new_projection,
    slot_of,
    update_gains,
)
from echocancel.filters.regressor import newest, regressor_rows
from echocancel.filters.runs import NARROW, WIDE


def new_state(length: int, order: int, group_size: int) -> Projection:
    """The amounts are float32, like the weights, since they only serve to update those."""
    state = new_projection(length, order, group_size, regressor_rows(length, group_size, order), np.float32)
    return state._replace(amounts=state.amounts.astype(np.float32))


@inlined
def take_columns(state: Projection, count: int, rho: float, q: float) -> None:
    """Give the `count` newest columns their gains, and their entries in R."""
    gains, stride = state.gains, len(state.energies)
    update_gains(state, rho, q)
    for column in range(1, count):
        for k in range(0, stride, WIDE):
            store_run(
                gains, slot_of(state, column) * stride + k, load_run(gains, state.slot[0] * stride + k, WIDE)
            )
    for column in range(count):
        extend_matrix(state, column, count)


@kernel
def apply_steps(state: Projection) -> None:
    """h += P eps of (25), and the groups' new energies. The order must be NARROW."""
    weights, samples, (groups, size) = state.weights, state.regressor.samples, grouping(state)
    amounts, head = state.amounts, newest(state.regressor)
    for j in range(NARROW):
        gains, step = state.gains[slot_of(state, j)], state.steps[slot_of(state, j)]
        for k in range(len(gains)):
            amounts[j, k] = step * gains[k]
    for k in range(groups):
        energy = zero_run(weights, WIDE)
        for tap in range(k * size, (k + 1) * size, WIDE):
            many = load_run(weights, tap, WIDE)
            for j in range(NARROW):
                many += load_run(samples, head + j + tap, WIDE) * amounts[j, k]
            store_run(weights, tap, many)
            energy += many * many
        state.energies[k] = total(energy)


@kernel
def restart(state: Projection, weights: np.ndarray) -> None:
    """Carry on from other weights. The old columns lose their gains, so that they take no more steps."""
    for tap in range(len(weights)):
        state.weights[tap] = weights[tap]
    for j in range(len(state.errors)):
        state.errors[j] = state.steps[j] = 0.0
        for i in range(len(state.errors)):
            state.matrix[i, j] = 0.0
        for k in range(len(state.energies)):
            state.gains[j, k] = 0.0
    apply_steps(state)
