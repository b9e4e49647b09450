"""Time echocancel beside WebRTC AEC3, and print Markdown tables of speed, memory and start-up.

    python -m tools.measure.benchmark

Needs the `benchmark` extra, libspeexdsp and two idle cores. Settings are the defaults. Times include Python.
The audio is the synthetic sample call, whose delay jumps twice. Things that are compared take turns, and each
chunk's time is its median over the rounds, which drops the machine's hiccups and keeps the canceller's own.
"""

import multiprocessing
import os
import platform
import subprocess
import sys
import tempfile
import threading
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import soundfile as sf

from echocancel import EchoCanceller, cancel
from echocancel._native import library
from tools import script
from tools.audio import SAMPLES, read
from tools.measure import peers, server_load
from tools.measure.stage_costs import StageTimer
from tools.measure.timing import (
    CHUNK_MS,
    FULLBAND,
    RATE,
    Audio,
    chunk_times,
    in_turn,
    sample_call,
    seconds_for,
)

Rows = Iterator[tuple[str, str]]  # what, and its figure

SERVER_CHUNK_MS = 100
PARALLEL_PASSES = 20  # through the call, so that a worker's turn lasts about a second
MEMORY_CANCELLERS = 200
FILE_MINUTES = 15


def feed(canceller: EchoCanceller, audio: Audio, seconds: int) -> None:
    for _ in range(seconds * RATE // len(audio[0])):
        canceller.process(*audio)


def beside_aec3(rate: int, rounds: int) -> Rows:
    import pywebrtc_audio

    far, mic = sample_call(rate)
    ours, theirs = in_turn(
        rounds,
        lambda: chunk_times(EchoCanceller(rate).process, (far, mic), rate),
        lambda: chunk_times(pywebrtc_audio.EchoCanceller(rate).process, (mic, far), rate),
    )
    name = f"{rate // 1000} kHz"
    yield f"{name}: a {CHUNK_MS} ms chunk", f"{ours.mean() * 1e6:.0f} µs (AEC3 {theirs.mean() * 1e6:.0f})"
    yield f"{name}: speed over AEC3's", f"{theirs.mean() / ours.mean():.2f}"
    yield f"{name}: slowest chunk over AEC3's mean", f"{ours.max() / theirs.mean():.1f}"


def settings(rounds: int) -> Rows:
    def times(**chosen: Any) -> np.ndarray:
        return chunk_times(EchoCanceller(RATE, **chosen).process, call)

    def array_times() -> np.ndarray:
        mics = np.stack([np.roll(call[1], lag) for lag in range(4)], axis=1).reshape(
            -1, RATE * CHUNK_MS // 1000, 4
        )
        canceller, chunks = EchoCanceller(RATE, mic_channels=4, beamform=True), iter(mics)
        return chunk_times(lambda far, _: canceller.process(far, next(chunks)), call)

    call, double_tail_ms = sample_call(RATE), 2 * EchoCanceller(RATE).tail_ms
    others: dict[str, Callable[[], np.ndarray]] = {
        '`suppression="off"`': partial(times, suppression="off"),
        "`noise_suppression=True`": partial(times, noise_suppression=True),
        "twice the tail": partial(times, tail_ms=double_tail_ms),
        "four microphones and `beamform=True`": array_times,
    }
    default, *changed = in_turn(rounds, times, *others.values())
    for name, each in zip(others, changed, strict=True):
        yield f"Time with {name}, over the default's", f"{each.sum() / default.sum():.2f}"


def line_profile(rounds: int) -> Rows:
    (far, rate), (mic, _) = (read(SAMPLES / f"line_{part}.wav") for part in ("far", "mic"))
    tail_ms = round(EchoCanceller(rate, profile="line").tail_ms)
    ours, theirs = in_turn(
        rounds,
        partial(seconds_for, cancel, far, mic, rate, line_up=False, profile="line"),
        partial(seconds_for, peers.speex, far, mic, rate, tail_ms),
    )
    yield f"The `line` profile at {rate // 1000} kHz: speed over SpeexDSP's", f"{theirs / ours:.2f}"


def after_silence(rounds: int) -> Rows:
    """State that decays in silence can turn denormal, and slow every later operation."""
    call = sample_call(RATE)
    silence = np.zeros_like(call[0]), np.zeros_like(call[1])
    talking, resting = EchoCanceller(RATE), EchoCanceller(RATE)
    resting.process(*call)
    feed(resting, silence, seconds=600)
    speech, quiet = in_turn(
        rounds, lambda: chunk_times(talking.process, call), lambda: chunk_times(resting.process, silence)
    )
    yield "Time after ten minutes of silence, over time in speech", f"{quiet.sum() / speech.sum():.2f}"


def scaling(rounds: int) -> Rows:
    call = sample_call(RATE)
    long_call = np.tile(call[0], 10), np.tile(call[1], 10)
    plain, longer = in_turn(
        rounds,
        lambda: chunk_times(EchoCanceller(RATE).process, call),
        lambda: chunk_times(EchoCanceller(RATE).process, long_call),
    )
    yield "Time for ten times the audio", f"{longer.sum() / plain.sum():.1f} times"


def _serve(barrier: threading.Barrier) -> float:
    """One worker's seconds for its call. The barrier starts both together, after their set-up."""
    canceller, call = EchoCanceller(RATE), sample_call(RATE)
    barrier.wait()
    started = perf_counter()
    for _ in range(PARALLEL_PASSES):
        chunk_times(canceller.process, call, chunk_ms=SERVER_CHUNK_MS)
    return perf_counter() - started


def threads_and_processes(rounds: int) -> Rows:
    def both_done(pool: Executor) -> float:
        return max(pool.map(_serve, [barrier, barrier]))

    context = multiprocessing.get_context("spawn")
    with (
        context.Manager() as manager,
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(2, context) as processes,
    ):
        barrier = manager.Barrier(2)
        threaded, separate = in_turn(rounds, lambda: both_done(threads), lambda: both_done(processes))
    name = f"Two threads' throughput over two processes', {SERVER_CHUNK_MS} ms chunks"
    yield name, f"{separate / threaded:.2f}"


def _memory_for_each(audio: Audio) -> float:
    """The states are mapped outside Python's heap, so they are counted as the system sees them."""
    import psutil

    EchoCanceller(RATE).process(*audio)  # load the code and the tables that all cancellers share
    before = psutil.Process().memory_info().rss
    cancellers = [EchoCanceller(RATE) for _ in range(MEMORY_CANCELLERS)]
    for canceller in cancellers:
        chunk_times(canceller.process, audio, chunk_ms=SERVER_CHUNK_MS)
    return float(psutil.Process().memory_info().rss - before) / MEMORY_CANCELLERS


def memory() -> Rows:
    far, mic = sample_call(RATE)
    for name, heard in {"an echo": mic, "no echo": mic[::-1].copy()}.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:  # with no memory to reuse
            used = fresh.submit(_memory_for_each, (far, heard)).result()
        yield f"Memory for each of {MEMORY_CANCELLERS} cancellers, with {name}", f"{used / 1e6:.3f} MB"
    canceller = EchoCanceller(RATE)
    canceller.process(far, mic)
    tracemalloc.start()
    feed(canceller, (far, mic), seconds=3600)
    growth = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    yield "One's growth in an hour of audio", f"{growth / 1e3:.1f} kB"


def _command_seconds(*arguments: str | Path) -> float:
    command = [sys.executable, "-m", "echocancel", *arguments]
    return seconds_for(subprocess.run, command, check=True, capture_output=True)


def start_up(rounds: int) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        process = "process", SAMPLES / "call_far.wav", SAMPLES / "call_mic.wav", Path(folder, "out.wav")
        whole, usage = in_turn(rounds, lambda: _command_seconds(*process), lambda: _command_seconds("--help"))
    yield "`echocancel process` on the 12 s sample, from start to exit", f"{whole:.2f} s"
    yield "`echocancel --help`", f"{usage:.2f} s"


def long_files(rounds: int) -> Rows:
    ends = [
        np.resize(read(SAMPLES / f"call_{end}.wav", RATE)[0], FILE_MINUTES * 60 * RATE)
        for end in ("far", "mic")
    ]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.wav") for name in ("far", "mic", "out")]
        for path, audio in zip(paths, ends, strict=False):
            sf.write(path, audio, RATE)
        command, engine = in_turn(
            rounds,
            lambda: _command_seconds("process", *paths),
            partial(seconds_for, cancel, *ends, RATE, line_up=False),
        )
    yield f"`echocancel process` on {FILE_MINUTES} minutes, over the engine's time", f"{command / engine:.2f}"


def stage_rows(rounds: int) -> Iterator[list[str]]:
    timer = StageTimer()

    def measure(rate: int) -> dict[str, float]:
        call = sample_call(rate)
        canceller = timer.canceller(rate)
        return timer.seconds(lambda: chunk_times(canceller.process, call, rate))

    runs = [[measure(rate) for _ in range(rounds)] for rate in (RATE, FULLBAND)]
    for stage in runs[0][0]:
        yield [stage, *(f"{np.median([run[stage] for run in at_rate]) * 1e6:.1f}" for at_rate in runs)]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pywebrtc-audio"))
    return (
        f"{next(names, platform.machine())} ({library.loaded().variant}), {os.cpu_count()} cores, "
        f"{platform.system()}, Python {platform.python_version()}, {packages}."
    )


PARTS: dict[str, Callable[[int], Rows]] = {
    "16k": lambda rounds: beside_aec3(RATE, rounds),
    "48k": lambda rounds: beside_aec3(FULLBAND, rounds),
    "settings": settings,
    "line": line_profile,
    "silence": after_silence,
    "scaling": scaling,
    "threads": threads_and_processes,
    "memory": lambda _: memory(),
    "start-up": start_up,
    "files": long_files,
}


def main() -> None:
    parser, names = script.parser(__doc__), [*PARTS, "calls", "stages"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, choices=range(1, 100), default=5, metavar="N")
    args = parser.parse_args()
    print(hardware(), end="\n\n")
    rows: list[tuple[str, str]] = []
    for name, part in PARTS.items():
        if name in args.only:
            script.note(name)
            rows += part(args.rounds)
    if rows:
        script.print_table(["What", "Measured"], rows)
    if "calls" in args.only:
        script.print_table(server_load.HEADER, server_load.rows())
    if "stages" in args.only:
        script.note("stages")
        script.print_table([f"Stage, µs for {CHUNK_MS} ms", "16 kHz", "48 kHz"], stage_rows(args.rounds))


if __name__ == "__main__":
    script.run(main, extra="benchmark")
