"""What loudspeakers, rooms, clocks and microphones do to sound, and a linear filter cannot undo."""

import io

import numpy as np
import soundfile as sf
import soxr
from numpy.random import Generator
from scipy import fft, ndimage, signal

from tools.train.synthetic.material import Material, pick
from tools.train.synthetic.shaping import (
    active_rms,
    colour,
    from_db,
    log_uniform,
    ramp,
    rms,
    through,
    wander,
    white,
)

_CODECS = (
    ("WAV", "GSM610", 8000),
    ("WAV", "ULAW", 8000),
    ("AU", "G723_24", 8000),
    ("OGG", "OPUS", 8000),
    ("OGG", "OPUS", 16000),
    ("OGG", "OPUS", 16000),
)


def compressor_gain(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """Return the gain of a limiter, or of an automatic gain control."""
    step = rate // 200
    peaks = np.abs(audio[: len(audio) // step * step]).reshape(-1, step).max(axis=1) / active_rms(audio)
    fall = np.arange(len(peaks)) / (200 * log_uniform(rng, 0.03, 1.5))
    held = np.maximum.accumulate(np.log(peaks + 1e-6) + fall) - fall
    over = np.maximum(held - np.log(rng.uniform(0.5, 3)), 0)
    return ramp(np.exp(-rng.uniform(0.3, 1) * np.r_[0, over]), len(audio))


def _bass_effects(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """What the bass adds higher up: the buzz of a case, or harmonics that an amplifier plays in its place."""
    edge = log_uniform(rng, 150, 500)
    treble = colour(rng, audio, rate, 0, low_hz=edge)
    bass = signal.lfilter(*signal.butter(2, edge, fs=rate), audio).astype(np.float32)
    if rng.random() < 0.5:
        knocks = np.maximum(np.abs(bass) - rng.uniform(0.3, 2.2) * rms(bass), 0)
        added = colour(rng, knocks * white(rng, len(bass)), rate, 5, -1, log_uniform(rng, 400, 2500))
        return treble + added * (rms(treble) / rms(added) * from_db(rng.uniform(-26, -6)))
    added = (
        np.abs(bass) * rng.uniform(0.3, 1)
        + np.sign(bass) * ndimage.uniform_filter1d(np.abs(bass), rate // 50) * rng.random()
    )
    added = colour(rng, added, rate, 3, rng.uniform(-4, 0), edge)
    limited = bass * compressor_gain(rng, bass, rate) * rng.random()
    return treble + limited + added * (rms(bass) / rms(added) * from_db(rng.uniform(-20, -1)))


def bass_amplifier(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """One that always has such an effect, and often a limiter behind it."""
    audio = _bass_effects(rng, audio, rate)
    return audio * compressor_gain(rng, audio, rate) if rng.random() < 0.6 else audio


def loudspeaker(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """A small loudspeaker: no bass, and often a limiter, overdrive or a rattle."""
    if rng.random() < 0.22:
        audio = _bass_effects(rng, audio, rate)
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
        clip, source = pick(rng, material.rooms, -1.5)  # most calls are made in small rooms
        response = soxr.resample(clip[: 3 * source // 2], source * log_uniform(rng, 0.8, 1.25), rate, "MQ")
        if rng.random() < 0.65:
            response = response * np.exp(-np.arange(len(response)) / (rate * log_uniform(rng, 0.015, 0.3)))
    else:
        rt60 = log_uniform(rng, 0.08, 1.1)
        time = np.arange(round(rt60 * rate)) / rate
        low, high = (colour(rng, white(rng, len(time)), rate, 3, tilt) for tilt in (-3, 1))
        response = low * 10 ** (-3 * time / rt60) + high * 10 ** (-rng.uniform(3, 6) * time / rt60)
        response *= from_db(rng.uniform(-20, 8)) / np.linalg.norm(response)
        response[rng.integers(0, rate // 40, 6)] += 0.2 * rng.standard_normal(6)
        response[0] += 1
    return (response / np.linalg.norm(response)).astype(np.float32)


def acoustic_path(
    rng: Generator, material: Material, audio: np.ndarray, rate: int, rough: float
) -> np.ndarray:
    """A room in which things may move. `rough` multiplies the odds of that."""
    frames = len(audio)
    sound = through(audio, room(rng, material, rate)) if rng.random() < 0.98 else audio
    if rng.random() < 0.3 * rough**0.5:
        depth, knots = from_db(rng.uniform(-35, -2)), int(log_uniform(rng, 2, 50))
        for _ in range(2):
            other = through(audio, room(rng, material, rate))
            sound = sound + (depth * rms(sound) / rms(other)) * wander(rng, frames, knots) * other
    if rng.random() < 0.06 * rough:  # the device itself is carried about, by up to some decimetres
        late = rate * log_uniform(rng, 2e-5, 4e-4) * wander(rng, frames, int(rng.integers(3, 20)))
        sound = np.interp(np.arange(frames) - late, np.arange(frames), sound).astype(np.float32)
    if rng.random() < 0.15 * rough:
        sound = sound * from_db(rng.uniform(0.3, 4) * wander(rng, frames, int(rng.integers(2, 25))))
    return sound


def coded(rng: Generator, parts: list[np.ndarray], rate: int) -> list[np.ndarray]:
    """Each part through the same telephone or speech codec."""
    container, subtype, own_rate = _CODECS[rng.integers(len(_CODECS))]
    squeeze = rng.uniform(0.9, 1) if subtype == "OPUS" else None  # 6 to 30 kbit/s

    def through_codec(audio: np.ndarray) -> np.ndarray:
        scale, file = 0.07 / active_rms(audio), io.BytesIO()
        sent = soxr.resample(audio * scale, rate, own_rate, "MQ").clip(-1, 1)
        sf.write(file, sent, own_rate, subtype, format=container, compression_level=squeeze)
        file.seek(0)
        received = np.r_[sf.read(file, len(sent), dtype="float32")[0], np.zeros(100, np.float32)]
        return soxr.resample(received, own_rate, rate, "MQ")[: len(audio)] / scale

    return [through_codec(part) if part.any() else part for part in parts]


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


def ducked(rng: Generator, echo: np.ndarray, voice: np.ndarray, rate: int) -> np.ndarray:
    """A speakerphone's own switch, which turns the echo down, more so while the near end talks."""
    step = rate // 100
    talking = np.abs(voice[: len(voice) // step * step]).reshape(-1, step).max(axis=1) > active_rms(voice)
    depth = signal.lfilter([0.15], [1, -0.85], ndimage.maximum_filter1d(talking, 15, origin=7)) * rng.uniform(
        3, 20
    )
    return echo * from_db(-ramp(np.r_[0, depth], len(echo)))


def hall(rng: Generator, material: Material, rate: int) -> np.ndarray:
    """A room that rings for far longer than the filter's first tail."""
    rt60 = rng.uniform(0.7, 2.2)
    time = np.arange(round(rt60 * rate)) / rate
    tail = colour(rng, white(rng, len(time)), rate, 3, rng.uniform(-3, 0.5)) * 10 ** (-3 * time / rt60)
    early = room(rng, material, rate)[: len(time)] * from_db(rng.uniform(-8, 6))
    return (tail / np.linalg.norm(tail) + np.pad(early, (0, len(time) - len(early)))).astype(np.float32)


def overloaded(rng: Generator, mic: np.ndarray, rate: int) -> np.ndarray:
    """A microphone that clips at full scale: hard or softly, and perhaps before a filter rounds it off."""
    kind = rng.random()
    if kind < 0.55:
        return mic.clip(-1, 1)
    clipped = np.tanh(mic) if kind < 0.7 else mic.clip(-rng.uniform(0.7, 1), 1)
    return colour(rng, clipped, rate, 0, high_hz=rate * rng.uniform(0.42, 0.5))
