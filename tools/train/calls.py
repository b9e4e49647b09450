"""Puts a whole synthetic call together."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from tools.train import hardware, sources
from tools.train.shaping import active_rms, from_db, rms, white
from tools.train.sources import Material

SECONDS = 12
_RATES = {8000: 0.09, 16000: 0.77, 24000: 0.04, 32000: 0.03, 48000: 0.07}


@dataclass(frozen=True)
class Call:
    rate: int
    far: np.ndarray  # (frames, channels)
    mic: np.ndarray
    voice: np.ndarray  # the parts of `mic` that are not echo
    noise: np.ndarray
    has_echo: bool


def _levelled(audio: np.ndarray, dbfs: float) -> np.ndarray:
    return audio * (from_db(dbfs) / active_rms(audio))


def _echo(rng: Generator, material: Material, far: np.ndarray, rate: int) -> np.ndarray:
    ideal = rng.random() < 0.25
    played = (channel if ideal else hardware.loudspeaker(rng, channel, rate) for channel in far.T)
    sound = np.sum([hardware.acoustic_path(rng, material, channel, rate) for channel in played], axis=0)
    return hardware.delayed(rng, sound, rate)


def _rough_echo(rng: Generator, material: Material, far: np.ndarray, rate: int) -> np.ndarray:
    kind = rng.random()
    if kind < 0.3:
        return hardware.delayed(
            rng, hardware.through(far.sum(axis=1), hardware.hall(rng, material, rate)), rate
        )
    echo = _echo(rng, material, far, rate)
    return hardware.mangled(rng, echo, rate) if kind < 0.75 else echo


def _near_voice(rng: Generator, material: Material, frames: int, rate: int) -> np.ndarray:
    voice = sources.talker(rng, material, frames, rate, rng.uniform(0.25, 1))
    if rng.random() < 0.55:
        voice = voice + hardware.through(voice, hardware.room(rng, material, rate)) * from_db(
            rng.uniform(-15, 8)
        )
    if rng.random() < 0.3:  # breaks in late
        start = rng.integers(frames * 3 // 4)
        voice = np.r_[np.zeros(start, np.float32), voice[: frames - start]]
    return voice


def make_call(rng: Generator, material: Material, rough: bool = False) -> Call:
    """`rough` calls are mostly of the rare, hard kinds: halls, mangled echo, and clipping."""
    rate = int(rng.choice(list(_RATES), p=list(_RATES.values())))
    frames, level = SECONDS * rate, rng.uniform(-45, -15)
    channels = [sources.far_end(rng, material, frames, rate)]
    if rng.random() < 0.04:
        channels.append(
            channels[0] + sources.far_end(rng, material, frames, rate) * from_db(rng.uniform(-30, 10))
        )
    far = np.stack([_levelled(channel, -24) for channel in channels], axis=1).clip(-1, 1)
    has_echo, has_voice = rng.random() < 0.9, rng.random() < (0.7 if rough else 0.82)
    silence = np.zeros(frames, np.float32)
    echo = (
        _levelled((_rough_echo if rough else _echo)(rng, material, far, rate), level) if has_echo else silence
    )
    voice_level = level + float(np.clip(rng.normal(-1, 9), -22, 25))
    voice = _levelled(_near_voice(rng, material, frames, rate), voice_level) if has_voice else silence
    quietest = min(level + 5, voice_level) if has_voice else level
    noise = sources.background(rng, material, frames, rate) * from_db(quietest - rng.uniform(8, 55))
    if not has_echo and rng.random() < 0.3:
        far *= rng.random() < 0.5 and white(rng, frames)[:, np.newaxis] * 0.01

    parts = [echo, voice, noise]
    if rng.random() < (0.3 if rough else 0.15):
        parts = hardware.gated(rng, parts, rate)
    gain = from_db(min(0, -16 - voice_level))
    if rng.random() < 0.15:
        gain = gain * hardware.compressor_gain(rng, np.sum(parts, axis=0), rate)
    if rng.random() < (0.2 if rough else 0.1):  # the microphone clips
        gain = gain * rng.uniform(0.15, 0.9) / max(active_rms(gain * np.sum(parts, axis=0)), rms(noise))
    echo, voice, noise = ((part * gain).astype(np.float32) for part in parts)
    far = (far * from_db(rng.uniform(-15, 8))).astype(np.float32)
    return Call(rate, far, (echo + voice + noise).clip(-1, 1), voice, noise, has_echo)
