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
_SPARE_SECONDS = 0.05  # in each ring, for the canceller's latency and the error of its delay
_AUDIBLE = 1e-8  # -80 dBFS. No detector hears a fainter sound, or the echo of one.

_END_SCALARS = np.dtype(
    [
        ("summed", "i8"),  # samples in the sum, which makes the ring's next one
        ("head", "i8"),  # that one's place
        ("sum", "f4"),
        ("energy", "f4"),  # of this step
    ]
)
_SCALARS = np.dtype(
    [
        ("filled", "i8"),  # frames of this step
        ("sounding_steps", "i8"),  # for which the far end's last sound can still come back
    ]
)


class _End(NamedTuple):
    ring: np.ndarray
    now: np.ndarray  # (1,) of _END_SCALARS
    channels: int

    def last(self, samples: int) -> np.ndarray:
        head = self.now["head"].item()
        return self.ring.take(np.arange(head - samples, head), mode="wrap")


class _State(NamedTuple):
    far: _End
    mic: _End
    powers: np.ndarray  # (_PAST_STEPS,): of the microphone's steps, the newest first
    now: np.ndarray  # (1,) of _SCALARS
    decimation: int
    step: int  # in the rings' samples


def _new_state(rate: int, far_channels: int, mic_channels: int, delay: float, sound: float) -> _State:
    decimation = rate // MIN_RATE
    far, mic = (
        _End(
            zeros(round((seconds + _SPARE_SECONDS) * rate / decimation)), np.zeros(1, _END_SCALARS), channels
        )
        for seconds, channels in ((delay + sound, far_channels), (sound, mic_channels))
    )
    step = round(rate / decimation / STEPS_PER_SECOND)
    return _State(far, mic, zeros(_PAST_STEPS), np.zeros(1, _SCALARS), decimation, step)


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
        return s.far.last(round(far_seconds * self.rate)), s.mic.last(round(mic_seconds * self.rate))


_NO_OUTPUT = np.zeros(0, np.float32)


@inlined
def _decimate(end: _End, audio: np.ndarray, start: int, stop: int, decimation: int) -> None:
    now, span = end.now[0], decimation * end.channels
    summed, head, partial_sum, energy = now.summed, now.head, now.sum, now.energy
    for at in range(start * end.channels, stop * end.channels):
        partial_sum += audio[at] if abs(audio[at]) <= np.float32(LOUDEST) else np.float32(0)
        summed += 1
        if summed == span:
            end.ring[head] = mean = partial_sum * np.float32(1 / span)
            head = head + 1 if head + 1 < len(end.ring) else 0
            summed, partial_sum, energy = 0, np.float32(0), energy + mean * mean
    now.summed, now.head, now.sum, now.energy = summed, head, partial_sum, energy


@inlined
def _ends_in_onset(s: _State) -> bool:
    now, far, mic, loudest = s.now[0], s.far.now[0], s.mic.now[0], _AUDIBLE
    for age in range(_PAST_STEPS - 1, 0, -1):
        s.powers[age] = s.powers[age - 1]
        if age >= _RISING_STEPS:
            loudest = max(loudest, s.powers[age])
    s.powers[0] = mic.energy / s.step
    sounds = far.energy / s.step > _AUDIBLE
    now.sounding_steps = len(s.far.ring) // s.step if sounds else max(now.sounding_steps - 1, 0)
    now.filled, far.energy, mic.energy = 0, 0, 0
    return now.sounding_steps > 0 and s.powers[0] > _RISE * loudest


@entry(lambda: [(_new_state(MIN_RATE, 1, 1, 1, 1), np.float32)], 1)
def _watch(s: _State, far: np.ndarray, mic: np.ndarray, _: np.ndarray) -> int:
    now, step_frames = s.now[0], s.step * s.decimation
    start, frames = 0, min(len(far) // s.far.channels, len(mic) // s.mic.channels)
    while start < frames:
        stop = min(start + step_frames - now.filled, frames)
        _decimate(s.far, far, start, stop, s.decimation)
        _decimate(s.mic, mic, start, stop, s.decimation)
        now.filled, start = now.filled + stop - start, stop
        if now.filled == step_frames and _ends_in_onset(s):
            return stop
    return 0
