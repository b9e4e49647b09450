"""The NumPy definition of each SIMD operation, and each idiom of the kernels, against its compiled code."""

from enum import IntEnum

import numpy as np
import pytest

from echocancel._native import interpreter
from echocancel._native import lanes as simd
from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp
from echocancel._native.lanes import ROWS_AT_ONCE, TILE, WIDTH
from tools.compile.standalone import standalone


def both_ways(function, *arguments):
    """Copies of the arrays after the compiled function has run, and after its source has."""
    compiled, interpreted = ([np.copy(x) for x in arguments] for _ in range(2))
    standalone(function)(*compiled)
    interpreter.call(function, *interpreted)
    return compiled, interpreted


def exact_operations(numbers, reals, complexes, words, shorts, pairs):
    for case in range(len(numbers)):
        z, r, c = simd.load(numbers, case), reals[case], complexes[case]
        x, y = simd.real(z), simd.imag(z)
        simd.prefetch(numbers, case << 30)  # Far outside the array, it must do no harm.
        simd.store(r, 0, simd.if_greater(x, y, x, 2))
        simd.store(r, 1, simd.maximum(x, y))
        simd.store(r, 2, simd.minimum(x, y))
        simd.store(r, 3, simd.maximum(0.5, y))
        simd.store(r, 4, simd.reverse(x))
        simd.store(r, 5, simd.swap_halves(x))
        simd.store(r, 6, simd.even_lanes(x, y))
        simd.store(r, 7, simd.pair_sums(x, y))
        simd.store(r, 8, simd.lanes(simd.largest(x)))
        simd.store(r, 9, simd.first(y))
        simd.store(r, 10, simd.sqrt(x))
        simd.store(r, 11, simd.load(simd.flat(numbers), 3 + case))
        simd.store_short(shorts, WIDTH * case, x)
        simd.store(r, 12, simd.load_short(shorts, WIDTH * case))
        simd.store(r, 13, simd.lanes(simd.count_bits((case - 20) * 0x123_4567_89AB_CDEF)))
        simd.store(c, 0, simd.conj(z))
        simd.store(c, 1, simd.from_parts(y, 1))
        simd.store(c, 2, simd.halves(x, y))
        simd.store(c, 3, simd.even_lanes(z, simd.conj(z)))
        simd.store(c, 4, simd.split_exponent(x))
        simd.store(c, 5, simd.if_greater(x, 0, z, simd.lanes(2j)))
        simd.store_packed(words, case, z)
        simd.store(c, 6, simd.load_packed(words, case))
        simd.store_pairs(pairs, case, clamp(x, -32767, 32767), clamp(y, -32767, 32767))


def test_operations_that_move_or_round_numbers_agree_exactly_even_on_nan_and_infinity():
    rng = np.random.default_rng(0)
    numbers = (rng.standard_normal((40, 2, WIDTH)) * 10 ** rng.uniform(-12, 4, (40, 2, WIDTH))).astype("f")
    numbers[20:].flat[rng.integers(0, 640, 80)] = 0, np.nan, np.inf, -np.inf
    outputs = np.zeros((40, 14, WIDTH), "f"), np.zeros((40, 7, 2, WIDTH), "f")
    integers = np.zeros((40, WIDTH), np.uint32), np.zeros(640, np.int16), np.zeros((40, WIDTH), np.int32)
    compiled, interpreted = both_ways(exact_operations, numbers, *outputs, *integers)
    for theirs, ours in zip(compiled, interpreted, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def arithmetic(numbers, reals, complexes, doubles):
    z, w = simd.load(numbers, 0), simd.load(numbers, 1)
    x = before = simd.power(z)
    x += 1
    simd.store(reals, 0, x * before - np.float64(3) / x)
    simd.store(reals, 1, simd.rough_log(before))
    simd.store(reals, 2, simd.total(x) - x / 7)
    simd.store(complexes, 0, z * w + x)
    simd.store(complexes, 1, (1 - z) / x - 2j * x)
    simd.store(complexes, 2, simd.add_product(simd.add_product(z, z, simd.conj(w)), x, w))
    run = simd.zero_run(doubles, 8) + simd.maximum(simd.load_run(doubles, 3, 8), 0.1)
    simd.store_run(doubles, 12, simd.sqrt(run) * simd.total(run))


def test_arithmetic_agrees_to_the_precision_of_its_lanes():
    rng = np.random.default_rng(0)
    compiled, interpreted = both_ways(
        arithmetic,
        rng.standard_normal((2, 2, WIDTH), "f"),
        np.zeros((3, WIDTH), "f"),
        np.zeros((3, 2, WIDTH), "f"),
        rng.standard_normal((4, 5)),
    )
    for theirs, ours in zip(compiled, interpreted, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-5 if ours.dtype == np.float32 else 1e-14)


def products(byte_weights, inputs, tile, short_weights, pairs, rows):
    simd.dot_tile(byte_weights, inputs, tile)
    for row, sums in enumerate(simd.dot_rows(short_weights, pairs)):
        simd.store(rows, row, sums)


def test_integer_products_agree_exactly():
    rng = np.random.default_rng(0)
    compiled, interpreted = both_ways(
        products,
        rng.integers(-64, 65, (9, TILE, 4), np.int8),
        rng.integers(0, 256, 36, np.uint8),
        np.zeros(TILE, np.int32),
        rng.integers(-3000, 3000, (9, ROWS_AT_ONCE, 2), np.int16),
        rng.integers(-32767, 32768, (9, 2 * WIDTH), np.int16).view(np.int32),
        np.zeros((ROWS_AT_ONCE, WIDTH), np.float32),
    )
    for theirs, ours in zip(compiled, interpreted, strict=True):
        assert ours.any() and ours.tolist() == theirs.tolist()


def test_every_operation_is_compared():
    operations = {name for name, x in vars(simd).items() if getattr(x, "compiled_as", "") == "operation"}
    assert (
        operations
        - {name for each in (exact_operations, arithmetic, products) for name in each.__code__.co_names}
        == set()
    )


class Light(IntEnum):
    RED = 0
    AMBER = 1
    GREEN = 2


NEXT = np.array([[Light.RED, Light.GREEN], [Light.RED, Light.RED], [Light.GREEN, Light.AMBER]])


@inlined
def after(light, due):
    if light == Light.AMBER:
        return Light.RED
    return int(NEXT[light, int(due)]) if light != Light.GREEN or due else Light.GREEN


@kernel
def change(record, light):
    record.size += (light > record.light) + (record.light >= Light.AMBER) - (record.mean > 1)
    record.light = light


def traffic(now, counts, rows):
    record = now[0]
    record.light = Light.GREEN
    for step in range(9):
        change(record, after(record.light, step % 2 == 1))
        counts[record.light, Light.AMBER] += 1
        record.mean += 0.25
        record.flags = record.light in (Light.RED, Light.AMBER)
    change(record, Light.AMBER if record.flags else Light.RED)
    counts[Light.RED, 0] = Light.GREEN
    counts[Light.GREEN][Light.GREEN] = Light.GREEN + 3
    simd.store(rows, Light.AMBER, simd.load(rows, (Light.GREEN, 0)) + 1)


def test_records_and_enum_members_mean_the_same_compiled_and_uncompiled():
    """The fields bear the names of NumPy's own attributes, which must not hide them."""
    now = np.zeros(1, [("light", "i8"), ("size", "i8"), ("mean", "f8"), ("flags", "?")])
    compiled, interpreted = both_ways(traffic, now, np.zeros((3, 3), np.int64), np.ones((3, WIDTH), "f"))
    assert compiled[1].tolist() == [[2, 2, 0], [0, 2, 0], [0, 5, 5]]
    for theirs, ours in zip(compiled, interpreted, strict=True):
        assert ours.tolist() == theirs.tolist()


@pytest.mark.parametrize("index", [-1, 17])
@pytest.mark.parametrize(
    "access", [lambda x, i: x[i + 15 * (i > 0)], simd.load, lambda x, i: simd.load_run(x, i, 16)]
)
def test_the_interpreter_refuses_an_index_that_strays(access, index):
    interpreter.call(access, np.zeros(32, np.float32), 16)
    with pytest.raises(IndexError):
        interpreter.call(access, np.zeros(32, np.float32), index)
