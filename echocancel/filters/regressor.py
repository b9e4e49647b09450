"""The input matrix X(n) and the products of its columns, group by group, in 2M multiplications a sample.

With x_k(j) for group k of the column x(n-j), the products are C_k(i,j) = x_k(i) . x_k(j). Each is the
sum of x(t) x(t-|i-j|) over P samples, so only group 0 is ever computed: the others are its past values.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from echocancel._native.decorators import inlined
from echocancel._native.lanes import flat, load_run, store_run
from echocancel.filters.runs import NARROW, WIDE, padded

# The places in `Regressor.cursor`.
_HEAD, _PHASE, _ROW = range(3)


class Regressor(NamedTuple):
    """The far end's recent past. All zeros is a silent one."""

    samples: np.ndarray  # (2 (L + M),) newest first from `newest`; stored twice, so that no read wraps
    sums: np.ndarray  # (P + 1, M padded) the parts of the sliding sums: see `_slide`
    products: np.ndarray  # (rows + 1, M, N padded): a ring for `products_of`; row 0 is spare
    cursor: np.ndarray


def regressor_rows(length: int, group_size: int, columns: int) -> int:
    """How many samples' products must be kept to look back over `columns` columns, and by one group."""
    return max(group_size + 1 if group_size < length else 1, columns)


def new_regressor(length: int, order: int, group_size: int, rows: int, dtype: DTypeLike) -> Regressor:
    return Regressor(
        samples=np.zeros(2 * (length + order), dtype),
        sums=np.zeros((group_size + 1, padded(order, NARROW))),
        products=np.zeros((rows + 1, order, padded(length // group_size, WIDE))),
        cursor=np.zeros(3, np.int64),
    )


@inlined
def wrapped(index: int, size: int) -> int:
    """`index` modulo `size`, for an index below twice the size."""
    return index - size if index >= size else index


@inlined
def newest(regressor: Regressor) -> int:
    """Where x(n) is in `samples`; x(n-l) is l places on."""
    return regressor.cursor[_HEAD]


@inlined
def make_way(regressor: Regressor) -> int:
    """Put a zero where x(n+1) will go, and return its place in `samples`. x(n-L-M+1) is lost."""
    place = (regressor.cursor[_HEAD] or len(regressor.samples) // 2) - 1
    regressor.samples[place] = 0.0
    return place


@inlined
def products_of(regressor: Regressor, column: int) -> int:
    """The flat index in `products` of a column's products: with itself by group, then with older ones."""
    rows, order, groups = regressor.products.shape
    return (1 + wrapped(regressor.cursor[_ROW] + column, rows - 1)) * order * groups


@inlined
def push(regressor: Regressor, sample: float) -> None:
    """Move on from X(n-1) to X(n)."""
    samples, sums, products, cursor = regressor.samples, regressor.sums, regressor.products, regressor.cursor
    span = len(samples) // 2
    head = (cursor[_HEAD] or span) - 1
    samples[head] = samples[head + span] = sample
    cursor[_HEAD], cursor[_ROW] = head, (cursor[_ROW] or len(products) - 1) - 1

    # Group k is now what group k-1 was P samples ago. The spare row keeps the first read in bounds.
    back = min(len(sums) - 1, len(products) - 2)  # P, unless there is one group and nothing to pass on
    now, earlier = products_of(regressor, 0), products_of(regressor, back)
    for i in range(0, products.shape[1] * products.shape[2], WIDE):
        store_run(products, now + i, load_run(products, earlier + i - 1, WIDE))
    _slide(regressor)


@inlined
def _slide(regressor: Regressor) -> None:
    """Compute group 0's products, as this block's terms so far plus the last block's final terms.

    Nothing is ever subtracted, so a loud passage leaves no rounding error behind it. In `sums`, row 0
    is this block's running sum, rows up to the phase are its terms, and later rows are the last
    block's sums from each term to its end.
    """
    samples, sums, products, cursor = regressor.samples, regressor.sums, regressor.products, regressor.cursor
    head, phase, size, stride = cursor[_HEAD], cursor[_PHASE] + 1, len(sums) - 1, sums.shape[1]
    terms, running, rests = sums[phase], sums[0], sums[min(phase + 1, size)]
    cells, first, groups = flat(products), products_of(regressor, 0), products.shape[2]
    x = np.float64(samples[head])
    for lag in range(products.shape[1]):
        terms[lag] = term = x * samples[head + lag]
        running[lag] = summed = term + (running[lag] if phase > 1 else 0.0)
        cells[first + lag * groups] = summed + (rests[lag] if phase < size else 0.0)
    if phase == size:
        for i in range(size * stride - NARROW, 2 * stride - 1, -NARROW):
            store_run(sums, i, load_run(sums, i, NARROW) + load_run(sums, i + stride, NARROW))
    cursor[_PHASE] = wrapped(phase, size)
