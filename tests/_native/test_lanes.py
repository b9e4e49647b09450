import numpy as np
import pytest

from echocancel._native.lane_math import exp, log, phasor, tanh
from echocancel._native.lanes import conj, load, load_run, pack, store, unpack_complex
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
