"""Puts a whole synthetic call together."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tools.train.synthetic import changes, hardware, sources
from tools.train.synthetic.material import Material, pick
from tools.train.synthetic.noises import background, buzz
from tools.train.synthetic.scenery import scenery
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

SECONDS = 12
_RATES = {8000: 0.14, 16000: 0.74, 24000: 0.05, 32000: 0.01, 48000: 0.06}

Melody = list[tuple[float, int]]


class Odds(NamedTuple):
    """What sets one kind of call apart."""

    seconds: int = SECONDS
    far: float = 0.98  # the chance of a far end,
    echo: float = 0.87  # of its echo,
    voice: float = 0.85  # and of a wanted sound at the near end
    performance: float = 0.17  # the chance that this sound is not speech
    rough: float = 1.0  # multiplies the odds of devices that move, clip, gate and scramble
    noisy: float = 0.04  # the chance of a loud and lively background
    denoising: bool = False  # whether instruments and chimes belong to the background
    # Every kind has a few of the following. These are further chances of each.
    muted: float = 0.0  # The loudspeaker is muted for a while.
    bassy: float = 0.0  # It turns the bass into harmonics or a rattle.
    melodic: float = 0.0  # It plays an accompaniment, to which the near end may sing along.
    buzzing: float = 0.0  # A lamp or a motor is about as loud as a voice.
    swelling: float = 0.0  # The background starts faint and rises, as when a fan or a microphone starts.
    leaking: float = 0.0  # The echo is faint, as from a headset that leaks.
    late: float = 0.0  # The first echo comes late, as when a caller turns to the speakerphone.
    buried: float = 0.0  # A clean loudspeaker plays far over the voice, which only the filters can free.


class Call(NamedTuple):
    rate: int
    far: np.ndarray  # (frames, channels)
    mic: np.ndarray
    voice: np.ndarray  # the parts of `mic` that are not echo: the wanted sound, and the background
    noise: np.ndarray
    moments: list[int]  # samples at which the echo began or changed, or a voice broke in


def _levelled(audio: np.ndarray, dbfs: float) -> np.ndarray:
    return audio * (from_db(dbfs) / active_rms(audio))


def _turns(rng: Generator, frames: int, rate: int) -> list[tuple[int, int]]:
    """When the far end sounds: all along, or in turns with silence between, as an agent's does."""
    start = round(rng.choice([0, rng.uniform(0, frames / 6), rng.uniform(0, frames / 6)]))
    if rng.random() < 0.6:
        return [(start, frames)]
    turns = []
    while start < frames - rate // 2:
        stop = start + round(rate * rng.uniform(1.2, 4))
        turns.append((start, min(stop, frames)))
        start = stop + round(rate * rng.uniform(0.5, 2.2))
    return turns


def _music(rng: Generator, material: Material, frames: int, rate: int) -> np.ndarray:
    if rng.random() < 0.7:
        return sources.excerpt(rng, pick(rng, material.music), frames, rate, log_uniform(rng, 0.8, 1.2))
    return at_level(sources.music(rng, frames, rate), 0)


def _programme(rng: Generator, material: Material, frames: int, rate: int, busy: float) -> np.ndarray:
    """Mostly speech; otherwise music, speech over music, or speech cut by tones or noise."""
    kind = rng.random()
    voices = material.speech if kind < 0.985 else material.singing + material.instruments
    audio = at_level(sources.talker(rng, voices, frames, rate, busy, 0), 0)
    if kind < 0.1:
        return _music(rng, material, frames, rate) + audio * rng.choice([0, 0, 1, 3]).item()
    if kind < 0.17:
        start, stop = np.sort(rng.integers(-frames // 2, frames, 2)).clip(0)
        if kind < 0.145:
            other = sources.tones(rng, frames, rate)
        else:
            other = (
                sources.keys(rng, frames, rate, 0)
                if kind < 0.155
                else background(rng, material, frames, rate)
            )
        audio[start:stop] = at_level(other, rng.uniform(-6, 6))[start:stop]
    return audio


def _far_end(
    rng: Generator, material: Material, frames: int, rate: int, turns: list[tuple[int, int]]
) -> np.ndarray:
    audio = _programme(rng, material, frames, rate, rng.uniform(0.55 if len(turns) == 1 else 0.9, 1))
    played, audio = np.zeros(frames, np.float32), np.roll(audio, turns[0][0])
    for start, stop in turns:
        played[start:stop] = audio[start:stop]
    if rng.random() < (0.55 if len(turns) == 1 else 0.25):
        played += background(rng, material, frames, rate) * rms(audio) * from_db(rng.uniform(-65, -12))
    return colour(rng, played, rate, 0, high_hz=rng.uniform(3400, 7500)) if rng.random() < 0.12 else played


def _route(rng: Generator, material: Material, played: np.ndarray, rate: int, rough: float) -> np.ndarray:
    """The far end's channels through loudspeakers and a room, at level 1."""
    kind = rng.random()
    if kind < 0.05:
        return _levelled(through(played.sum(axis=1), hardware.hall(rng, material, rate)), 0)
    linear = kind < 0.05 + 0.4 / rough
    channels = (channel if linear else hardware.loudspeaker(rng, channel, rate) for channel in played.T)
    return _levelled(
        np.sum([hardware.acoustic_path(rng, material, each, rate, rough) for each in channels], axis=0), 0
    )


def _echo(
    rng: Generator,
    material: Material,
    far: np.ndarray,
    rate: int,
    turns: list[int],
    moments: list[int],
    odds: Odds,
) -> np.ndarray:
    frames, kind, delay, rough = len(far), rng.random(), changes.usual_delay(rng), odds.rough
    if rng.random() < odds.bassy:
        far = np.stack([hardware.bass_amplifier(rng, channel, rate) for channel in far.T], axis=1)
    if rng.random() < 0.04:
        far = hardware.coded(rng, [far[:, 0]], rate)[0][:, np.newaxis]
    played = far * changes.volume(rng, frames, rate, moments)[:, np.newaxis] if kind < 0.17 else far
    if rng.random() < odds.muted:
        played = far * changes.mutes(rng, frames, rate, moments)[:, np.newaxis]
    if rng.random() < odds.late:
        played = played * changes.late_start(rng, frames, rate, moments)[:, np.newaxis]
    if kind > 0.94:
        played = changes.with_gaps(rng, played, rate, turns)
    sound = _route(rng, material, played, rate, rough) * (active_rms(played[:, 0]) / active_rms(far[:, 0]))
    if 0.17 < kind < 0.2:
        sound = sound * changes.volume(rng, frames, rate, moments)
    elif 0.2 < kind < 0.32:  # another route, in place of the first or beside it
        later = round(rate * (rng.uniform(0, 0.007) if kind < 0.23 else rng.uniform(0, 0.5)))
        other = np.r_[np.zeros(later, np.float32), _route(rng, material, far, rate, rough)][:frames]
        sound, other = rng.permutation([sound, other * from_db(rng.normal(-2, 5))])
        moved = changes.switch(rng, frames, rate, moments) if kind < 0.29 else np.ones(frames, bool)
        sound = np.where(moved, other if kind < 0.275 else sound + other, sound)
    if rng.random() < 0.3:
        sound = changes.on_another_clock(rng, sound, rate)
    moments += [round(start + delay * rate) for start in turns[:1]]
    sound = changes.delayed(rng, sound, rate, delay, turns, moments)
    return sound * changes.bursts(rng, frames, rate, moments) if 0.32 < kind < 0.38 else sound


def _clean_echo(rng: Generator, material: Material, far: np.ndarray, rate: int) -> np.ndarray:
    """That of a good loudspeaker in a still room, on the microphone's own clock, at level 1."""
    delay = np.zeros(round(rate * log_uniform(rng, 0.003, 0.15)), np.float32)
    return _levelled(through(far.sum(axis=1), np.r_[delay, hardware.room(rng, material, rate)]), 0)


def _performance(
    rng: Generator, material: Material, frames: int, rate: int, busy: float, start: float, denoising: bool
) -> np.ndarray:
    """Singing or keypad tones. Unless `denoising`, it may also be an instrument or a chime."""
    kind = rng.uniform(0, 0.6 if denoising else 1)
    if kind < 0.26:
        return sources.talker(rng, material.singing, frames, rate, max(busy, 0.6), start)
    if kind < 0.4:
        return sources.singer(rng, sources.melody(rng, frames, rate), frames, rate, start)
    if kind < 0.6:
        pressed = sources.keys(rng, frames, rate, start)
        if rng.random() < 0.3:  # The caller speaks first.
            turn = np.arange(frames) < rng.uniform(0.3, 0.7) * frames
            spoken = sources.talker(rng, material.speech, frames, rate, busy, start)
            return np.where(turn, _levelled(spoken, rng.uniform(-10, 3)), pressed)
        return pressed
    if kind < 0.88:
        players = range(rng.choice([1, 1, 2]))
        return np.sum(
            [sources.talker(rng, material.instruments, frames, rate, 0.95, start) for _ in players], 0
        )
    if kind < 0.93:
        played = sources.excerpt(rng, pick(rng, material.music), frames, rate, log_uniform(rng, 0.7, 1.4))
    elif kind < 0.97:
        played = sources.accompaniment(rng, sources.melody(rng, frames, rate), frames, rate)
    else:
        played = sources.tones(rng, frames, rate)
    return played * ((np.arange(frames, dtype=np.float32) / rate - start) / 0.01).clip(0, 1)


def _wanted_sound(
    rng: Generator,
    material: Material,
    odds: Odds,
    rate: int,
    moments: list[int],
    shared_melody: Melody | None,
) -> np.ndarray:
    frames, busy, kind = odds.seconds * rate, rng.uniform(0.3, 1), rng.random()
    if kind < 0.4:  # It breaks in late,
        start = rng.uniform(0, 0.8 * odds.seconds)
    elif kind < 0.65 and moments:  # or soon after the echo has changed.
        start, busy = max(rng.choice(moments) / rate + rng.uniform(-0.1, 1.5), 0), rng.uniform(0.6, 1)
    else:
        start = rng.exponential(odds.seconds / 4 * (1 - busy)) * (kind < 0.93)
    start = min(start, odds.seconds * 7 / 8)
    if shared_melody and rng.random() >= odds.melodic / 2:
        voice = sources.singer(rng, shared_melody, frames, rate, start)
    elif rng.random() < odds.performance:
        voice = _performance(rng, material, frames, rate, busy, start, odds.denoising)
    else:
        voice = sources.talker(rng, material.speech, frames, rate, busy, start)
    moments.append(int(np.argmax(np.abs(voice) > 0.05 * np.abs(voice).max())))
    if rng.random() < 0.35:
        voice = voice + through(voice, hardware.room(rng, material, rate)) * from_db(rng.uniform(-15, 8))
    return voice


def _own_canceller(
    rng: Generator, echo: np.ndarray, voice: np.ndarray, rate: int, moments: list[int], rough: float
) -> np.ndarray:
    """What a device's own attempts at echo control leave of the echo."""
    kind = rng.random()
    if rng.random() < 0.07 * rough:
        echo = hardware.mangled(rng, echo, rate)
    if voice.any() and kind < 0.08:
        if kind < 0.04:
            return hardware.ducked(rng, echo, voice, rate)
        return echo * changes.half_duplex(rng, voice, rate, moments)
    return echo


def _microphone(
    rng: Generator, parts: list[np.ndarray], rate: int, moments: list[int], rough: float
) -> list[np.ndarray]:
    """Return the microphone, and the voice and the noise in it, after what a device does to all three."""
    parts = hardware.coded(rng, parts, rate) if rng.random() < 0.04 else parts
    if rng.random() < 0.13 * rough:
        parts = hardware.gated(rng, parts, rate)
    heard = np.sum(parts, axis=0)
    gain = from_db(min(0, -16 - 20 * np.log10(active_rms(heard))))
    if rng.random() < 0.12 * rough:
        gain = gain * hardware.compressor_gain(rng, heard, rate)
    if rng.random() < 0.08 * rough and parts[0].any():  # A loud echo overloads it.
        gain = gain * log_uniform(rng, 0.2, 2) / active_rms(gain * heard)
        after = 1 if rng.random() < 0.6 else from_db(rng.uniform(-18, 0))
        mic = hardware.overloaded(rng, heard * gain, rate)
        return [mic * after, parts[1] * gain * after, parts[2] * gain * after]
    if rng.random() < 0.02:  # A shout does.
        gain = gain * log_uniform(rng, 0.15, 0.8) / active_rms(gain * heard)
    elif rng.random() < 0.03:  # Its own volume changes, and it hisses even when muted.
        hiss = white(rng, len(heard)) * rms(parts[2]) * from_db(rng.uniform(-30, -5))
        gain = gain * changes.volume(rng, len(heard), rate, moments).clip(0, 2)
        return [heard * gain + hiss, parts[1] * gain, parts[2] * gain + hiss]
    return [heard * gain, parts[1] * gain, parts[2] * gain]


def _far_channels(
    rng: Generator, material: Material, frames: int, rate: int, turns: list[tuple[int, int]]
) -> list[np.ndarray]:
    first = _far_end(rng, material, frames, rate, turns)
    if rng.random() > 0.02:
        return [first]
    return [first, first + _far_end(rng, material, frames, rate, turns) * from_db(rng.uniform(-30, 10))]


def make_call(rng: Generator, material: Material, odds: Odds) -> Call:
    rate = int(rng.choice(list(_RATES), p=list(_RATES.values())))
    frames, level = odds.seconds * rate, rng.uniform(-45, -15)
    has_far, has_echo, has_voice, noisy, buried = rng.random(5) < (
        odds.far,
        odds.echo,
        odds.voice,
        odds.noisy,
        odds.buried,
    )
    turns, moments, silence = _turns(rng, frames, rate), list[int](), np.zeros(frames, np.float32)
    # Now and then the near end sings along, on the very notes that the loudspeaker plays.
    melodic = rng.random() < odds.melodic + 0.12 * odds.performance
    melody = sources.melody(rng, frames, rate) if melodic else None
    if melody:
        channels = [sources.accompaniment(rng, melody, frames, rate)]
    elif buried and rng.random() < 0.75:
        channels = [_music(rng, material, frames, rate)]
    else:
        channels = _far_channels(rng, material, frames, rate, turns) if has_far else [white(rng, frames)]
    far = np.stack([_levelled(channel, -24) for channel in channels], axis=1).clip(-1, 1)
    starts, echo = [start for start, _ in turns], silence
    if buried:
        level = rng.uniform(-30, -16)
        echo = _clean_echo(rng, material, far, rate) * from_db(level)
    elif has_far and has_echo:
        echo = _echo(rng, material, far, rate, starts, moments, odds) * from_db(level)
    else:
        moments = starts[:1]
    voice_level = level + (rng.uniform(-30, -12) if buried else float(np.clip(rng.normal(-1, 8), -22, 25)))
    if has_voice and not buried and rng.random() < odds.leaking + 0.06:
        echo = echo * from_db(voice_level - level - rng.uniform(20, 50))
    voice = (
        _levelled(_wanted_sound(rng, material, odds, rate, moments, melody), voice_level)
        if has_voice
        else silence
    )
    if noisy:
        noise_level = voice_level - rng.triangular(-6, 6, 32)
    else:
        noise_level = (min(level + 5, voice_level) if has_voice else level) - rng.uniform(8, 60)
    noise = scenery(rng, material, frames, rate, noisy, odds.denoising) * from_db(noise_level)
    if rng.random() < odds.buzzing:
        noise = noise + buzz(rng, frames, rate) * from_db(voice_level - rng.uniform(0, 28))
    if rng.random() < odds.swelling:
        noise = noise * from_db(rng.uniform(0, 15) * (not noisy)) * changes.swell(rng, frames, rate)
    if echo.any() and not buried:
        echo = _own_canceller(rng, echo, voice, rate, moments, odds.rough)
    mic, voice, noise = (
        part.astype(np.float32) for part in _microphone(rng, [echo, voice, noise], rate, moments, odds.rough)
    )
    if has_far and not buried and rng.random() < 0.06:
        far = changes.with_holes(rng, far, rate)
    if has_far and rng.random() < 0.03:  # The converter that reads the amplifier back clips.
        limit = active_rms(far[:, 0]) * rng.uniform(1.3, 4)
        far = far.clip(-limit, limit)
    far_gain = from_db(rng.uniform(-15, 8)) if has_far else rng.choice([0, 0, 0, 0.002])
    return Call(rate, (far * far_gain).astype(np.float32), mic.clip(-1, 1), voice, noise, moments)


def make_monologue(rng: Generator, material: Material) -> Call:
    """One voice that sounds for most of the time in a lively background, with no far end."""
    rate = int(rng.choice(list(_RATES), p=list(_RATES.values())))
    frames, level, busy, start = (
        SECONDS * rate,
        rng.uniform(-45, -20),
        rng.uniform(0.6, 1),
        rng.exponential(1),
    )
    start *= rng.random() < 0.85
    if performs := rng.random() < 0.17:
        voice = _performance(rng, material, frames, rate, busy, start, denoising=True)
    else:
        voice = sources.talker(rng, material.speech, frames, rate, busy, start)
    if rng.random() < 0.2:
        voice = voice + through(voice, hardware.room(rng, material, rate)) * from_db(rng.uniform(-15, 5))
    quiet = rng.random() < (0.35 if performs else 0.07)
    under_db = rng.uniform(25, 65) if quiet else rng.triangular(-6, 4, 25)
    voice = _levelled(voice, level)
    noise = scenery(rng, material, frames, rate, lively=True, tonal=True) * from_db(level - under_db)
    return Call(rate, np.zeros((frames, 1), np.float32), (voice + noise).clip(-1, 1), voice, noise, [])
