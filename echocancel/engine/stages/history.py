"""The recent samples of each end, cleaned of bad values and of rumble on the way in.

Samples wait until a hop is whole, so that nothing after this depends on how the stream was cut up.
"""

from typing import NamedTuple

import numpy as np

from echocancel._limits import LOUDEST
from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import fill
from echocancel._native.lanes import (
    WIDTH,
    if_greater,
    lanes,
    largest,
    load,
    load_short,
    maximum,
    store,
    store_short,
    total,
    zeros,
)
from echocancel.engine.stages.filter_bank import OVERLAP, FilterBank, transform

# Rumble is not echo, but removing it gains 3 to 5 dB of ERLE on laptops. A voice loses 0.1 dB at 100 Hz.
HIGH_PASS_HZ = 40.0
# A loop returns its count of bad samples. If it stops early, it returns the frames done plus one of these:
BROKEN = 1 << 50  # its state is not finite
OUTGROWN = 2 * BROKEN  # the echo will soon be older than its history
_NOTHING = 1e-10  # Samples below this become zero, so that nothing downstream is denormal.
_JUST_TOO_LOUD = float(np.nextafter(np.float32(LOUDEST), np.inf))
_RESAMPLED_ZERO = 1e-5  # A resampler leaves this much of digital silence. It is less than one bit of 16.

_HIGH_PASS_MEMORY = np.dtype([(name, "f8") for name in ("x1", "x2", "y1", "y2")])  # past inputs and outputs


class Inlet(NamedTuple):
    """One frame of each channel. Its last hop is the one that is arriving."""

    samples: np.ndarray  # (channels, frame)
    memory: np.ndarray  # (channels,) of _HIGH_PASS_MEMORY
    hop: int
    high_pass: tuple[float, float, float]  # gain, a1 and a2 of a second-order Butterworth


class History(NamedTuple):
    """The far end's last seconds, as 16-bit floats."""

    samples: np.ndarray  # (channels, capacity + frame): a ring whose start repeats after its end
    position: np.ndarray  # (1,): where the next hop goes
    silence: np.ndarray  # (1,): how many of the newest samples are known to be zero in every channel
    capacity: int


def new_inlet(sample_rate: int, channels: int, hop: int) -> Inlet:
    k = np.tan(np.pi * HIGH_PASS_HZ / sample_rate)
    gain = 1 / (1 + np.sqrt(2) * k + k * k)
    high_pass = float(gain), float(2 * (k * k - 1) * gain), float((1 - np.sqrt(2) * k + k * k) * gain)
    return Inlet(zeros(channels, OVERLAP * hop), np.zeros(channels, _HIGH_PASS_MEMORY), hop, high_pass)


def new_history(channels: int, hop: int, reach: int) -> History:
    """`reach` is how many samples before the newest a frame may end."""
    capacity = (reach // hop + 1 + OVERLAP) * hop
    samples = zeros(channels, capacity + OVERLAP * hop, dtype=np.int16)
    return History(samples, np.zeros(1, np.int64), np.zeros(1, np.int64), capacity)


def copy_history(shorter: History, longer: History) -> None:
    """Fill a new history from one that has been outgrown."""
    longer.samples[:, : shorter.capacity] = np.roll(
        shorter.samples[:, : shorter.capacity], -shorter.position[0], 1
    )
    longer.samples[:, longer.capacity :] = longer.samples[:, : -longer.capacity]
    longer.position[0] = shorter.capacity


@inlined
def is_audio(sample: float) -> bool:
    """False for NaN, infinity and huge values."""
    return abs(sample) <= LOUDEST


@inlined
def _copy_audio(audio: np.ndarray, start: int, step: int, out: np.ndarray) -> int:
    bad, whole = lanes(0.0), len(out) // WIDTH * WIDTH if step == 1 else 0
    for at in range(0, whole, WIDTH):
        x = load(audio, start + at)
        store(out, at, if_greater(_JUST_TOO_LOUD, maximum(0 - x, x), x, 0.0))
        bad += if_greater(_JUST_TOO_LOUD, maximum(0 - x, x), 0.0, 1.0)
    count = int(total(bad))
    for n in range(whole, len(out)):
        sample = audio[start + n * step]
        out[n] = sample if is_audio(sample) else np.float32(0)
        count += not is_audio(sample)
    return count


@kernel
def take(inlet: Inlet, filled: int, audio: np.ndarray, start: int, stop: int) -> int:
    """Add frames of interleaved `audio` to the `filled` that this hop has. Return how many were bad."""
    (channels, frame), bad = inlet.samples.shape, 0
    for channel in range(channels):
        samples, at = inlet.samples[channel], frame - inlet.hop + filled
        for n in range(0 if filled else frame - inlet.hop):
            samples[n] = samples[n + inlet.hop]
        bad += _copy_audio(audio, start * channels + channel, channels, samples[at : at + stop - start])
    if filled + stop - start == inlet.hop:
        _high_pass(inlet)
    return bad


@inlined
def ends_in_zeros(inlet: Inlet) -> bool:
    """Whether the last whole hop ended in digital silence, as it came in."""
    silent = True
    for channel in range(len(inlet.memory)):
        silent &= abs(inlet.memory[channel].x1) + abs(inlet.memory[channel].x2) < _RESAMPLED_ZERO
    return silent


@inlined
def _high_pass(inlet: Inlet) -> None:
    (gain, a1, a2), frame = inlet.high_pass, inlet.samples.shape[1]
    for channel in range(len(inlet.samples)):
        samples, memory = inlet.samples[channel], inlet.memory[channel]
        x1, x2, y1, y2 = memory.x1, memory.x2, memory.y1, memory.y2
        for n in range(frame - inlet.hop, frame, 2):  # in twos, so that neither output waits for the other
            u, v = np.float64(samples[n]), np.float64(samples[n + 1])
            early, late = gain * (u - 2 * x1 + x2), gain * (v - 2 * u + x1)
            y2, y1 = early - a1 * y1 - a2 * y2, late - a1 * early + (a1 * a1 - a2) * y1 + a1 * a2 * y2
            samples[n], samples[n + 1], x1, x2 = y2, y1, v, u
        if abs(y1) + abs(y2) < _NOTHING:
            y1 = y2 = 0.0
        memory.x1, memory.x2, memory.y1, memory.y2 = x1, x2, y1, y2
        for at in range((frame - inlet.hop) // WIDTH * WIDTH, frame, WIDTH):
            x = load(samples, at)
            # A choice between x and zero would become a masked store, which some CPUs do very slowly.
            store(samples, at, x * if_greater(maximum(x, 0 - x), _NOTHING, 1.0, 0.0))


@kernel
def append_hop(history: History, inlet: Inlet) -> None:
    """Append the hop that `inlet` has just completed."""
    hop, frame, position = inlet.hop, inlet.samples.shape[1], history.position[0]
    loudest = lanes(0.0)
    for channel in range(len(history.samples)):
        for step in range(0, hop, WIDTH):
            at = min(step, hop - WIDTH)
            samples = load(inlet.samples, (channel, frame - hop + at))
            loudest = maximum(loudest, samples * samples)
            store_short(history.samples, (channel, position + at), samples)
            if position < frame:
                store_short(history.samples, (channel, history.capacity + position + at), samples)
    history.position[0] = position + hop if position + hop < history.capacity else 0
    history.silence[0] = 0 if largest(loudest) else history.silence[0] + hop


@kernel
def analyse_past(bank: FilterBank, history: History, channel: int, age: int, spectrum: np.ndarray) -> None:
    """Fill `spectrum` from the frame that ended `age` samples ago. What is not in the history is silence."""
    size = len(bank.frame)
    if not history.silence[0] < max(age, 0) + size <= history.capacity:
        fill(spectrum, 0.0)
        return
    start = history.position[0] - size - age
    start += history.capacity * ((start < 0) - (start >= history.capacity))
    for at in range(0, size, WIDTH):
        store(
            bank.frame,
            at,
            load_short(history.samples, (channel, start + at)) * load(bank.analysis_window, at),
        )
    for n in range(max(size + age, 0), size):
        bank.frame[n] = 0
    transform(bank, spectrum)
