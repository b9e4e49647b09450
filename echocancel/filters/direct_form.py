"""The direct form, for small groups: every tap takes every step, in about 2ML multiplications a sample."""

import numpy as np

from echocancel._native.decorators import kernel
from echocancel.filters.projection import Projection, grouping, slot_of
from echocancel.filters.regressor import newest


@kernel
def predict(state: Projection) -> float:
    """x(n) . h(n-1) of (2)."""
    weights, samples, head = state.weights, state.regressor.samples, newest(state.regressor)
    estimate = weights.dtype.type(0)
    for tap in range(len(weights)):
        estimate += weights[tap] * samples[head + tap]
    return estimate


@kernel
def apply_steps(state: Projection, columns: np.ndarray, memory: bool) -> None:
    """h += P eps, and the groups' new energies. `columns` is (M, L), and holds P' when there is memory."""
    weights, samples, head = state.weights, state.regressor.samples, newest(state.regressor)
    order, length = columns.shape
    new, (groups, size) = slot_of(state, 0), grouping(state)
    if memory:
        for tap in range(length):
            columns[new, tap] = samples[head + tap]
    else:  # (18) as G (X eps), which needs the gains once, not once for each column as (19) does
        for tap in range(length):
            columns[new, tap] = 0
        for j in range(order):
            step = weights.dtype.type(state.steps[slot_of(state, j)])
            for tap in range(length):
                columns[new, tap] += step * samples[head + j + tap]
    _scale_by_gains(columns, state.gains, new, groups, size)  # with memory, (24)
    for j in range(order if memory else 1):
        slot = slot_of(state, j)
        step = weights.dtype.type(state.steps[slot] if memory else 1.0)
        for tap in range(length):
            weights[tap] += step * columns[slot, tap]  # (25)
    _measure(weights, state.energies, groups, size)


@kernel
def _scale_by_gains(columns: np.ndarray, gains: np.ndarray, slot: int, groups: int, size: int) -> None:
    for p in range(size):  # groups are the inner loop, being the longer one
        for k in range(groups):
            columns[slot, k * size + p] *= gains[slot, k]


@kernel
def _measure(weights: np.ndarray, energies: np.ndarray, groups: int, size: int) -> None:
    for k in range(groups):
        energies[k] = 0.0
    for p in range(size):
        for k in range(groups):
            energies[k] += np.float64(weights[k * size + p]) ** 2
