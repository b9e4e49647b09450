"""The call that the benchmark plays, and how it is timed."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from tools.audio import SAMPLES, fit, read

Audio = tuple[np.ndarray, np.ndarray]  # far, mic
Process = Callable[[np.ndarray, np.ndarray], object]

RATE, FULLBAND = 16_000, 48_000
CHUNK_MS = 10
DELAY_JUMPS = ((4, 0.2), (8, 0.05))  # from this second on, the microphone is this many seconds later


def sample_call(rate: int) -> Audio:
    far, steady = (read(SAMPLES / f"call_{part}.wav", rate)[0] for part in ("far", "mic"))
    mic = steady.copy()
    for second, extra in DELAY_JUMPS:
        mic[second * rate :] = fit(steady, len(mic), start=round(extra * rate))[second * rate :]
    return far, mic


def chunk_times(process: Process, audio: Audio, rate: int = RATE, chunk_ms: int = CHUNK_MS) -> np.ndarray:
    """The seconds that each chunk takes."""
    times = []
    for far, mic in zip(*(signal.reshape(-1, rate * chunk_ms // 1000) for signal in audio), strict=True):
        started = perf_counter()
        process(far, mic)
        times.append(perf_counter() - started)
    return np.array(times)


def in_turn(rounds: int, *measures: Callable[[], Any]) -> list[np.ndarray]:
    """The median of each measure. They alternate, so a busy spell on the machine slows them alike."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [np.median(column, axis=0) for column in zip(*results, strict=True)]


def seconds_for(work: Callable[..., object], *arguments: Any, **keywords: Any) -> float:
    started = perf_counter()
    work(*arguments, **keywords)
    return perf_counter() - started
