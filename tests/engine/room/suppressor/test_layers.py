import numpy as np
import pytest

from echocancel.engine.room.suppressor.layers import ZONED_REACH, ZONES, apply_zoned, put_inputs, read_zoned
from tools.compile.standalone import standalone


@standalone
def apply(layer, inputs, pairs, out):
    put_inputs(pairs, inputs)
    apply_zoned(layer, pairs, out, False)


@pytest.mark.parametrize("extreme", [False, True], ids=["usual inputs", "the largest sums"])
def test_a_zoned_layer_in_integers_gives_the_product_in_floats(extreme):
    rng = np.random.default_rng(0)
    matrix, biases = (
        rng.standard_normal((ZONES, 128), np.float32),
        rng.standard_normal((ZONES, 1), np.float32),
    )
    matrix[1], matrix[2, 1:] = 0, 0
    inputs = np.float32(ZONED_REACH * np.sign(matrix.T) if extreme else rng.uniform(-4, 4, (128, ZONES)))
    layer, out = read_zoned({"a_matrix": matrix, "a_biases": biases}, "a"), np.zeros(ZONES**2, np.float32)
    apply(layer, inputs.ravel(), np.zeros((64, ZONES), np.int32), out)
    expected = (matrix @ inputs + biases).ravel()
    assert out == pytest.approx(expected, abs=3e-3 * float(expected.std()))
