import numpy as np
import pytest

from echocancel._native.lane_math import exp, log, phasor, tanh
from echocancel._native.lanes import (
    conj,
    load,
    load_packed,
    load_run,
    load_short,
    pack,
    store,
    store_packed,
    store_short,
    unpack_complex,
)
from tools.compile.standalone import standalone


@standalone
def functions(x, results, turns):
    for block in range(len(x)):
        value = load(x, block)
        store(results, (0, block), exp(12 * value))
        store(results, (1, block), log(value * value * 1e3 + 1e-20))
        store(results, (2, block), tanh(100 * value * value * value))
        store(turns, block, (2 - 1j) * conj(phasor(value * (np.pi / 2))) / 2 - value)


@pytest.mark.parametrize("index", [-1, 17])
@pytest.mark.parametrize(
    "access", [lambda x, i: x[i + 15 * (i > 0)], lambda x, i: load(x, i), lambda x, i: load_run(x, i, 16)]
)
def test_the_checked_build_names_a_kernel_that_strays(access, index):
    run = standalone(access)
    run(np.zeros(32, np.float32), 16)
    with pytest.raises(IndexError, match="test_lanes"):
        run(np.zeros(32, np.float32), index)


def test_lane_arithmetic_and_functions_match_numpy():
    x = np.linspace(-1, 1, 800)
    results, turns = np.zeros((3, 50, 16), np.float32), pack(0j * x)
    functions(pack(x), results, turns)
    assert results[0].ravel() == pytest.approx(np.exp(12 * x), rel=1e-4)
    assert results[1].ravel() == pytest.approx(np.log(x * x * 1e3), abs=3e-5)
    assert results[2].ravel() == pytest.approx(np.tanh(100 * x**3), abs=1e-5)
    assert unpack_complex(turns) == pytest.approx((1 - 0.5j) * np.exp(-0.5j * np.pi * x) - x, abs=1e-4)


@standalone
def through_half_size(z, words, x, shorts):
    for block in range(len(z)):
        store_packed(words, block, load(z, block))
        store(z, block, load_packed(words, block))
        store_short(shorts, 16 * block, load(x, block))
        store(x, block, load_short(shorts, 16 * block))


def test_half_size_numbers_keep_their_stated_precision():
    values = np.geomspace(2e-8, 60, 160) * (-1) ** np.arange(160)
    z, x = pack(values * (1 - 3j)), pack(values)
    through_half_size(z, np.zeros((10, 16), np.uint32), x, np.zeros(160, np.int16))
    assert unpack_complex(z) == pytest.approx(values * (1 - 3j), rel=2**-7)
    assert x.ravel() == pytest.approx(values, rel=2**-10)
