"""Seeded synthetic voices, rooms and echoes, and the measures that the tests take of them."""

from pathlib import Path

import numpy as np
import soundfile as sf
import soxr
from scipy.signal import butter, fftconvolve, lfilter

from echocancel import cancel

VOWELS = [(730, 1090, 2440), (530, 1840, 2480), (300, 2200, 3000), (570, 840, 2410), (440, 1020, 2240)]


def ratio_db(a, b):
    """The energy of `a` over that of `b`."""
    return 10 * np.log10(
        (np.sum(np.square(a, dtype=float)) + 1e-20) / (np.sum(np.square(b, dtype=float)) + 1e-20)
    )


def at_level(audio, dbfs):
    return (audio * 10 ** (dbfs / 20) / np.sqrt(np.mean(np.square(audio, dtype=float)))).astype(np.float32)


def noise(rng, frames, dbfs):
    return at_level(rng.standard_normal(frames), dbfs)


def _syllable(rng, rate, pitch):
    frames = round(rng.uniform(0.12, 0.3) * rate)
    glide = pitch * np.exp(np.linspace(*rng.normal(0, 0.12, 2), frames))
    phase = np.cumsum(glide / rate)
    buzz = sum(np.cos(2 * np.pi * k * phase) for k in range(1, int(min(0.45 * rate, 5000) / glide.max())))
    source = lfilter([1], [1, -np.exp(-2 * np.pi * 200 / rate)], buzz + 0.5 * rng.standard_normal(frames))
    vowel = at_level(source, -8)
    for formant in np.array(VOWELS[rng.integers(len(VOWELS))]) * rng.uniform(0.9, 1.15):
        radius = np.exp(-np.pi * 110 / rate)
        poles = [1, -2 * radius * np.cos(2 * np.pi * formant / rate), radius**2]
        vowel = vowel + at_level(lfilter([1], poles, source), -formant / 200)
    hiss = np.diff(rng.standard_normal(round(rng.uniform(0.02, 0.08) * rate)))
    parts = at_level(hiss, rng.uniform(-24, -12)), at_level(vowel, rng.uniform(-6, 2))
    pause = np.zeros(round(rate * (0.15 if rng.random() < 0.2 else 0.01)))
    return np.concatenate([*(part * np.sqrt(np.hanning(len(part))) for part in parts), pause])


def speech(rng, seconds, rate=16000, dbfs=-26):
    """Babble: a hiss and a vowel for each syllable, in one voice."""
    frames, pitch, parts = round(seconds * rate), rng.uniform(100, 230), []
    while sum(map(len, parts)) < frames:
        parts.append(_syllable(rng, rate, pitch))
    return at_level(np.concatenate(parts)[:frames], dbfs)


def room(rng, rate=16000, rt60=0.25):
    """An impulse response of unit energy: the direct sound, and a tail with half its energy."""
    time = np.arange(round(rt60 * rate)) / rate
    response = rng.standard_normal(len(time)) * 10 ** (-3 * time / rt60)
    response *= 0.7 / np.linalg.norm(response)
    response[0] = 1
    return response / np.linalg.norm(response)


def echo(rng, far, rate=16000, delay_ms=40, rt60=0.25):
    path = np.r_[np.zeros(round(delay_ms * rate / 1000)), 0.7 * room(rng, rate, rt60)]
    return fftconvolve(far, path)[: len(far)].astype(np.float32)


def removed(mic, out, start, stop, rate=16000):
    """The dB by which `out` is below `mic`, from `start` to `stop` seconds."""
    part = slice(round(start * rate), round(stop * rate))
    return ratio_db(mic[part], out[part])


def voice(seconds, dbfs, rate=16000):
    """Real words in a synthetic voice: the sample call's near end, from its first sound, repeated."""
    audio, source = sf.read(Path(__file__).parent.parent / "samples" / "call_near.wav")
    first, last = np.flatnonzero(np.abs(audio) > 0.05 * np.abs(audio).max())[[0, -1]]
    return at_level(np.resize(soxr.resample(audio[first:last], source, rate), round(seconds * rate)), dbfs)


def voice_kept_db(near, out, start, stop, rate=16000):
    """The voice over all that differs from it in `out`."""
    return removed(near, out - near, start, stop, rate)


def high_passed(audio, rate=16000):
    """As it comes out where the background is lowered or the gain is controlled."""
    return lfilter(*butter(2, 40, "highpass", fs=rate), audio)


def overdriven(audio):
    limit = 1.5 * audio.std()
    return limit * np.tanh(audio / limit)


def streamed(far, mic, rate, **settings):
    """What a stream gives, with no lining up and no look ahead."""
    return cancel(far, mic, rate, line_up=False, **settings)
