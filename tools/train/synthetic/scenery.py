"""Richer backgrounds than those of noises.py, which fill the whole band.

A network that has heard a few recordings learns those. These textures never repeat, so it must learn what a
voice is. And `excerpt` dulls the top third of the band, from which it would learn that all treble is voice.
"""

import numpy as np
import soxr
from numpy.random import Generator

from tools.train.synthetic.material import Material
from tools.train.synthetic.noises import babble, background, recorded, smeared
from tools.train.synthetic.shaping import at_level, colour, from_db, log_uniform, ramp, through, wander, white


def _tinted(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    return at_level(colour(rng, audio, rate, rng.uniform(2, 8), rng.uniform(-6, 1.5)), 0)


def _patter(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """Rain, gravel or a pan: many short drops of very different sizes."""
    audio, spread_db = np.zeros(frames, np.float32), rng.uniform(3, 10)
    for _ in range(3):
        drops, count = np.zeros(frames, np.float32), round(log_uniform(rng, 3, 1500) * frames / rate)
        drops[rng.integers(frames, size=count)] = from_db(rng.normal(0, spread_db, count))
        length = round(rate * log_uniform(rng, 0.002, 0.04))
        audio += at_level(through(drops, white(rng, length) * np.geomspace(1, 0.01, length)), 0)
    return _tinted(rng, audio + white(rng, frames) * from_db(rng.uniform(-30, 8)), rate)


def _gusts(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """Wind, water or traffic: noises of different colours, each of which comes and goes at its own pace."""
    audio = np.zeros(frames, np.float32)
    for _ in range(rng.integers(1, 4)):
        knots = round(log_uniform(rng, 0.4, 30) * frames / rate) + 1
        audio += _tinted(rng, white(rng, frames), rate) * from_db(
            rng.uniform(1, 7) * wander(rng, frames, knots)
        )
    return at_level(audio, 0)


def _machine(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """A pump, a washer or a wheel: noises whose levels repeat with every turn."""
    audio, turn = np.zeros(frames, np.float32), round(rate * log_uniform(rng, 0.08, 1.5))
    for _ in range(rng.integers(1, 3)):
        levels_db = rng.normal(0, rng.uniform(2, 9), rng.integers(2, 14))
        cycle = from_db(ramp(np.r_[levels_db, levels_db[0]], turn))
        audio += _tinted(rng, white(rng, frames), rate) * np.resize(cycle, frames)
    return at_level(audio, 0)


def _texture(rng: Generator, material: Material, frames: int, rate: int) -> np.ndarray:
    kind = rng.random()
    if kind < 0.2:
        return _patter(rng, frames, rate)
    if kind < 0.38:
        return _gusts(rng, frames, rate)
    if kind < 0.5:
        return _machine(rng, frames, rate)
    if kind < 0.75:
        return babble(rng, material, frames, rate)
    sound = recorded(rng, material.noise, frames, rate)[:: rng.choice([1, -1])]
    return smeared(rng, sound, rate) if rng.random() < 0.5 else sound


def scenery(
    rng: Generator, material: Material, frames: int, rate: int, lively: bool = False, tonal: bool = False
) -> np.ndarray:
    """A `background` at level 1, often with a texture in front of it or behind it.

    It is made at a higher rate and then resampled, as a sound card does.
    """
    made_frames, made_rate = frames * 3 // 2, rate * 3 // 2
    audio = background(rng, material, made_frames, made_rate, lively, tonal)
    if rng.random() < (0.6 if lively else 0.3):
        audio += _texture(rng, material, made_frames, made_rate) * from_db(rng.uniform(-6, 20))
    return at_level(soxr.resample(audio, made_rate, rate, "MQ"), 0)
