"""Seeded sweeps of settings and wild audio. `.ci/run` runs many more through the checked build."""

import os

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel.engine.stages.resampler import Resampler
from echocancel.filters import BSMPAPA, BSPAPA
from tests.signals import speech

SEEDS = range(int(os.environ.get("SWEEP_SEEDS", 6)))


def wild(rng, frames, rate):
    """Stretches of speech, noise, tones, steps, clicks, silence and what is not audio, at any level."""
    audio, time = np.zeros(frames), np.arange(frames) / rate
    for part in np.split(np.arange(frames), np.sort(rng.integers(0, frames, 4))):
        kinds = (
            lambda n: np.resize(speech(rng, 0.7, 8000), n) * 20,
            rng.standard_normal,
            rng.standard_normal,
            lambda n: np.sin(rng.uniform(0, np.pi * rate) * time[:n]),
            lambda n: np.sign(np.sin(9 * time[:n])),
            lambda n: rng.random(n) < 1e-3,
            np.zeros,
        )
        audio[part] = kinds[rng.integers(len(kinds))](len(part)) * rng.choice(
            [1e-30, 1e-6, 0.01, 0.1, 0.1, 7.9]
        )
    audio[rng.integers(0, frames, 3)] = np.nan, np.inf, 1e30
    return audio


def jumping_echo(rng, far, rate, longest_ms):
    """Echoes whose delays jump between the extremes, on a clock that may be far off."""
    frames, echo = len(far), np.zeros(len(far))
    for _ in range(rng.integers(1, 3)):
        choices = (
            np.r_[-30, -3, 0, longest_ms, longest_ms + 40, rng.uniform(0, longest_ms + 1, 4)] * rate / 1000
        )
        delays = np.repeat(rng.choice(choices, 3), frames // 3 + 1)[:frames]
        places = np.arange(frames) * (1 + rng.choice([0, 0, 6e-3, -6e-3, 1e-3])) - delays
        echo += np.interp(places, np.arange(frames), np.nan_to_num(far).clip(-8, 8), 0, 0)
    return echo * rng.choice([0.01, 0.5, 0.5, 30])


@pytest.mark.parametrize("seed", SEEDS)
def test_any_settings_and_any_audio_give_finite_output(seed):
    rng = np.random.default_rng(seed)
    line = seed % 4 == 3
    rate = int(
        rng.choice(
            [8000, 8001, 11025, 16000]
            + ([] if line else [22050, 44100, 48000, 96000, rng.integers(8000, 96000)])
        )
    )
    settings = {
        "profile": "line" if line else "room",
        "suppression": rng.choice(["off", "gentle", "normal", "strong"]),
        "noise_suppression": seed % 4 == 1,
        "far_channels": 1 if line else rng.choice([1, 1, 1, 2, 8 if rate < 20000 else 3]),
        "tail_ms": rng.choice([16, 17, 128, 315, rng.uniform(16, 400), 400 if line else 2000]),
        "max_delay_ms": rng.choice([0, 1, 300, 1400, 5000]),
    }
    canceller, frames = EchoCanceller(rate, **settings), round(rate * (5 + settings["max_delay_ms"] / 1000))
    far = np.stack([wild(rng, frames, rate) for _ in range(settings["far_channels"])], axis=1)
    mic = jumping_echo(rng, far[:, 0], rate, settings["max_delay_ms"]) + rng.choice([1e-9, 0.01, 1]) * wild(
        rng, frames, rate
    )
    queued = rng.random() < 0.3
    if queued:
        canceller.playback(far)
    for part in np.split(np.arange(frames), np.sort(rng.integers(0, frames, 40))):
        out = canceller.capture(mic[part]) if queued else canceller.process(far[part], mic[part])
        assert np.isfinite(out).all()
        if rng.random() < 0.02 and not queued:
            canceller = canceller.fork()
    assert np.isfinite(canceller.echo_path()).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_papers_filters_at_any_size(seed):
    rng = np.random.default_rng(seed)
    size, groups, order = (
        int(rng.choice(each)) for each in ([1, 3, 8, 12, 32, 41], [1, 2, 32, 33], [1, 2, 7, 8, 9, 64])
    )
    kind, dtype = rng.choice([BSMPAPA, BSPAPA]), rng.choice(["float32", "float64"])
    adaptive = kind(length=size * groups, group_size=size, order=order, dtype=str(dtype))
    assert np.isfinite(adaptive.process(*rng.standard_normal((2, 600)))).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_resampler_between_any_rates(seed):
    rng = np.random.default_rng(seed)
    (source, target), channels = map(int, rng.integers(4000, 384_000, 2)), int(rng.integers(1, 9))
    resampler, audio = Resampler(source, target, channels), rng.standard_normal((3000, channels), np.float32)
    out = [*map(resampler.process, np.split(audio, np.sort(rng.integers(0, 3000, 9)))), resampler.flush()]
    assert abs(sum(map(len, out)) - 3000 * target / source) <= 1
