"""What the two ends of a synthetic call say and play."""

import numpy as np
import soxr
from numpy.random import Generator
from scipy import ndimage, signal, special

from tools.train.synthetic.material import Clip, pick
from tools.train.synthetic.shaping import at_level, colour, from_db, log_uniform, rms, wander, white


def excerpt(rng: Generator, clip: Clip, frames: int, rate: int, speed: float) -> np.ndarray:
    """`frames` of a clip from anywhere, looped if need be, at level 1."""
    audio, source = clip
    places = rng.integers(len(audio)) + np.arange(round(frames / rate * source * speed) + 100)
    return at_level(soxr.resample(audio.take(places, mode="wrap"), source * speed, rate, "LQ")[:frames], 0)


def _phrase(rng: Generator, clip: Clip, seconds: float, speed: float, rate: int) -> np.ndarray:
    """Cut about `seconds` from a clip, between quiet points, and change its speed and pitch."""
    audio, source = clip
    step, start = source // 100, int(rng.integers(max(len(audio) - 8 * source, 0) + 1))
    audio = audio[start : start + 8 * source]
    powers = np.square(audio[: len(audio) // step * step]).reshape(-1, step).mean(axis=1)
    length = min(round(100 * seconds), len(powers))
    start = int(rng.integers(len(powers) - length + 1))
    first, last = max(start - 15, 0), start + length - 5
    first, last = first + powers[first : start + 5].argmin(), last + powers[last : last + 20].argmin()
    part = soxr.resample(audio[first * step : (last + 1) * step], source * speed, rate, "MQ") / rms(audio)
    edge = np.linspace(0, 1, rate // 200, dtype=np.float32)
    part[: len(edge)] *= edge
    part[-len(edge) :] *= edge[::-1]
    return part


def _with_treble(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    """Add a hiss above 7 kHz that follows the consonants, since most speech sets stop at 8 kHz."""
    consonants = colour(rng, audio, rate, 0, low_hz=5000)
    return audio + colour(rng, np.abs(consonants) * white(rng, len(audio)), rate, 3, -3, 9000) * rng.uniform(
        0.3, 2
    )


def _without_pauses(audio: np.ndarray, rate: int) -> np.ndarray:
    """Splice the quiet parts out, as an editor or a jitter buffer does, and repeat what is left."""
    first, size = int(np.argmax(audio != 0)), rate // 8
    blocks = np.resize(audio[first:], (len(audio) // size, size))
    levels = blocks.std(axis=1)
    return np.r_[audio[:first], np.resize(blocks[levels >= 0.05 * levels.max()], len(audio) - first)]


def talker(
    rng: Generator, clips: list[Clip], frames: int, rate: int, busy: float, start: float | None = None
) -> np.ndarray:
    """One performer who sounds for about the fraction `busy` of the time, from `start` seconds on."""
    clip = pick(rng, clips, 0.55)
    speed = log_uniform(rng, 0.82, 1.2) if rng.random() < 0.85 else log_uniform(rng, 0.68, 1.55)
    audio = np.zeros(frames, np.float32)
    position = min(
        round(rate * (rng.exponential(3 * (1 - busy)) if start is None else start)), frames * 7 // 8
    )
    while position < frames:
        if rng.random() < 0.07:
            clip = pick(rng, clips, 0.55)
        part = _phrase(rng, clip, log_uniform(rng, 0.4, 6), speed, rate)[: frames - position]
        audio[position : position + len(part)] = part * from_db(rng.normal(0, 2.5))
        position += len(part) + round(rate * rng.exponential(2 * (1 - busy) / busy))
    if rng.random() < 0.12:
        audio = _without_pauses(audio, rate)
    if rate > 16000 >= clip[1] and rng.random() < 0.8:
        audio = _with_treble(rng, audio, rate)
    return colour(rng, audio, rate, rng.uniform(0, 4), rng.normal(0, 1.2), log_uniform(rng, 20, 250))


def note(rng: Generator, hz: float, frames: int, rate: int, partials: np.ndarray, decay: float) -> np.ndarray:
    time = np.arange(frames, dtype=np.float32) / rate
    phase = 2 * np.pi * hz * time + rng.choice([0, 0, 0.004]).item() * hz * np.sin(35 * time)
    tone = sum(np.sin(float(k) * phase) / float(k) ** 1.2 for k in partials if k * hz < 0.45 * rate)
    return tone * np.exp(-decay * time) * np.minimum(200 * np.minimum(time, time[::-1]), 1)


def music(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """A few instruments on one beat, plucked, held or bell-like, and often drums."""
    audio, beat = np.zeros(frames, np.float32), round(rate * rng.uniform(0.15, 0.5))
    for _ in range(rng.integers(1, 4)):
        root, decay = log_uniform(rng, 55, 900), rng.choice([0.3, 3, 9]).item()
        partials = np.arange(1, rng.integers(3, 14)) if rng.random() < 0.75 else rng.uniform(1, 9, 5)
        length = beat * int(rng.integers(1, 5))
        notes = [note(rng, root * 2 ** (n / 12), length, rate, partials, decay) for n in (0, 2, 4, 7, 9, 12)]
        for start in range(0, frames, length):
            audio[start : start + length] += notes[rng.integers(6)][: frames - start] * rng.uniform(0.4, 1)
    if rng.random() < 0.6:
        fade = np.exp(-np.arange(beat) / (rate * rng.uniform(0.01, 0.08)))
        drums = [at_level(colour(rng, white(rng, beat), rate, 4, tilt) * fade, -10) for tilt in (-9, -2, 2)]
        for start in range(0, frames, beat):
            audio[start : start + beat] += drums[rng.integers(3)][: frames - start]
    return audio


def tones(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """Held pairs of tones, as in ringing and dialling, or chimes."""
    audio, position, decay = np.zeros(frames, np.float32), 0, rng.choice([0, 0, 5]).item()
    while position < frames:
        length = round(rate * log_uniform(rng, 0.1, 2.5))
        partials = np.r_[1, rng.uniform(1.05, 2.7, rng.integers(3))]
        tone = note(rng, log_uniform(rng, 300, 2500), length, rate, partials, decay)
        audio[position : position + length] = tone[: frames - position]
        position += length + round(rate * rng.choice([0, 0.1, 1]))
    return audio


def keys(rng: Generator, frames: int, rate: int, start: float) -> np.ndarray:
    """Keypad tones (DTMF), pressed by hand or dialled by a machine, from `start` seconds on."""
    audio, position = np.zeros(frames, np.float32), min(round(start * rate), frames * 7 // 8)
    usual, pause = log_uniform(rng, 0.05, 0.3), log_uniform(rng, 0.05, 0.9)
    while position < frames:
        time = np.arange(min(round(rate * usual * log_uniform(rng, 0.8, 1.4)), frames - position)) / rate
        for choices in (697, 770, 852, 941), (1209, 1336, 1477, 1209, 1336, 1477, 1633):
            phase = 2 * np.pi * (rng.choice(choices) * rng.normal(1, 0.003) * time + rng.random())
            audio[position : position + len(time)] += np.sin(phase) * from_db(rng.normal(0, 1.5))
        position += len(time) + round(rate * pause * log_uniform(rng, 0.7, 2))
    return audio


def melody(rng: Generator, frames: int, rate: int) -> list[tuple[float, int]]:
    """The pitch and the frames of each note, in one scale, anywhere from a bass's range to a soprano's."""
    root, usual, notes = log_uniform(rng, 90, 620), log_uniform(rng, 0.15, 1.6), list[tuple[float, int]]()
    while sum(length for _, length in notes) < frames:
        semitones = rng.choice([0, 2, 3, 5, 7, 8, 10, 12])
        notes.append((root * 2 ** (semitones / 12), round(rate * usual * rng.choice([0.5, 1, 1, 2]))))
    return notes


def accompaniment(rng: Generator, notes: list[tuple[float, int]], frames: int, rate: int) -> np.ndarray:
    """The notes on an instrument, alone or in chords."""
    chord = [1, *rng.choice([0.5, 0.75, 1.26, 1.5, 2], rng.integers(3), replace=False)]
    partials, decay = np.arange(1, rng.integers(3, 13)), log_uniform(rng, 0.3, 6)
    played = {
        (hz, length): sum(note(rng, float(hz * each), length, rate, partials, decay) for each in chord)
        for hz, length in dict.fromkeys(notes)
    }
    return np.concatenate([played[each] for each in notes])[:frames].astype(np.float32)


def singer(
    rng: Generator, notes: list[tuple[float, int]], frames: int, rate: int, start: float
) -> np.ndarray:
    """A synthetic voice on a vowel: pulses that glide and waver, through formants."""
    time, lengths = np.arange(frames) / rate, [length for _, length in notes]
    glide = round(rate * rng.uniform(0.02, 0.15))
    hz = ndimage.uniform_filter1d(np.repeat([hz for hz, _ in notes], lengths)[:frames], glide)
    hz *= 1 + rng.uniform(0, 0.03) * np.sin(2 * np.pi * rng.uniform(4.5, 7) * time)
    hz *= 1 + log_uniform(rng, 0.002, 0.015) * wander(rng, frames, 8 * frames // rate)
    half, partials = np.pi * np.cumsum(hz / rate), max(int(min(0.47 * rate, 7500) / hz.max()), 1)
    pulses = special.diric(2 * half, 2 * partials + 1) * (2 * partials + 1) - 1
    source = pulses + white(rng, frames) * (rms(pulses) * from_db(rng.uniform(-60, -15)))
    voice = signal.lfilter([1], [1, -np.exp(-2 * np.pi * log_uniform(rng, 100, 1500) / rate)], source)
    for low, high in (280, 850), (850, 2300), (2300, 3400):
        radius, angle = (
            np.exp(-np.pi * rng.uniform(80, 300) / rate),
            2 * np.pi * rng.uniform(low, high) / rate,
        )
        voice = signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], voice)
    levels = [
        np.hanning(length) ** rng.uniform(0.02, 0.5) * from_db(rng.normal(0, 3)) * (rng.random() < 0.88)
        for length in lengths
    ]
    begun = ((time - min(start, time[-1] * 7 / 8)) / 0.04).clip(0, 1)
    return at_level(voice * np.concatenate(levels)[:frames] * begun, 0)
