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
from echocancel.engine.stages.high_pass import HighPass, apply_high_pass, new_high_pass

# A loop returns its count of bad samples. If it stops early, it returns the frames done plus one of these:
BROKEN = 1 << 50  # its state is not finite
OUTGROWN = 2 * BROKEN  # the echo will soon be older than its history, or rings for longer than its filters
_JUST_TOO_LOUD = float(np.nextafter(np.float32(LOUDEST), np.inf))
_NOTHING = 1e-10  # Samples below this become zero, so that no product is denormal.
_RESAMPLED_ZERO = 1e-5  # A resampler leaves this much of digital silence. It is less than one bit of 16.


class Inlet(NamedTuple):
    samples: np.ndarray  # (channels, frame): up to the last whole hop
    waiting: np.ndarray  # (channels, 1 + hop): the last sample of that hop, and the next hop, as they came in
    high_pass: HighPass


class History(NamedTuple):
    """The far end's last seconds, as 16-bit floats."""

    samples: np.ndarray  # (channels, capacity + frame): a ring whose start repeats after its end
    position: np.ndarray  # (1,): where the next hop goes
    silence: np.ndarray  # (1,): how many of the newest samples are known to be zero in every channel
    capacity: int


def new_inlet(sample_rate: int, channels: int, hop: int) -> Inlet:
    return Inlet(
        zeros(channels, OVERLAP * hop), zeros(channels, 1 + hop), new_high_pass(sample_rate, channels)
    )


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


@inlined
def _hop(inlet: Inlet) -> int:
    return inlet.waiting.shape[1] - 1


@kernel
def end_hop(inlet: Inlet) -> None:
    """Filter the hop that `take` has completed into the frame."""
    for channel in range(len(inlet.samples)):
        samples, waiting, hop = inlet.samples[channel], inlet.waiting[channel], _hop(inlet)
        for n in range(len(samples) - hop):
            samples[n] = samples[n + hop]
        apply_high_pass(inlet.high_pass, channel, waiting, samples[len(samples) - hop :])
        waiting[0] = waiting[hop]


@kernel
def take(inlet: Inlet, filled: int, audio: np.ndarray, start: int, stop: int) -> int:
    """Add frames of interleaved `audio` to the `filled` that this hop has. Return how many were bad."""
    channels, bad = len(inlet.samples), 0
    for channel in range(channels):
        room = inlet.waiting[channel, 1 + filled : 1 + filled + stop - start]
        bad += _copy_audio(audio, start * channels + channel, channels, room)
    return bad


@inlined
def append_unfiltered(inlet: Inlet, frame: np.ndarray) -> None:
    """Slide the hop that has just been completed into `frame`, as its first channel came in."""
    hop, waiting = _hop(inlet), inlet.waiting[0]
    for n in range(len(frame) - hop):
        frame[n] = frame[n + hop]
    for n in range(hop):
        frame[len(frame) - hop + n] = waiting[1 + n] * np.float32(abs(waiting[1 + n]) > _NOTHING)


@inlined
def ends_in_zeros(inlet: Inlet) -> bool:
    """Whether the hop that has just been completed ended in digital silence, as it came in."""
    silent, last = True, _hop(inlet)
    for channel in range(len(inlet.waiting)):
        silent &= abs(inlet.waiting[channel, last]) + abs(inlet.waiting[channel, last - 1]) < _RESAMPLED_ZERO
    return silent


@kernel
def append_hop(history: History, inlet: Inlet) -> None:
    """Append the hop that `inlet` has just completed."""
    hop, frame, position = _hop(inlet), inlet.samples.shape[1], history.position[0]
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
