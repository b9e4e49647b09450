import numpy as np
import pytest
from scipy.special import expit

from echocancel.engine.room.suppressor.band_features import BAND_FEATURES, FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.network import UNITS, WEIGHTS_FILE, infer, new_network
from tools.compile.standalone import standalone


@standalone
def step(network, features):
    infer(network, features)


def plain_network(steps):
    """The same network in NumPy, straight from the weights file."""
    file = dict(np.load(WEIGHTS_FILE))

    def layer(name, *inputs):
        return (
            file[f"{name}_weights"] @ np.concatenate(inputs) * file[f"{name}_scales"] + file[f"{name}_biases"]
        )

    def lstm(name, x, h, c):
        i, f, g, o = np.split(layer(name, x, h), 4)
        c = expit(f) * c + expit(i) * np.tanh(g)
        return expit(o) * np.tanh(c), c

    h1 = c1 = h2 = c2 = np.zeros(UNITS)
    for features in steps.astype(float):
        h1, c1 = lstm("first", np.tanh(layer("entry", features)), h1, c1)
        h2, c2 = lstm("second", h1, h2, c2)
        *context, voice = layer("exit", h1, h2)
        planes = np.r_[features[: BAND_FEATURES * BANDS], context, np.ones(BANDS)].reshape(-1, BANDS)
        gains = context[:BANDS] + file["local"][:, -1] @ np.maximum(file["local"][:, :-1] @ planes, 0)
        yield np.r_[gains, voice]


def test_compiled_network_equals_a_plain_numpy_one():
    steps = np.random.default_rng(0).normal(0, 0.5, (40, FEATURES)).astype(np.float32)
    network = new_network()
    for features, expected in zip(steps, plain_network(steps), strict=True):
        step(network, features)
        assert network.logits[: BANDS + 1] == pytest.approx(expected, abs=0.02)
    assert np.ptp(expected) > 1


def test_weights_are_under_a_megabyte():
    assert WEIGHTS_FILE.stat().st_size < 1_000_000
