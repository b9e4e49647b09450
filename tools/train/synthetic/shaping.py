"""Small random signal operations that the sources and the devices share."""

import numpy as np
from numpy.random import Generator
from scipy import fft, signal


def rms(audio: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(audio)))) + 1e-12


def from_db(decibels: np.ndarray | float) -> np.ndarray:
    return np.asarray(10 ** (decibels / 20), np.float32)


def at_level(audio: np.ndarray, dbfs: float) -> np.ndarray:
    return (audio * (from_db(dbfs) / rms(audio))).astype(np.float32)


def active_rms(audio: np.ndarray) -> float:
    """Return the level of the parts that are not pauses."""
    powers = np.square(audio[: len(audio) // 400 * 400]).reshape(-1, 400).mean(axis=1)
    return float(np.sqrt(powers[powers >= 1e-3 * powers.max()].mean())) + 1e-12


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def white(rng: Generator, frames: int) -> np.ndarray:
    return rng.standard_normal(frames, np.float32)


def wander(rng: Generator, frames: int, knots: int) -> np.ndarray:
    """Return a random line through `knots` Gaussian points."""
    return ramp(rng.standard_normal(knots + 1), frames)


def ramp(points: np.ndarray, frames: int) -> np.ndarray:
    """Join evenly spaced points with straight lines."""
    steps = np.linspace(0, 1, -(-frames // (len(points) - 1)), endpoint=False, dtype=np.float32)
    points = points.astype(np.float32)
    return (points[:-1, np.newaxis] + np.diff(points)[:, np.newaxis] * steps).ravel()[:frames]


def colour(
    rng: Generator,
    audio: np.ndarray,
    rate: int,
    ripple_db: float,
    tilt_db: float = 0,
    low_hz: float = 1,
    high_hz: float = np.inf,
) -> np.ndarray:
    """Filter with a random smooth curve, a tilt in dB an octave, a low cut and a steep high cut."""
    size = fft.next_fast_len(len(audio), real=True)
    hz = np.geomspace(10, rate / 2, 300)
    octaves = np.log2(np.maximum(hz, 60) / 1000)
    curve = np.interp(octaves, np.linspace(-4, 4.6, 12), ripple_db * rng.standard_normal(12))
    gains = from_db(curve + tilt_db * octaves) / np.sqrt(
        (1 + (low_hz / hz) ** 4) * (1 + (hz / high_hz) ** 60)
    )
    response = np.interp(fft.rfftfreq(size, 1 / rate), hz, gains).astype(np.float32)
    return fft.irfft(fft.rfft(audio.astype(np.float32), size) * response, size)[: len(audio)]


def through(audio: np.ndarray, response: np.ndarray) -> np.ndarray:
    return signal.oaconvolve(audio, response)[: len(audio)].astype(np.float32)
