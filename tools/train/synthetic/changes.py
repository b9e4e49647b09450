"""What happens to an echo in the course of a call: its delay, its volume, its route and its clock.

Each function notes in `moments` the samples at which something changed.
"""

from itertools import pairwise

import numpy as np
import soxr
from numpy.random import Generator
from scipy import ndimage

from tools.train.synthetic.shaping import active_rms, from_db, log_uniform


def usual_delay(rng: Generator) -> float:
    kind = rng.random()
    if kind < 0.88:
        return log_uniform(rng, 0.015, 0.25) if kind < 0.5 else rng.uniform(0.1, 0.45)
    if kind < 0.93:
        return rng.uniform(-0.005, 0.01)
    return rng.uniform(0.45, 0.7) if kind < 0.975 else rng.uniform(0.7, 1.35)


def delayed(
    rng: Generator, audio: np.ndarray, rate: int, delay: float, turns: list[int], moments: list[int]
) -> np.ndarray:
    """Buffers: the delay may change as each of the far end's `turns` begins, or at any time."""
    frames, kind = len(audio), rng.random()
    starts = turns[1:] if kind < 0.45 else []
    if kind > 0.86:
        starts = sorted(
            rng.integers(rate, frames, rng.integers(1, 4) if kind < 0.96 else rng.integers(4, 14))
        )
    out, now = np.zeros(frames, np.float32), round(delay * rate)
    for start, stop in zip([0, *starts], [*starts, frames], strict=True):
        if start:
            jump = round(
                rate * (log_uniform(rng, 0.0005, 0.4) if rng.random() < 0.5 else rng.uniform(0.01, 0.12))
            )
            now += jump if rng.random() < 0.45 or jump > now else -jump
            moments.append(start + now)
        first, last = max(start + now, 0), min(stop + now if stop < frames else frames, frames + min(now, 0))
        out[first : max(last, first)] = audio[first - now : max(last, first) - now]
    return out


def on_another_clock(rng: Generator, audio: np.ndarray, rate: int) -> np.ndarray:
    drift = rng.normal(0, 1.5e-4) if rng.random() < 0.85 else rng.uniform(-5e-3, 5e-3)
    longer = np.pad(audio, (0, max(rate // 8, len(audio) // 100)))
    return soxr.resample(longer, rate, rate * (1 + drift), "MQ")[: len(audio)]


def mutes(rng: Generator, frames: int, rate: int, moments: list[int]) -> np.ndarray:
    """A gain that drops to nothing every few seconds, and comes back."""
    gain, position = np.ones(frames, np.float32), round(rate * rng.uniform(1.5, 4))
    while position < frames:
        stop = position + round(rate * log_uniform(rng, 0.4, 3.5))
        gain[position:stop] = 0
        moments += [each for each in (position, stop) if each < frames]
        position = stop + round(rate * rng.uniform(1, 4))
    return gain


def late_start(rng: Generator, frames: int, rate: int, moments: list[int]) -> np.ndarray:
    """A gain of nothing until some time in the call."""
    moments.append(int(rng.integers(rate, 2 * frames // 3)))
    return (np.arange(frames) >= moments[-1]).astype(np.float32)


def swell(rng: Generator, frames: int, rate: int) -> np.ndarray:
    """A gain that rises to one, often as the call begins."""
    start = rng.exponential(0.15) if rng.random() < 0.6 else rng.uniform(0, 0.5 * frames / rate)
    times = start, start + log_uniform(rng, 0.02, 1.5)
    return from_db(np.interp(np.arange(frames) / rate, times, (rng.uniform(-60, -10), 0)))


def volume(rng: Generator, frames: int, rate: int, moments: list[int]) -> np.ndarray:
    """A gain that steps or fades, up or down, or to nothing, and often back."""
    times, levels = [0.0], [1.0 if rng.random() < 0.85 else 0.0]
    for start in np.sort(rng.integers(frames // 6, frames, rng.integers(1, 4))):
        begin = max(start, times[-1] + 1)
        changed = 0.0 if rng.random() < 0.5 else float(from_db(rng.uniform(-30, 12)))
        times += [begin, begin + (rate * log_uniform(rng, 0.02, 2) if rng.random() < 0.3 else 1)]
        levels += [levels[-1], changed if levels[-1] == 1 else 1.0]
        moments.append(int(begin))
    return np.interp(np.arange(frames), times, levels).astype(np.float32)


def switch(rng: Generator, frames: int, rate: int, moments: list[int]) -> np.ndarray:
    """True while the sound takes a second route. It may come back to the first."""
    start = int(rng.integers(frames // 6, frames))
    stop = start + int(rng.integers(frames // 6, frames))
    moments += [start, stop]
    return (np.arange(frames) >= start) & (np.arange(frames) < stop)


def with_holes(rng: Generator, far: np.ndarray, rate: int) -> np.ndarray:
    """A tap on the far end that runs dry now and then, while the loudspeaker plays on."""
    size = round(rate * rng.choice([0.01, 0.02, 0.04, 0.04, 0.06, 0.1]))
    kept = rng.random(len(far) // size + 1) > log_uniform(rng, 0.01, 0.12)
    return far * np.repeat(kept, size)[: len(far), np.newaxis]


def _opened(spans: list[tuple[float, float]], frames: int, rate: int, closed: float) -> np.ndarray:
    """A gain of one within each (start, stop) in samples, and `closed` elsewhere, with short fades."""
    gain = np.full(frames, closed, np.float32)
    for start, stop in spans:
        gain[round(start) : round(stop)] = 1
    return ndimage.uniform_filter1d(gain, rate // 70).clip(0)


def bursts(rng: Generator, frames: int, rate: int, moments: list[int]) -> np.ndarray:
    """The gain of another canceller ahead of ours, which lets go of the echo now and then."""
    spans, usual = [(0.0, rate * rng.choice([0, 0, rng.uniform(0.3, 2.5)]))], log_uniform(rng, 0.15, 0.8)
    while (start := spans[-1][1] + rate * log_uniform(rng, 0.4, 3.5)) < frames:
        spans.append((start, start + rate * usual * log_uniform(rng, 0.7, 1.4)))
        moments.append(round(start))
    return _opened(spans, frames, rate, rng.choice(np.r_[0, 0, from_db(rng.uniform(-45, -15))]))


def half_duplex(rng: Generator, voice: np.ndarray, rate: int, moments: list[int]) -> np.ndarray:
    """The gain of a phone that, after its first seconds, opens its microphone only for the caller."""
    step, hangover = rate // 50, rate * rng.uniform(0.1, 0.8)
    loud = np.abs(voice[: len(voice) // step * step]).reshape(-1, step).max(axis=1) > 0.3 * active_rms(voice)
    starts = (step * np.flatnonzero(loud)).tolist()
    spans = [(0.0, rate * rng.uniform(0, 3)), *((at, at + hangover) for at in starts)]
    gain = _opened(spans, len(voice), rate, 0)
    moments += np.flatnonzero(np.diff((gain > 0.5).astype(np.int8)) > 0).tolist()
    return gain


def with_gaps(rng: Generator, far: np.ndarray, rate: int, turns: list[int]) -> np.ndarray:
    """A player that waits a little after some of its chunks, and starts each of the `turns` on time."""
    size, longest = round(rate * log_uniform(rng, 0.04, 0.5)), rate * log_uniform(rng, 0.001, 0.012)
    played, odds = np.zeros_like(far), rng.choice([0.2, 0.5, 1, 1])
    for start, stop in pairwise([*turns, len(far)]):
        waited = 0
        for at in range(start, stop, size):
            place = played[at + waited : min(at + size, stop) + waited]
            place[:] = far[at : at + len(place)]
            waited += round(longest * rng.random()) * (rng.random() < odds)
    return played
