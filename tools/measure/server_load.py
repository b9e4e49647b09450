"""What many calls cost when they take turns on one core, and each finds its state gone from the caches."""

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import numpy as np

from echocancel import EchoCanceller
from echocancel._native import library
from tools import script
from tools.measure.timing import CHUNK_MS, FULLBAND, RATE, Audio, Process, chunk_times, sample_call

COUNTS = 1, 4, 16, 64, 256
HEADER = "CPU variant", "kHz", "Calls", "µs a call", "AEC3's", "Speed over AEC3's", "Share of the core"

_SECONDS, _UNTIMED_SECONDS = 3, 1  # of each call: the first is spent finding the echo
_TURNS_A_SECOND = 5  # from our calls to AEC3's and back


def _chunk_seconds(calls: list[Process], audio: Audio, rate: int) -> float:
    return float(chunk_times(lambda *ends: [call(*ends) for call in calls], audio, rate).mean()) / len(calls)


def _costs(rate: int, count: int) -> np.ndarray:
    """Our seconds for a chunk of one call, and AEC3's: the medians over their turns."""
    import pywebrtc_audio

    ours: list[Process] = [EchoCanceller(rate).process for _ in range(count)]
    theirs: list[Process] = [pywebrtc_audio.EchoCanceller(rate).process for _ in range(count)]
    ends = (end[: _SECONDS * rate].reshape(_SECONDS * _TURNS_A_SECOND, -1) for end in sample_call(rate))
    turns = [
        (_chunk_seconds(ours, (far, mic), rate), _chunk_seconds(theirs, (mic, far), rate))
        for far, mic in zip(*ends, strict=True)
    ]
    return np.median(turns[_UNTIMED_SECONDS * _TURNS_A_SECOND :], axis=0)


def rows() -> Iterator[list[object]]:
    """A process keeps the variant that it first loaded, so each gets one of its own."""
    for variant in reversed(library.loaded().supported):
        script.note(f"calls on {variant}")
        with (
            patch.dict(os.environ, ECHOCANCEL_CPU=variant),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
        ):
            for rate in RATE, FULLBAND:
                for count in COUNTS:
                    ours, theirs = process.submit(_costs, rate, count).result()
                    times = f"{ours * 1e6:.0f}", f"{theirs * 1e6:.0f}", f"{theirs / ours:.2f}"
                    yield [variant, rate // 1000, count, *times, f"{count * ours / (CHUNK_MS / 1000):.1%}"]
