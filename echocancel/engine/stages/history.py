"""The recent samples of one end, cleaned of bad values and of rumble on the way in."""

from typing import NamedTuple

import numpy as np

from echocancel._limits import LOUDEST
from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import zeros

# Rumble is not echo, but it is worth 3-5 dB of ERLE on laptops. At 100 Hz this costs 0.1 dB.
HIGH_PASS_HZ = 40.0
_NOTHING = 1e-10  # samples below this become zero, so that nothing downstream turns denormal


class History(NamedTuple):
    samples: np.ndarray  # (channels, capacity + frame): a ring whose start repeats after its end
    position: np.ndarray  # (1,): where the next sample goes
    memory: np.ndarray  # (channels, 2): the high-pass's state
    capacity: int
    frame: int
    high_pass: tuple[float, float, float]  # gain, a1 and a2 of a second-order Butterworth


def new_history(sample_rate: int, channels: int, frame: int, reach: int) -> History:
    """`reach` is how many samples before the newest a frame may end."""
    k = np.tan(np.pi * HIGH_PASS_HZ / sample_rate)
    gain = 1 / (1 + np.sqrt(2) * k + k * k)
    high_pass = float(gain), float(2 * (k * k - 1) * gain), float((1 - np.sqrt(2) * k + k * k) * gain)
    capacity = reach + frame
    samples = zeros(channels, capacity + frame)
    return History(samples, np.zeros(1, np.int64), np.zeros((channels, 2)), capacity, frame, high_pass)


@inlined
def is_audio(sample: float) -> bool:
    """False for NaN, infinity and huge values."""
    return abs(sample) <= LOUDEST


@kernel
def append(history: History, audio: np.ndarray, start: int, stop: int) -> int:
    """Take in frames `start` to `stop` of interleaved `audio`. Return how many samples were bad."""
    gain, a1, a2 = history.high_pass
    bad, position, channels = 0, 0, len(history.samples)
    for channel in range(channels):
        z1, z2, position = history.memory[channel, 0], history.memory[channel, 1], history.position[0]
        for frame in range(start, stop):
            good = is_audio(audio[frame * channels + channel])
            bad += not good
            x = gain * audio[frame * channels + channel] if good else 0.0
            y = x + z1
            z1, z2 = z2 - 2 * x - a1 * y, x - a2 * y
            if abs(y) < _NOTHING:
                y = 0.0
                if abs(z1) + abs(z2) < _NOTHING:
                    z1 = z2 = 0.0
            history.samples[channel, position] = y
            if position < history.frame:
                history.samples[channel, history.capacity + position] = y
            position = position + 1 if position + 1 < history.capacity else 0
        history.memory[channel, 0], history.memory[channel, 1] = z1, z2
    history.position[0] = position
    return bad


@inlined
def frame_start(history: History, age: int) -> int:
    """Return where in `samples` the frame starts that ended `age` samples ago."""
    return (history.position[0] - history.frame - age) % history.capacity
