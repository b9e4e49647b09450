"""The backgrounds of synthetic calls, each at level 1."""

import numpy as np
from numpy.random import Generator

from tools.train.shaping import at_level, colour, from_db, log_uniform, through, wander, white
from tools.train.sources import Material, excerpt, note, pick


def _steady(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """Hiss, a fan or an engine: coloured noise that may waver, hum or whirr."""
    audio = at_level(colour(rng, white(rng, frames), rate, rng.uniform(0, 7), rng.uniform(-7, 0.5)), 0)
    if rng.random() < 0.3:
        audio *= from_db(rng.uniform(1, 4) * wander(rng, frames, int(rng.integers(3, 40))))
    if rng.random() < 0.1:
        audio *= 1 + rng.uniform(0.1, 0.7) * np.sin(
            np.arange(frames, dtype=np.float32) * (log_uniform(rng, 10, 200) / rate)
        )
    if rng.random() < 0.2:
        partials = np.arange(1, rng.integers(2, 9)) if rng.random() < 0.6 else rng.uniform(1, 12, 4)
        audio += note(rng, log_uniform(rng, 50, 600), frames, rate, partials, 0) * rng.uniform(0.2, 2)
    return at_level(audio, 0)


def _recorded(rng: Generator, material: Material, frames: int, rate: int) -> np.ndarray:
    audio = excerpt(rng, pick(rng, material.noise, 0.3), frames, rate, log_uniform(rng, 0.65, 1.4))
    return at_level(colour(rng, audio, rate, rng.uniform(0, 5), rng.normal(0, 1.5)), 0)


def _babble(rng: Generator, material: Material, frames: int, rate: int) -> np.ndarray:
    """Many voices, far enough away to be smeared by the room."""
    voices = (
        excerpt(rng, pick(rng, material.speech), frames, rate, log_uniform(rng, 0.85, 1.2)) for _ in range(4)
    )
    crowd = sum(np.roll(voice, rng.integers(frames)) for voice in voices for _ in range(rng.integers(1, 5)))
    time = np.arange(rate // 2, dtype=np.float32) / rate
    smeared = through(
        np.asarray(crowd), white(rng, len(time)) * 10 ** (-3 * time / log_uniform(rng, 0.2, 1.2))
    )
    return at_level(colour(rng, smeared, rate, 3, rng.normal(-1, 1)), 0)


def _knocks(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """A few thumps, as of a device being moved, or many clicks and clinks. Each is at about level 1."""
    audio, many = np.zeros(frames, np.float32), rng.random() < 0.4
    shapes = []
    for _ in range(4):
        length = round(rate * (log_uniform(rng, 0.01, 0.12) if many else log_uniform(rng, 0.02, 0.5)))
        shape = colour(rng, white(rng, length), rate, rng.uniform(3, 12), rng.uniform(-4 if many else -10, 1))
        shapes.append(at_level(shape * np.geomspace(1, 0.003, length), 0))
    for start in rng.integers(frames - rate, size=rng.integers(15, 100) if many else rng.integers(1, 15)):
        shape = shapes[rng.integers(4)]
        audio[start : start + len(shape)] += shape * from_db(rng.normal(0, 5))
    return audio


def background(
    rng: Generator, material: Material, frames: int, rate: int, lively: bool = False
) -> np.ndarray:
    """Mostly steady, or if `lively` mostly streets, keyboards, crowds and the like."""
    audio = _steady(rng, frames, rate) * from_db(rng.uniform(-30, 3) if lively else 0)
    for _ in range(rng.binomial(2, 0.45 if lively else 0.15)):
        audio += _recorded(rng, material, frames, rate) * from_db(rng.uniform(-8, 5))
    if rng.random() < (0.22 if lively else 0.03):
        audio += _babble(rng, material, frames, rate) * from_db(rng.uniform(-6, 5))
    if rng.random() < (0.04 if lively else 0.005):
        audio += excerpt(rng, pick(rng, material.music), frames, rate, log_uniform(rng, 0.8, 1.2)) * from_db(
            -6
        )
    if rng.random() < 0.27:
        audio += _knocks(rng, frames, rate) * from_db(rng.uniform(0, 14))
    return at_level(audio, 0)
