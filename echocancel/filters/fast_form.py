"""The exact fast form, for large groups: about 2L + M^2 N multiplications a sample instead of ML.

The weights are held as h_k = a_k + sum over j of B_k(j) x_k(j). A step only adds to B, and a column
is added to the taps a once, as it leaves X. docs/paper.md derives it.
"""

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import load_run, store_run, total, zero_run
from echocancel.filters.projection import Projection, grouping, slot_of
from echocancel.filters.regressor import newest
from echocancel.filters.runs import NARROW, WIDE


@inlined
def predict(state: Projection) -> float:
    """x(n) . h(n-1) of (2). Call it once after each `advance`."""
    if len(state.errors) == NARROW and grouping(state)[1] % NARROW == 0 and state.weights.itemsize == 8:
        _sweep_in_step(state)
    else:
        _sweep_taps(state)
    pending, outputs, products = state.pending, state.outputs, state.regressor.products
    order, stride = pending.shape
    new, estimate = state.slot[0], zero_run(outputs, WIDE)
    for k in range(0, stride, WIDE):
        store_run(pending, new * stride + k, zero_run(pending, WIDE))
        output = load_run(outputs, new * stride + k, WIDE)
        for j in range(order):
            output += load_run(pending, j * stride + k, WIDE) * load_run(
                products, state.places[new, j] + k, WIDE
            )
        store_run(outputs, new * stride + k, output)
        estimate += output
    return total(estimate)


@inlined
def _sweep_taps(state: Projection) -> None:
    """The one pass over the taps: add the column that left, and take each group's a_k . x_k(0)."""
    weights, samples, (groups, size) = state.weights, state.regressor.samples, grouping(state)
    head, slot = newest(state.regressor), slot_of(state, 0)
    left = head + len(state.errors)
    for k in range(0, len(state.energies), WIDE):
        store_run(state.outputs, state.slot[0] * len(state.energies) + k, zero_run(state.outputs, WIDE))
    for p in range(0, size - size % WIDE, WIDE):
        for k in range(groups):
            tap = k * size + p
            many = load_run(samples, left + tap, WIDE) * state.pending[slot, k] + load_run(weights, tap, WIDE)
            store_run(weights, tap, many)
            state.outputs[slot, k] += total(many * load_run(samples, head + tap, WIDE))
    for p in range(size - size % WIDE, size - size % NARROW, NARROW):
        for k in range(groups):
            tap = k * size + p
            few = load_run(samples, left + tap, NARROW) * state.pending[slot, k] + load_run(
                weights, tap, NARROW
            )
            store_run(weights, tap, few)
            state.outputs[slot, k] += total(few * load_run(samples, head + tap, NARROW))
    for p in range(size - size % NARROW, size):
        for k in range(groups):
            tap = k * size + p
            weights[tap] += state.pending[slot, k] * samples[left + tap]
            state.outputs[slot, k] += weights[tap] * samples[head + tap]


@inlined
def _sweep_in_step(state: Projection) -> None:
    """`_sweep_taps` where M samples fill a vector: the column that left is then x(n), one vector on.

    That halves the loads of samples, which straddle cache lines in float64 and set the pace.
    """
    weights, samples, (groups, size) = state.weights, state.regressor.samples, grouping(state)
    head, slot = newest(state.regressor), slot_of(state, 0)
    left = load_run(samples, head, NARROW)
    for k in range(groups):
        output, amount = zero_run(weights, NARROW), state.pending[slot, k]
        for part in range(size // NARROW):
            tap = k * size + part * NARROW
            current, left = left, load_run(samples, head + tap + NARROW, NARROW)
            few = left * amount + load_run(weights, tap, NARROW)
            store_run(weights, tap, few)
            output += few * current
        state.outputs[slot, k] = total(output)


@inlined
def apply_steps(state: Projection, memory: bool) -> None:
    """h += P eps, (18) or (25): follow the groups' energies and outputs, and leave the taps for later."""
    order, stride = state.amounts.shape
    if order == NARROW and stride == WIDE:  # as in `solve_steps`: with constant sizes, the loops unroll
        _apply_steps(state, memory, NARROW, WIDE)
    else:
        _apply_steps(state, memory, order, stride)


@inlined
def _apply_steps(state: Projection, memory: bool, order: int, stride: int) -> None:
    amounts, outputs, products = state.amounts, state.outputs, state.regressor.products
    for k in range(0, stride, WIDE):
        for j in range(order):
            amount = (
                load_run(state.gains, (j if memory else state.slot[0]) * stride + k, WIDE) * state.steps[j]
            )
            store_run(amounts, j * stride + k, amount)
            store_run(state.pending, j * stride + k, load_run(state.pending, j * stride + k, WIDE) + amount)
        energies = load_run(state.energies, k, WIDE)
        for i in range(0, order, 2):  # two rows at a time, which share each load of the amounts
            other = min(i + 1, order - 1)
            first = first_before = load_run(outputs, i * stride + k, WIDE)
            second = second_before = load_run(outputs, other * stride + k, WIDE)
            for j in range(order):
                amount = load_run(amounts, j * stride + k, WIDE)
                first += amount * load_run(products, state.places[i, j] + k, WIDE)
                second += amount * load_run(products, state.places[other, j] + k, WIDE)
            store_run(outputs, i * stride + k, first)
            store_run(outputs, other * stride + k, second)
            energies += load_run(amounts, i * stride + k, WIDE) * (first_before + first)
            if other > i:
                energies += load_run(amounts, other * stride + k, WIDE) * (second_before + second)
        store_run(state.energies, k, energies)


@kernel
def settle(state: Projection) -> None:
    """Add the pending steps to the taps, so that `weights` is h, and measure the energies afresh."""
    weights, samples, pending = state.weights, state.regressor.samples, state.pending
    (groups, size), order, head = grouping(state), len(pending), newest(state.regressor)
    for k in range(groups):
        for j in range(order):
            slot = slot_of(state, j)
            amount, pending[slot, k] = pending[slot, k], 0.0
            end = (k + 1) * size
            for tap in range(k * size, end - size % NARROW, NARROW):
                store_run(
                    weights,
                    tap,
                    load_run(samples, head + j + tap, NARROW) * amount + load_run(weights, tap, NARROW),
                )
            for tap in range(end - size % NARROW, end):
                weights[tap] += amount * samples[head + j + tap]
        energy = 0.0
        for p in range(size):
            energy += np.float64(weights[k * size + p]) ** 2
        state.energies[k] = energy


def full_weights(state: Projection) -> np.ndarray:
    """A copy of h. Unlike `settle` it leaves the state alone, so that looking changes no later bit."""
    weights, size = state.weights.astype(np.float64), len(state.regressor.sums) - 1
    head = newest(state.regressor)
    for j, amounts in enumerate(np.roll(state.pending, -state.slot[0], axis=0)):
        column = state.regressor.samples[head + j : head + j + len(weights)]
        weights += np.repeat(amounts[: len(weights) // size], size) * column
    return weights.astype(state.weights.dtype)
