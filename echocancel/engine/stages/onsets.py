"""The onset detector: says where a new sound begins in the microphone, while the far end could be its cause.

It also keeps the recent past of both ends, in mono at 8 to 16 kHz, so that the sound can be compared with the
far end. It costs two additions for each sample.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from echocancel._limits import LOUDEST, MIN_RATE
from echocancel._native.border import Bound
from echocancel._native.decorators import entry, inlined
from echocancel._native.lanes import zeros

STEPS_PER_SECOND = 100
# A sound is new when it is 10 dB above all of the last 0.5 s. So a talker makes one onset, and not one for
# each syllable. The newest steps are left out of that, because a sound may take 50 ms to rise.
_RISE, _PAST_STEPS, _RISING_STEPS = 10.0, 50, 5
_AUDIBLE = 1e-8  # -80 dBFS. No detector hears a fainter sound, or the echo of one.

_SCALARS = np.dtype(
    [
        ("summed", "i8"),  # frames in the sums, which make the next sample of each ring
        ("far_sum", "f4"),
        ("mic_sum", "f4"),
        ("head", "i8"),  # the rings' next place
        ("filled", "i8"),  # samples of this step
        ("far_energy", "f4"),
        ("mic_energy", "f4"),
        ("sounding_steps", "i8"),  # for which the far end's last sound can still come back
    ]
)


class _State(NamedTuple):
    far: np.ndarray  # a ring
    mic: np.ndarray  # a shorter one, whose length is a power of two that divides the other's
    powers: np.ndarray  # (_PAST_STEPS,): of the microphone's steps, the newest first
    now: np.ndarray  # (1,) of _SCALARS
    decimation: int
    step: int
    far_channels: int
    mic_channels: int


def _new_state(rate: int, far_channels: int, mic_channels: int, delay: float, sound: float) -> _State:
    decimation = rate // MIN_RATE
    short = 1 << round(sound * rate / decimation).bit_length()
    long = short * -(-round((delay + sound) * rate / decimation) // short)
    step, now = round(rate / decimation / STEPS_PER_SECOND), np.zeros(1, _SCALARS)
    return _State(
        zeros(long), zeros(short), zeros(_PAST_STEPS), now, decimation, step, far_channels, mic_channels
    )


class Onsets:
    """It keeps `sound_seconds` of the microphone, and `delay_seconds` more of the far end."""

    def __init__(
        self, rate: int, far_channels: int, mic_channels: int, delay_seconds: float, sound_seconds: float
    ) -> None:
        recipe = partial(_new_state, rate, far_channels, mic_channels, delay_seconds, sound_seconds)
        self._watch = Bound(_watch, recipe)
        self.rate = rate / self._watch.state.decimation
        """Of the audio that is kept."""

    def watch(self, far: np.ndarray, mic: np.ndarray) -> int:
        """Take float32 frames up to the end of a new sound's first step. Return how many, or 0 for all."""
        return self._watch.run(far, mic, _NO_OUTPUT)

    def last(self, far_seconds: float, mic_seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the newest audio of both ends."""
        s = self._watch.state
        head = s.now["head"].item()
        far, mic = (
            ring.take(np.arange(head - round(seconds * self.rate), head), mode="wrap")
            for ring, seconds in ((s.far, far_seconds), (s.mic, mic_seconds))
        )
        return far, mic


_NO_OUTPUT = np.zeros(0, np.float32)


@inlined
def _sum_of(audio: np.ndarray, frame: int, channels: int) -> np.float32:
    summed = np.float32(0)
    for at in range(frame * channels, (frame + 1) * channels):
        summed += audio[at] if abs(audio[at]) <= np.float32(LOUDEST) else np.float32(0)
    return summed


@inlined
def _ends_in_onset(s: _State) -> bool:
    now, loudest = s.now[0], _AUDIBLE
    for age in range(_PAST_STEPS - 1, 0, -1):
        s.powers[age] = s.powers[age - 1]
        if age >= _RISING_STEPS:
            loudest = max(loudest, s.powers[age])
    s.powers[0] = now.mic_energy / s.step
    sounds = now.far_energy / s.step > _AUDIBLE
    now.sounding_steps = len(s.far) // s.step if sounds else max(now.sounding_steps - 1, 0)
    now.filled, now.far_energy, now.mic_energy = 0, 0, 0
    return now.sounding_steps > 0 and s.powers[0] > _RISE * loudest


@entry(lambda: [(_new_state(MIN_RATE, 1, 1, 1, 1), np.float32)], 1)
def _watch(s: _State, far: np.ndarray, mic: np.ndarray, _: np.ndarray) -> int:
    now = s.now[0]
    far_scale = np.float32(1 / (s.decimation * s.far_channels))
    mic_scale = np.float32(1 / (s.decimation * s.mic_channels))
    for frame in range(min(len(far) // s.far_channels, len(mic) // s.mic_channels)):
        now.far_sum += _sum_of(far, frame, s.far_channels)
        now.mic_sum += _sum_of(mic, frame, s.mic_channels)
        now.summed += 1
        if now.summed < s.decimation:
            continue
        played, heard = now.far_sum * far_scale, now.mic_sum * mic_scale
        s.far[now.head], s.mic[now.head & (len(s.mic) - 1)] = played, heard
        now.head = now.head + 1 if now.head + 1 < len(s.far) else 0
        now.far_energy += played * played
        now.mic_energy += heard * heard
        now.summed, now.far_sum, now.mic_sum = 0, 0, 0
        now.filled += 1
        if now.filled == s.step and _ends_in_onset(s):
            return frame + 1
    return 0
