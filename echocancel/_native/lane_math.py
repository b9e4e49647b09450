"""Elementary functions of lanes, by short series, since the library calls no libm."""

from echocancel._native.decorators import inlined
from echocancel._native.lanes import (
    Lanes,
    first,
    from_parts,
    imag,
    lanes,
    maximum,
    minimum,
    real,
    split_exponent,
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
def scalar_phasor(angle: float) -> complex:
    """e**(i angle), to within 4e-4 for |angle| <= 2 pi."""
    quarter = phasor(lanes(angle / 4))
    whole = (quarter * quarter) * (quarter * quarter)
    return complex(first(real(whole)), first(imag(whole)))


@inlined
def sigmoid(x: Lanes) -> Lanes:
    return 1 / (1 + exp(0 - x))


@inlined
def tanh(x: Lanes) -> Lanes:
    return 2 * sigmoid(2 * x) - 1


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
def new_sum(zero: complex) -> tuple[Lanes, ...]:
    """Start a long sum. It is kept in four parts that take turns, so no addition waits for the last."""
    return lanes(zero), lanes(zero), lanes(zero), lanes(zero)


@inlined
def plus(parts: tuple[Lanes, ...], term: Lanes) -> tuple[Lanes, ...]:
    return parts[1], parts[2], parts[3], parts[0] + term


@inlined
def sum_of(parts: tuple[Lanes, ...]) -> Lanes:
    return (parts[0] + parts[1]) + (parts[2] + parts[3])
