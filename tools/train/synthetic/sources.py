"""What the two ends of a synthetic call say and play, and the noise around them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile as sf
import soxr
from numpy.random import Generator

from tools.train.synthetic.shaping import at_level, colour, from_db, log_uniform, rms, white

Clip = tuple[np.ndarray, int]


_HELD_OUT = 10  # every tenth voice, noise, room and piece of music is used only for validation
_SUFFIXES = (".flac", ".opus", ".ogg", ".wav")


@dataclass(frozen=True)
class Material:
    speech: list[Clip]  # one for each voice
    rooms: list[Clip]
    noise: list[Clip]
    music: list[Clip]
    typing: list[Clip]

    def part(self, held_out: bool) -> "Material":
        """The clips for validation, or the others. A kind with too few to split serves both."""

        def chosen(clips: list[Clip]) -> list[Clip]:
            return [
                clip for i, clip in enumerate(clips) if (i % _HELD_OUT == _HELD_OUT - 2) == held_out
            ] or clips

        return Material(*map(chosen, (self.speech, self.rooms, self.noise, self.music, self.typing)))


def read_material(folder: Path) -> Material:
    kinds = {name: _read_clips(folder / name, "*") for name in ("speech", "rooms", "noise", "music")}
    return Material(**kinds, typing=_read_clips(folder / "noise", "keystrokes*"))


def _read_clips(folder: Path, pattern: str) -> list[Clip]:
    """The first channel of each audio file."""
    files = sorted(path for path in folder.rglob(pattern) if path.suffix.lower() in _SUFFIXES)
    if not files:
        raise ValueError(f"{folder} holds no audio named {pattern}; add {', '.join(_SUFFIXES)} files")
    return [
        (audio[:, 0], rate)
        for audio, rate in (sf.read(path, dtype="float32", always_2d=True) for path in files)
    ]


def pick(rng: Generator, clips: list[Clip], power: float = 0.85) -> Clip:
    """A clip, with odds that go as its length to `power`."""
    odds = np.array([len(audio) / rate for audio, rate in clips]) ** power
    return clips[rng.choice(len(clips), p=odds / odds.sum())]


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


def talker(
    rng: Generator, material: Material, frames: int, rate: int, busy: float, start: float | None = None
) -> np.ndarray:
    """One voice that speaks for about the fraction `busy` of the time, from `start` seconds on."""
    clip, speed = pick(rng, material.speech), log_uniform(rng, 0.8, 1.2)
    audio = np.zeros(frames, np.float32)
    position = min(
        round(rate * (rng.exponential(3 * (1 - busy)) if start is None else start)), frames * 7 // 8
    )
    while position < frames:
        if rng.random() < 0.07:
            clip = pick(rng, material.speech)
        part = _phrase(rng, clip, log_uniform(rng, 0.4, 6), speed, rate)[: frames - position]
        audio[position : position + len(part)] = part * from_db(rng.normal(0, 2.5))
        position += len(part) + round(rate * rng.exponential(2 * (1 - busy) / busy))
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
