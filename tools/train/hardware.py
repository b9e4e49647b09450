"""What loudspeakers, rooms, clocks and microphones do to sound, and a linear filter cannot undo."""

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft, ndimage, signal

from tools.train.shaping import active_rms, colour, from_db, log_uniform, ramp, rms, wander, white
from tools.train.sources import Material, pick


def compressor_gain(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """Return the gain of a limiter, or of an automatic gain control."""
    step = rate // 200
    peaks = np.abs(audio[: len(audio) // step * step]).reshape(-1, step).max(axis=1) / active_rms(audio)
    fall = np.arange(len(peaks)) / (200 * log_uniform(rng, 0.03, 1.5))
    held = np.maximum.accumulate(np.log(peaks + 1e-6) + fall) - fall
    over = np.maximum(held - np.log(rng.uniform(0.5, 3)), 0)
    return ramp(np.exp(-rng.uniform(0.3, 1) * np.r_[0, over]), len(audio))


def loudspeaker(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """A small loudspeaker: no bass, and often a limiter, overdrive or a rattle."""
    if rng.random() < 0.5:
        audio = colour(rng, audio, rate, 3, low_hz=log_uniform(rng, 60, 500))
    if rng.random() < 0.3:
        audio = audio * compressor_gain(rng, audio, rate)
    limit = active_rms(audio) * log_uniform(rng, 0.7, 8)
    x = audio / limit
    curves = (
        np.tanh,
        lambda x: x.clip(-1, 1),
        lambda x: np.tanh(x + 0.4 * np.abs(x)),
        lambda x: x + 0.2 * x * x,
    )
    x = curves[rng.integers(4)](x)
    if rng.random() < 0.3:
        rattle = colour(rng, np.abs(x) ** rng.uniform(1, 2.5) * white(rng, len(x)), rate, 6)
        x = x + rattle * (rms(x) / rms(rattle) * from_db(rng.uniform(-35, -10)))
    return colour(rng, x, rate, 4, rng.normal(0, 1.5), log_uniform(rng, 60, 800))


def room(rng: Generator, material: Material, rate: int) -> np.ndarray:
    """A measured response, stretched, or a synthetic one. It has unit energy."""
    if rng.random() < 0.5:
        clip, source = pick(rng, material.rooms)
        response = soxr.resample(clip[: 3 * source // 2], source * log_uniform(rng, 0.8, 1.25), rate, "MQ")
        if rng.random() < 0.4:
            response = response * np.exp(-np.arange(len(response)) / (rate * rng.uniform(0.02, 0.3)))
    else:
        rt60 = log_uniform(rng, 0.08, 1.1)
        time = np.arange(round(rt60 * rate)) / rate
        low, high = (colour(rng, white(rng, len(time)), rate, 3, tilt) for tilt in (-3, 1))
        response = low * 10 ** (-3 * time / rt60) + high * 10 ** (-rng.uniform(3, 6) * time / rt60)
        response *= from_db(rng.uniform(-20, 8)) / np.linalg.norm(response)
        response[rng.integers(0, rate // 40, 6)] += 0.2 * rng.standard_normal(6)
        response[0] += 1
    return (response / np.linalg.norm(response)).astype(np.float32)


def through(audio: np.ndarray, response: np.ndarray) -> np.ndarray:
    return signal.oaconvolve(audio, response)[: len(audio)].astype(np.float32)


def acoustic_path(rng: Generator, material: Material, audio: np.ndarray, rate: int) -> np.ndarray:
    """A room in which things may move slowly, or change at a stroke."""
    frames, kind = len(audio), rng.random()
    sound = through(audio, room(rng, material, rate)) if rng.random() < 0.98 else audio
    if kind < 0.4:
        depth = from_db(rng.uniform(-35, -3))
        for _ in range(2):
            other = through(audio, room(rng, material, rate))
            other *= rms(sound) / rms(other)
            sound = sound + depth * wander(rng, frames, int(log_uniform(rng, 2, 50))) * other
    elif kind < 0.52:
        other, start = through(audio, room(rng, material, rate)), rng.integers(frames)
        other = np.roll(other, rng.integers(rate // 150)) * (
            rms(sound) / rms(other) * from_db(rng.normal(0, 4))
        )
        sound = np.r_[sound[:start], other[start:]]
    if rng.random() < 0.2:
        sound = sound * from_db(rng.uniform(0.3, 4) * wander(rng, frames, int(rng.integers(2, 25))))
    if rng.random() < 0.08:
        start, stop = np.sort(rng.integers(0, frames * 3 // 2, 2))
        sound[start:stop] *= from_db(rng.uniform(-30, 10))
    return sound


def delayed(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """Buffers and clocks: a delay that may drift and jump."""
    frames = len(audio)
    if rng.random() < 0.35:
        audio = soxr.resample(audio, rate, rate * (1 + rng.normal(0, 1.5e-4)), "MQ")
    delay = log_uniform(rng, 0.015, 0.25) if rng.random() < 0.8 else rng.choice([0, rng.uniform(0, 1.25)])
    delays = np.full(frames, round(delay * rate))
    for start in np.sort(rng.integers(0, frames, rng.integers(1, 4) if rng.random() < 0.18 else 0)):
        jump = round(rate * log_uniform(rng, 0.001, 0.4))
        delays[start:] += jump if rng.random() < 0.5 or jump > delays[start] else -jump
    return np.r_[np.float32(0), audio].take(np.arange(1, frames + 1) - delays, mode="clip")


def _spectra(parts: list[np.ndarray], rate: int) -> np.ndarray:
    """Return (parts, frames, bins), in frames of 32 ms that overlap by half."""
    size = rate // 1000 * 32
    padded = np.pad(np.stack(parts), ((0, 0), (size // 2, size)))
    return fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, size, 1)[:, :: size // 2] * _sine(size))


def _signals(spectra: np.ndarray, frames: int) -> list[np.ndarray]:
    half = spectra.shape[-1] - 1
    pieces = fft.irfft(spectra.astype(np.complex64)) * _sine(2 * half)
    return list((pieces[:, :-1, half:] + pieces[:, 1:, :half]).reshape(len(spectra), -1)[:, :frames])


def _sine(size: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)


def gated(rng: Generator, parts: list[np.ndarray], rate: int) -> list[np.ndarray]:
    """A device's own noise suppressor: one spectral gate on the parts' sum, applied to each part."""
    spectra = _spectra(parts, rate)
    power = signal.lfilter([0.5], [1, -0.5], np.abs(spectra.sum(axis=0)) ** 2, axis=0)
    threshold = np.quantile(power[::4], rng.uniform(0.15, 0.6), axis=0) * rng.uniform(1, 4) + 1e-20
    gains = np.maximum(power**2 / (power**2 + threshold**2), from_db(rng.uniform(-35, -10)))
    return _signals(spectra * gains, len(parts[0]))


def mangled(rng: Generator, echo: np.ndarray, rate: int) -> np.ndarray:
    """What a device's own echo canceller or codec leaves: patches of the echo, with their phases astray."""
    spectra = _spectra([echo], rate)

    def patches() -> np.ndarray:
        blur = 0, log_uniform(rng, 1, 15), log_uniform(rng, 1, 20)
        field = ndimage.gaussian_filter(rng.standard_normal(spectra.shape, np.float32), blur, truncate=2)
        return field / field.std()

    turns = np.exp(1j * log_uniform(rng, 0.2, 2.5) * patches())
    return _signals(spectra * from_db(rng.uniform(1, 9) * patches()) * turns, len(echo))[0]


def hall(rng: Generator, material: Material, rate: int) -> np.ndarray:
    """A room that rings for far longer than the filter's tail."""
    rt60 = rng.uniform(0.7, 1.6)
    time = np.arange(round(rt60 * rate)) / rate
    tail = colour(rng, white(rng, len(time)), rate, 3, rng.uniform(-3, 0.5)) * 10 ** (-3 * time / rt60)
    early = room(rng, material, rate)[: len(time)] * from_db(rng.uniform(-8, 6))
    return (tail / np.linalg.norm(tail) + np.pad(early, (0, len(time) - len(early)))).astype(np.float32)
