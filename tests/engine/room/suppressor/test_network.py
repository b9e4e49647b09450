import numpy as np
import pytest
from scipy.special import expit

from echocancel._native.lanes import PAIR_LIMIT
from echocancel.engine.room.suppressor.bands import BANDS, ROWS, new_bands, pool
from echocancel.engine.room.suppressor.features import BAND_FEATURES, FEATURES
from echocancel.engine.room.suppressor.layers import FEATURE_LEVELS, weights_file
from echocancel.engine.room.suppressor.network import (
    SPEECH,
    infer,
    new_network,
)
from tools.compile.standalone import standalone

NAMES = "echo", "detector"


@standalone
def step(network, features):
    infer(network, features)


def plain_network(name, steps):
    """The same network in NumPy, straight from the weights file."""
    file = dict(np.load(weights_file(name)))

    def layer(name, *inputs):
        return (
            file[f"{name}_weights"] @ np.concatenate(inputs) * file[f"{name}_scales"] + file[f"{name}_biases"]
        )

    def lstm(name, x, h, c):
        i, f, g, o = np.split(layer(name, x, h), 4)
        c = expit(f) * c + expit(i) * np.tanh(g)
        return expit(o) * np.tanh(c), c

    h1 = c1 = h2 = c2 = np.zeros(len(file["entry_biases"]))
    for features in steps.astype(float):
        h1, c1 = lstm("first", np.tanh(layer("entry", features)), h1, c1)
        h2, c2 = lstm("second", h1, h2, c2)
        *context, voice = layer("exit", h1, h2)
        planes = np.r_[features[: BAND_FEATURES * BANDS], context, np.ones(BANDS)].reshape(-1, BANDS)
        shares = file["local"][:, -3:].T @ np.maximum(file["local"][:, :-3] @ planes, 0)
        yield np.r_[context[:SPEECH] + shares.ravel(), voice]


@pytest.mark.parametrize("name", NAMES)
def test_compiled_network_equals_a_plain_numpy_one(name):
    steps = np.rint(np.random.default_rng(0).normal(0, 0.5 * FEATURE_LEVELS, (40, FEATURES))) / FEATURE_LEVELS
    network, errors = new_network(name), []
    for features, expected in zip(steps.astype(np.float32), plain_network(name, steps), strict=True):
        step(network, features)
        errors.append(network.logits[: SPEECH + 1] - expected)
    assert np.std(errors) < 0.05 * np.std(expected)  # its activations are bytes


@pytest.mark.parametrize("name", [*NAMES, "noise"])
def test_no_two_neighbouring_weights_can_overflow_16_bits(name):
    with np.load(weights_file(name)) as file:
        for matrix in (file[key] for key in file if key.endswith("_weights")):
            assert np.abs(matrix.astype(int)).reshape(-1, 2).sum(axis=1).max() <= PAIR_LIMIT


@pytest.mark.parametrize("bins", [80, 110, 160, 440, 960])
def test_pooling_gives_each_bands_mean(bins):
    bands, rows, means = new_bands(bins), np.zeros((ROWS, 16), np.float32), np.zeros(BANDS, np.float32)
    values = np.pad(np.random.default_rng(0).random(bins), (0, -bins % 16))
    np.add.at(rows, bands.row_of, values.reshape(-1, 16))
    pooled(bands, rows, means)
    assert means == pytest.approx(np.bincount(bands.band_of, values, BANDS) * bands.inverse_widths, rel=1e-5)


@standalone
def pooled(bands, rows, means):
    pool(bands, rows, means)
