"""The denoiser's parts. What users hear of it is in `test_noise_suppression.py`."""

import numpy as np
import pytest
from scipy.special import expit

from echocancel._limits import DEFAULT_MAX_DELAY_MS
from echocancel.engine.config import checked_config
from echocancel.engine.room.profile import Room
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.denoiser import CEILING, VIEW, ZONE_BANDS, find_voice, new_denoiser
from echocancel.engine.room.suppressor.layers import weights_file
from echocancel.engine.room.suppressor.voice_features import MARGIN, VOICE_FEATURES
from tests.signals import at_level, noise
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


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("hz", [70, 115, 190, 330])
def test_the_period_of_a_buzz_in_noise_is_found(rate, hz):
    time = np.arange(rate // 2) / rate
    buzz = at_level(sum(np.cos(2 * np.pi * k * hz * time + k * k) / k for k in range(1, 11)), -26)
    mic = buzz + noise(np.random.default_rng(0), len(time), -32)
    room = Room(checked_config(rate, "room", "normal", 1, 1, None, DEFAULT_MAX_DELAY_MS, True))
    room.process(0 * mic, mic, np.empty_like(mic))
    found = room.stages.suppressor.voice_features.pitch.now[0]
    period = (found["hops"] - 0.5 + found["part"] / 48) * room.stages.framing.bank.hop / rate
    cycles = 2 if hz > 300 and period * hz > 1.5 else 1  # a high voice repeats as well after two
    assert period * hz == pytest.approx(cycles, abs=0.04)
    assert found["strength"] > 0.5
