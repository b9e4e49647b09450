"""Puts a whole synthetic call together."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from tools.train.synthetic import changes, hardware, sources
from tools.train.synthetic.noises import background
from tools.train.synthetic.shaping import (
    active_rms,
    at_level,
    colour,
    from_db,
    log_uniform,
    rms,
    through,
    white,
)
from tools.train.synthetic.sources import Material

SECONDS = 12
_RATES = {8000: 0.1, 16000: 0.74, 24000: 0.07, 32000: 0.02, 48000: 0.07}


@dataclass(frozen=True)
class Call:
    rate: int
    far: np.ndarray  # (frames, channels)
    mic: np.ndarray
    voice: np.ndarray  # the parts of `mic` that are not echo
    noise: np.ndarray
    moments: list[int]  # samples at which the echo began or changed, or a voice broke in


def _levelled(audio: np.ndarray, dbfs: float) -> np.ndarray:
    return audio * (from_db(dbfs) / active_rms(audio))


def _turns(rng: Generator, frames: int, rate: int) -> list[tuple[int, int]]:
    """When the far end sounds: all along, or in turns with silence between, as an agent's does."""
    start = round(rate * rng.choice([0, rng.uniform(0, 2)]))
    if rng.random() < 0.6:
        return [(start, frames)]
    turns = []
    while start < frames - rate // 2:
        stop = start + round(rate * rng.uniform(1.2, 4))
        turns.append((start, min(stop, frames)))
        start = stop + round(rate * rng.uniform(0.5, 2.2))
    return turns


def _far_end(
    rng: Generator, material: Material, frames: int, rate: int, turns: list[tuple[int, int]]
) -> np.ndarray:
    """Mostly speech; otherwise music, speech over music, or speech cut by tones or noise."""
    busy, kind = rng.uniform(0.55 if len(turns) == 1 else 0.9, 1), rng.random()
    audio = at_level(sources.talker(rng, material, frames, rate, busy, 0), 0)
    if kind < 0.1:
        recorded = sources.excerpt(
            rng, sources.pick(rng, material.music), frames, rate, log_uniform(rng, 0.8, 1.2)
        )
        music = recorded if kind < 0.07 else at_level(sources.music(rng, frames, rate), 0)
        audio = music + audio * rng.choice([0, 0, 1, 3]).item()
    elif kind < 0.16:
        start, stop = np.sort(rng.integers(-frames // 4, frames, 2)).clip(0)
        other = sources.tones(rng, frames, rate) if kind < 0.145 else background(rng, material, frames, rate)
        audio[start:stop] = at_level(other, rng.uniform(-6, 6))[start:stop]
    played = np.zeros(frames, np.float32)
    for start, stop in turns:
        played[start:stop] = np.roll(audio, turns[0][0])[start:stop]
    if rng.random() < (0.65 if len(turns) == 1 else 0.25):
        played += background(rng, material, frames, rate) * rms(audio) * from_db(rng.uniform(-65, -12))
    return colour(rng, played, rate, 0, high_hz=rng.uniform(3400, 7500)) if rng.random() < 0.12 else played


def _route(rng: Generator, material: Material, played: np.ndarray, rate: int) -> np.ndarray:
    """The far end's channels through loudspeakers and a room, at level 1."""
    kind = rng.random()
    if kind < 0.06:
        return _levelled(through(played.sum(axis=1), hardware.hall(rng, material, rate)), 0)
    channels = (channel if kind < 0.36 else hardware.loudspeaker(rng, channel, rate) for channel in played.T)
    return _levelled(
        np.sum([hardware.acoustic_path(rng, material, each, rate) for each in channels], axis=0), 0
    )


def _echo(
    rng: Generator, material: Material, far: np.ndarray, rate: int, turns: list[int], moments: list[int]
) -> np.ndarray:
    frames, kind, delay = len(far), rng.random(), changes.usual_delay(rng)
    played = far * changes.volume(rng, frames, rate, moments)[:, np.newaxis] if kind < 0.19 else far
    sound = _route(rng, material, played, rate) * (active_rms(played[:, 0]) / active_rms(far[:, 0]))
    if 0.19 < kind < 0.22:
        sound = sound * changes.volume(rng, frames, rate, moments)
    elif 0.22 < kind < 0.36:  # another route, in place of the first or beside it
        later = round(rate * (rng.uniform(0, 0.007) if kind < 0.25 else rng.uniform(0, 0.5)))
        other = np.r_[np.zeros(later, np.float32), _route(rng, material, far, rate)][:frames]
        sound, other = rng.permutation([sound, other * from_db(rng.normal(-2, 5))])
        moved = changes.switch(rng, frames, rate, moments) if kind < 0.32 else np.ones(frames, bool)
        sound = np.where(moved, other if kind < 0.3 else sound + other, sound)
    if rng.random() < 0.35:
        sound = changes.on_another_clock(rng, sound, rate)
    moments += [round(start + delay * rate) for start in turns[:1]]
    return changes.delayed(rng, sound, rate, delay, turns, moments)


def _near_voice(rng: Generator, material: Material, frames: int, rate: int, moments: list[int]) -> np.ndarray:
    start, busy, kind = None, rng.uniform(0.25, 1), rng.random()
    if kind < 0.35:  # breaks in late
        start = rng.uniform(0, 0.8 * frames / rate)
    elif kind < 0.6 and moments:  # or soon after the echo has changed
        start, busy = max(rng.choice(moments) / rate + rng.uniform(-0.1, 1.5), 0), rng.uniform(0.6, 1)
    voice = sources.talker(rng, material, frames, rate, busy, start)
    moments.append(int(np.argmax(np.abs(voice) > 0.05 * np.abs(voice).max())))
    if rng.random() < 0.4:
        voice = voice + through(voice, hardware.room(rng, material, rate)) * from_db(rng.uniform(-15, 8))
    return voice


def _microphone(rng: Generator, parts: list[np.ndarray], rate: int, moments: list[int]) -> list[np.ndarray]:
    """What a device does to echo, voice and noise before we hear them."""
    echo, voice, noise = parts
    kind = rng.random()
    if echo.any() and kind < 0.1:
        echo = hardware.mangled(rng, echo, rate)
    if echo.any() and 0.08 < kind < 0.13:
        echo = hardware.ducked(rng, echo, voice, rate) if voice.any() else echo
    parts = hardware.coded(rng, [echo, voice, noise], rate) if rng.random() < 0.07 else [echo, voice, noise]
    if rng.random() < 0.18:
        parts = hardware.gated(rng, parts, rate)
    gain = from_db(min(0, -16 - 20 * np.log10(active_rms(np.sum(parts, axis=0)))))
    if rng.random() < 0.15:
        gain = gain * hardware.compressor_gain(rng, np.sum(parts, axis=0), rate)
    if rng.random() < 0.09:  # it clips
        gain = gain * log_uniform(rng, 0.15, 1.5) / active_rms(gain * np.sum(parts, axis=0))
    elif rng.random() < 0.03:  # its own volume changes, and it hisses even when muted
        hiss = white(rng, len(noise)) * rms(noise) * from_db(rng.uniform(-30, -5))
        gain = gain * changes.volume(rng, len(noise), rate, moments).clip(0, 2)
        return [parts[0] * gain, parts[1] * gain, parts[2] * gain + hiss]
    return [part * gain for part in parts]


def make_call(rng: Generator, material: Material, noisy: bool, far_share: float) -> Call:
    """A `noisy` call has loud and lively backgrounds. `far_share` is the chance that it has a far end."""
    rate = int(rng.choice(list(_RATES), p=list(_RATES.values())))
    frames, level, silence = SECONDS * rate, rng.uniform(-45, -15), np.zeros(SECONDS * rate, np.float32)
    has_far = rng.random() < far_share
    has_echo, has_voice = has_far and rng.random() < 0.85, rng.random() < (0.97 if noisy else 0.82)
    turns, moments = _turns(rng, frames, rate), list[int]()
    channels = [_far_end(rng, material, frames, rate, turns) if has_far else white(rng, frames)]
    if has_far and rng.random() < 0.03:
        channels.append(
            channels[0] + _far_end(rng, material, frames, rate, turns) * from_db(rng.uniform(-30, 10))
        )
    far = np.stack([_levelled(channel, -24) for channel in channels], axis=1).clip(-1, 1)
    starts = [start for start, _ in turns]
    if has_echo:
        played = hardware.coded(rng, [far[:, 0]], rate)[0][:, np.newaxis] if rng.random() < 0.05 else far
        echo = _echo(rng, material, played, rate, starts, moments) * from_db(level)
    else:
        echo, moments = silence, starts[:1]
    voice_level = level + float(np.clip(rng.normal(0, 8.5), -24, 25))
    voice = (
        _levelled(_near_voice(rng, material, frames, rate, moments), voice_level) if has_voice else silence
    )
    if noisy:
        noise_level = voice_level - rng.triangular(-6, 4, 30)
    else:
        noise_level = (min(level + 5, voice_level) if has_voice else level) - rng.uniform(8, 55)
    noise = background(rng, material, frames, rate, noisy) * from_db(noise_level)
    echo, voice, noise = (
        part.astype(np.float32) for part in _microphone(rng, [echo, voice, noise], rate, moments)
    )
    if has_far and rng.random() < 0.07:
        far = changes.with_holes(rng, far, rate)
    far_gain = from_db(rng.uniform(-15, 8)) if has_far else rng.choice([0, 0, 0, 0.002])
    return Call(
        rate, (far * far_gain).astype(np.float32), (echo + voice + noise).clip(-1, 1), voice, noise, moments
    )


def make_monologue(rng: Generator, material: Material) -> Call:
    """One voice that talks for most of the time in a lively background, with no far end."""
    rate = int(rng.choice(list(_RATES), p=list(_RATES.values())))
    frames, level = SECONDS * rate, rng.uniform(-45, -20)
    voice = sources.talker(rng, material, frames, rate, rng.uniform(0.6, 1), rng.exponential(1))
    if rng.random() < 0.2:
        voice = voice + through(voice, hardware.room(rng, material, rate)) * from_db(rng.uniform(-15, 5))
    under_db = rng.triangular(-6, 4, 25) if rng.random() < 0.94 else rng.uniform(25, 60)
    voice = _levelled(voice, level)
    noise = background(rng, material, frames, rate, lively=True) * from_db(level - under_db)
    return Call(rate, np.zeros((frames, 1), np.float32), (voice + noise).clip(-1, 1), voice, noise, [])
