"""The denoiser's arithmetic. What users hear of it is in `test_noise_suppression.py`."""

import numpy as np
from scipy.special import expit

from echocancel.engine.room.noise.denoiser import (
    CEILING,
    VIEW,
    ZONE_BANDS,
    find_voice,
    new_denoiser,
)
from echocancel.engine.room.noise.denoiser_features import MARGIN, VOICE_FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.layers import weights_file
from tools.compile.standalone import standalone


@standalone
def step(denoiser, features):
    find_voice(denoiser, features)


def plain_denoiser(steps):
    """The same network in NumPy, straight from the weights file."""
    file = dict(np.load(weights_file("noise")))

    def dense(name, *inputs):
        sums = file[f"{name}_weights"] @ np.concatenate(inputs)
        return sums * file[f"{name}_scales"] + file[f"{name}_biases"]

    def zoned(name, *inputs):
        return file[f"{name}_matrix"] @ np.concatenate(inputs) + file[f"{name}_biases"]

    def lstm(gates, cell):
        i, f, g, o = np.split(gates, 4)
        cell = expit(f) * cell + expit(i) * np.tanh(g)
        return expit(o) * np.tanh(cell), cell

    whole = cell = np.zeros(len(file["entry_biases"]))
    memory = cells = np.zeros((len(file["gates_matrix"]) // 4, 16))
    for features in steps.astype(float):
        views = np.stack([features[:, at : at + VIEW].ravel() for at in range(0, BANDS, ZONE_BANDS)], axis=1)
        seen = zoned("look", views).clip(0, CEILING)
        whole, cell = lstm(dense("whole", np.tanh(dense("entry", seen.ravel())), whole), cell)
        *context, speech = dense("exit", whole)
        context = np.reshape(context, (-1, 16))
        memory, cells = lstm(zoned("gates", seen, context, memory), cells)
        yield np.r_[zoned("shares", zoned("join", seen, context, memory).clip(0, CEILING)).T.ravel(), speech]


def test_compiled_denoiser_equals_a_plain_numpy_one():
    steps = np.random.default_rng(0).normal(0, 0.5, (40, VOICE_FEATURES, BANDS))
    steps = np.pad(steps, ((0, 0), (0, 0), (MARGIN, 16 - MARGIN))).astype(np.float32)
    denoiser, errors = new_denoiser(True), []
    for features, expected in zip(steps, plain_denoiser(steps), strict=True):
        step(denoiser, features)
        errors.append(denoiser.logits[: BANDS + 1] - expected)
    assert np.std(errors) < 0.05 * np.std(expected)  # some of its activations are bytes
