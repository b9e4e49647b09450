"""The backgrounds of synthetic calls, each at level 1."""

import numpy as np
from numpy.random import Generator

from tools.train.synthetic.material import Clip, Material, pick
from tools.train.synthetic.shaping import at_level, colour, from_db, log_uniform, rms, through, wander, white
from tools.train.synthetic.sources import excerpt, note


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


def recorded(rng: Generator, clips: list[Clip], frames: int, rate: int) -> np.ndarray:
    audio = excerpt(rng, pick(rng, clips, 0.3), frames, rate, log_uniform(rng, 0.65, 1.4))
    return at_level(colour(rng, audio, rate, rng.uniform(0, 5), rng.normal(0, 1.5)), 0)


def smeared(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """As heard from across a room."""
    time = np.arange(rate // 2, dtype=np.float32) / rate
    return at_level(through(audio, white(rng, len(time)) * 10 ** (-3 * time / log_uniform(rng, 0.2, 1.2))), 0)


def babble(rng: Generator, material: Material, frames: int, rate: int) -> np.ndarray:
    voices = (
        excerpt(rng, pick(rng, material.speech), frames, rate, log_uniform(rng, 0.85, 1.2)) for _ in range(4)
    )
    crowd = sum(np.roll(voice, rng.integers(frames)) for voice in voices for _ in range(rng.integers(1, 6)))
    return at_level(colour(rng, smeared(rng, np.asarray(crowd), rate), rate, 3, rng.normal(-1, 1)), 0)


def _signals(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """Horns, beeps, brakes and bells."""
    audio = np.zeros(frames, np.float32)
    for _ in range(rng.integers(1, 5)):
        length, decay = round(rate * log_uniform(rng, 0.1, 2.5)), rng.choice([0, 0, 3, 10]).item()
        partials = np.arange(1, rng.integers(2, 12)) if rng.random() < 0.5 else rng.uniform(1, 6, 3)
        start = rng.integers(frames - length)
        audio[start : start + length] += note(
            rng, log_uniform(rng, 300, 0.07 * rate), length, rate, partials, decay
        )
    return smeared(rng, audio, rate)


def _knock(rng: Generator, length: int, rate: int, tilt_db: float) -> np.ndarray:
    """A burst that dies away, and may ring."""
    burst = at_level(colour(rng, white(rng, length), rate, rng.uniform(3, 12), tilt_db), 0)
    for _ in range(rng.binomial(3, 0.2)):
        burst += np.sin(np.arange(length) * log_uniform(rng, 1000 / rate, 2.8)) * rng.uniform(0.5, 4)
    return at_level(burst * np.geomspace(1, 0.003, length), 0)


def _knocks(rng: Generator, frames: int, rate: int, many: bool) -> np.ndarray:
    """A few thumps, as of a device being moved, or `many` clicks and clinks. Each is at about level 1."""
    audio, longest, lowest = np.zeros(frames + rate, np.float32), *((0.2, -5) if many else (0.5, -10))
    shapes = [
        _knock(rng, round(rate * log_uniform(rng, 0.02, longest)), rate, rng.uniform(lowest, 1))
        for _ in range(6)
    ]
    for start in rng.integers(frames, size=rng.integers(15, 150) if many else rng.integers(1, 15)):
        shape = shapes[rng.integers(len(shapes))]
        audio[start : start + len(shape)] += shape * from_db(rng.normal(0, 5))
    return audio[:frames]


def buzz(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """A lamp, a charger or a motor: harmonics that never waver. It may be switched on during the call."""
    hz = rng.choice([50, 60, 100, 120, log_uniform(rng, 50, 250)]) * rng.normal(1, 0.002)
    count = min(int(log_uniform(rng, 3, 60)), int(0.45 * rate / hz))
    sizes = np.arange(1, count + 1) ** -rng.uniform(0.3, 1.6) * from_db(
        rng.normal(0, rng.uniform(0, 6), count)
    )
    cycle = np.fft.irfft(np.r_[0, sizes * np.exp(2j * np.pi * rng.random(count))], 4096)
    audio = at_level(np.interp(np.arange(frames) * (hz * 4096 / rate) % 4096, np.arange(4096), cycle), 0)
    return audio * (np.arange(frames) > rng.uniform(-1, 0.35) * frames)


def _handling(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """The rustle and rumble of a device that is moved, or of clothes, paper and breath."""
    swell = np.maximum(wander(rng, frames, int(frames / rate * log_uniform(rng, 1, 5))) - rng.random(), 0)
    grain = from_db(rng.uniform(2, 10) * wander(rng, frames, int(frames / rate * log_uniform(rng, 8, 150))))
    return at_level(colour(rng, white(rng, frames) * swell * grain, rate, 6, rng.uniform(-9, 1)), 0)


def _lively(rng: Generator, material: Material, frames: int, rate: int, tonal: bool) -> np.ndarray:
    """One sound of a street, an office or a cafe."""
    kind = rng.uniform(0, 1 if tonal else 0.92)
    if kind < 0.08:
        return _handling(rng, frames, rate)
    if kind < 0.5:
        return recorded(rng, material.noise, frames, rate)
    if kind < 0.68:
        return babble(rng, material, frames, rate)
    if kind < 0.8:
        return recorded(rng, material.typing, frames, rate)
    if kind < 0.92:
        return at_level(_knocks(rng, frames, rate, many=True), -3)
    if kind < 0.97:
        return _signals(rng, frames, rate) * from_db(-8)
    return smeared(rng, recorded(rng, material.music, frames, rate), rate) * from_db(-5)


def background(
    rng: Generator, material: Material, frames: int, rate: int, lively: bool = False, tonal: bool = False
) -> np.ndarray:
    """Mostly steady, or if `lively` mostly streets, keyboards, crowds and the like.

    Only a `tonal` one has horns, bells and music, which the denoiser removes and the suppressor keeps.
    """
    audio = _steady(rng, frames, rate) * from_db(min(rng.uniform(-45, 15), 0) if lively else 0)
    for _ in range(rng.choice(3, p=(0.12, 0.6, 0.28) if lively else (0.68, 0.27, 0.05))):
        audio += _lively(rng, material, frames, rate, tonal) * from_db(rng.uniform(-8, 5))
    if rng.random() < 0.09:
        audio += buzz(rng, frames, rate) * (rms(audio) * from_db(rng.uniform(-5, 35)))
    if rng.random() < (0.1 if lively else 0.2):
        audio += _knocks(rng, frames, rate, many=False) * (rms(audio) * from_db(rng.uniform(0, 14)))
    return at_level(audio, 0)
