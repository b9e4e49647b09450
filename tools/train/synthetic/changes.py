"""What happens to an echo in the course of a call: its delay, its volume, its route and its clock.

Each function notes in `moments` the samples at which something changed.
"""

import numpy as np
import soxr
from numpy.random import Generator

from tools.train.synthetic.shaping import from_db, log_uniform


def usual_delay(rng: Generator) -> float:
    kind = rng.random()
    if kind < 0.86:
        return log_uniform(rng, 0.015, 0.25) if kind < 0.5 else rng.uniform(0.1, 0.45)
    return rng.uniform(-0.005, 0.01) if kind < 0.92 else rng.uniform(0.45, 1.35)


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
    return soxr.resample(np.pad(audio, (0, rate // 8)), rate, rate * (1 + drift), "MQ")[: len(audio)]


def volume(rng: Generator, frames: int, rate: int, moments: list[int]) -> np.ndarray:
    """A gain that steps or fades, up or down, or to nothing, and often back."""
    times, levels = [0.0], [1.0 if rng.random() < 0.85 else 0.0]
    for start in np.sort(rng.integers(2 * rate, frames, rng.integers(1, 4))):
        begin = max(start, times[-1] + 1)
        changed = 0.0 if rng.random() < 0.5 else float(from_db(rng.uniform(-30, 12)))
        times += [begin, begin + (rate * log_uniform(rng, 0.02, 2) if rng.random() < 0.3 else 1)]
        levels += [levels[-1], changed if levels[-1] == 1 else 1.0]
        moments.append(int(begin))
    return np.interp(np.arange(frames), times, levels).astype(np.float32)


def switch(rng: Generator, frames: int, rate: int, moments: list[int]) -> np.ndarray:
    """True while the sound takes a second route. It may come back to the first."""
    start = int(rng.integers(2 * rate, frames))
    stop = start + int(rng.integers(2 * rate, frames))
    moments += [start, stop]
    return (np.arange(frames) >= start) & (np.arange(frames) < stop)


def with_holes(rng: Generator, far: np.ndarray, rate: int) -> np.ndarray:
    """A tap on the far end that runs dry now and then, while the loudspeaker plays on."""
    size = round(rate * rng.choice([0.01, 0.02, 0.04, 0.04, 0.06, 0.1]))
    kept = rng.random(len(far) // size + 1) > log_uniform(rng, 0.01, 0.12)
    return far * np.repeat(kept, size)[: len(far), np.newaxis]
