"""Elementary functions of SIMD vectors, by short series, since the library calls no libm."""

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    first,
    flat,
    from_parts,
    imag,
    lanes,
    largest,
    load,
    maximum,
    minimum,
    pair_sums,
    real,
    split_exponent,
    store,
)


@inlined
def log(x: Lanes) -> Lanes:
    """The natural logarithm of a positive number, to within 2e-5."""
    parts = split_exponent(x)
    z = (real(parts) - 1) / (real(parts) + 1)
    w = z * z
    return 0.69314718 * imag(parts) + z * (2 + w * (2 / 3 + w * (2 / 5 + w * (2 / 7))))


@inlined
def exp(x: Lanes) -> Lanes:
    """e**x, held to -30 < x < 30, as the 32nd power of a series. Within 1e-4 for |x| < 12."""
    z = maximum(minimum(x, 30), -30) * (1 / 32)
    y = 1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720))))))
    for _ in range(5):
        y = y * y
    return y


@inlined
def scalar_log(x: float) -> float:
    return first(log(lanes(x)))


@inlined
def sigmoid(x: Lanes) -> Lanes:
    return 1 / (1 + exp(0 - x))


@inlined
def tanh(x: Lanes) -> Lanes:
    """Lambert's continued fraction, cut off after nine terms. Within 1e-5."""
    z = clamp(x, -6.25, 6.25)
    w = z * z
    above = 34459425 + w * (4729725 + w * (135135 + w * (990 + w)))
    return z * above / (34459425 + w * (16216200 + w * (945945 + w * (13860 + w * 45))))


@inlined
def phasor(angle: Lanes) -> Lanes:
    """e**(i angle), to within 1e-4 for |angle| <= pi / 2."""
    z = angle * 0.5
    w = z * z
    cosine = 1 - w * (1 / 2 - w * (1 / 24 - w * (1 / 720)))
    sine = z * (1 - w * (1 / 6 - w * (1 / 120)))
    return from_parts(cosine, sine) * from_parts(cosine, sine)


@inlined
def smooth(average: Lanes, value: Lanes, rate: Lanes | float) -> Lanes:
    """Move a running average towards `value` by the fraction `rate`."""
    return average + (value - average) * rate


@inlined
def clamp(x: Lanes, low: Lanes | float, high: Lanes | float) -> Lanes:
    return minimum(maximum(x, low), high)


@inlined
def row_totals(rows: np.ndarray) -> Lanes:
    """The total of each of 16 rows, in the lane of its number. It spoils the rows."""
    for count in 8, 4, 2, 1:
        for row in range(count):
            store(rows, row, pair_sums(load(rows, 2 * row), load(rows, 2 * row + 1)))
    return load(rows, 0)


@inlined
def fill(array: np.ndarray, value: float) -> None:
    cells = flat(array)
    for index in range(len(cells)):
        cells[index] = value


@inlined
def peak_of(values: np.ndarray, start: int, stop: int) -> int:
    """Where the greatest of values[start:stop] is. The range is not empty."""
    most, at = lanes(values[start]), start
    while at + WIDTH <= stop:
        most, at = maximum(load(values, at), most), at + WIDTH
    peak = largest(most)
    for index in range(at, stop):
        peak = max(peak, values[index])
    at = start
    while at + WIDTH < stop and largest(load(values, at)) < peak:
        at += WIDTH
    while at + 1 < stop and values[at] < peak:
        at += 1
    return at
