"""What many calls cost when they take turns on one core, and each finds its state gone from the caches."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest.mock import patch

import numpy as np
import soxr

from echocancel import EchoCanceller
from echocancel._native import library
from echocancel._samples import to_int16
from echocancel.agents import Timeline
from tools import script
from tools.measure.timing import (
    CHUNK_MS,
    FULLBAND,
    RATE,
    Audio,
    Process,
    chunk_times,
    sample_call,
    seconds_for,
)

COUNTS = 1, 4, 16, 64, 256
HEADER = "CPU variant", "Path", "Calls", "µs a call", "AEC3's", "Speed over AEC3's", "Share of the core"

_SECONDS, _UNTIMED_SECONDS = 4, 1  # of each call: the first is spent finding the echo
_TURNS_A_SECOND = 5  # from our calls to AEC3's and back
_AGENT_RATE, _PIECE_MS, _PACKET_MS = 24_000, 40, 20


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


def _agent_costs(count: int) -> np.ndarray:
    """The same for an agent's server, which sends pieces at one rate and gets PCM packets at another.

    AEC3 is given a quick resampler, and a far end that is already in step with the microphone.
    """
    import pywebrtc_audio

    far, mic = (end[: _SECONDS * RATE] for end in sample_call(RATE))
    pieces = to_int16(soxr.resample(far, RATE, _AGENT_RATE)).reshape(-1, _AGENT_RATE * _PIECE_MS // 1000)
    far, mic = (to_int16(end).reshape(len(pieces), -1, RATE * _PACKET_MS // 1000) for end in (far, mic))
    now = 0.0
    timelines = [Timeline(clock=lambda: now) for _ in range(count)]
    cancellers = [pywebrtc_audio.EchoCanceller(RATE) for _ in range(count)]
    resamplers = [soxr.ResampleStream(_AGENT_RATE, RATE, 1, "int16", "QQ") for _ in range(count)]

    def ours(numbers: np.ndarray) -> None:
        nonlocal now
        for number in numbers.tolist():
            now = number * _PIECE_MS / 1000
            for timeline in timelines:
                timeline.playback(pieces[number].tobytes(), _AGENT_RATE)
            for packet in mic[number]:
                now += _PACKET_MS / 1000
                for timeline in timelines:
                    timeline.capture(packet.tobytes(), RATE)

    def theirs(numbers: np.ndarray) -> None:
        for number in numbers.tolist():
            for resampler in resamplers:
                resampler.resample_chunk(pieces[number])
            for played, packet in zip(far[number], mic[number], strict=True):
                for canceller in cancellers:
                    canceller.process(np.frombuffer(packet.tobytes(), np.int16), played).tobytes()

    numbers = np.arange(len(pieces)).reshape(_SECONDS * _TURNS_A_SECOND, -1)
    turns = [(seconds_for(ours, each), seconds_for(theirs, each)) for each in numbers]
    chunks = count * 1000 / (_TURNS_A_SECOND * CHUNK_MS)
    return np.median(turns[_UNTIMED_SECONDS * _TURNS_A_SECOND :], axis=0) / chunks


_PATHS: dict[str, Callable[[int], np.ndarray]] = {
    "`Timeline`, 16 kHz": _agent_costs,
    "`process`, 16 kHz": partial(_costs, RATE),
    "`process`, 48 kHz": partial(_costs, FULLBAND),
}


def rows() -> Iterator[list[object]]:
    """A process keeps the variant that it first loaded, so each gets one of its own."""
    for variant in reversed(library.loaded().supported):
        script.note(f"calls on {variant}")
        with (
            patch.dict(os.environ, ECHOCANCEL_CPU=variant),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
        ):
            for path, costs in _PATHS.items():
                for count in COUNTS:
                    ours, theirs = process.submit(costs, count).result()
                    times = f"{ours * 1e6:.0f}", f"{theirs * 1e6:.0f}", f"{theirs / ours:.2f}"
                    yield [variant, path, count, *times, f"{count * ours / (CHUNK_MS / 1000):.1%}"]
