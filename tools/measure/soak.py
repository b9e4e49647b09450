"""Soak test: `LiveCanceller` for ten minutes on a JACK server that does not wait for late clients.

    python -m tools.measure.soak

In every second round, a thread of this process holds the GIL for 50 ms at a time. Each round plays
synthetic speech into a simulated room, and ends with a voice at the microphone alone. Echo removed and
the delay are measured outside the canceller, between the room's microphone and the output device.
On a virtual machine, the hypervisor takes processors away (steal time), and every program stalls. So
the dropouts at moments with no steal time are counted apart: only those can be the host's doing.
It needs the `test` extra, and Debian's jackd2 and libportaudio2.
"""

import argparse
import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
import psutil
from scipy.signal import correlate

from echocancel import LiveCanceller
from tests.live.rig import JackServer
from tests.signals import noise, ratio_db, room, speech

HOLD_SECONDS = 0.05
VOICE_SECONDS = 3  # at the end of each round; the delay is measured in the middle second
ECHO_DELAY_SECONDS = 0.03
MAX_LAG_SECONDS = 0.5
LOOKS_A_SECOND = 5  # at the dropouts and the steal time


@dataclass
class Round:
    busy: bool
    dropouts: int
    unexplained: int  # of those: the ones at moments when no processor was taken away
    stolen_ms: float
    host_mb: float
    audio_mb: float


def slow_document() -> str:
    """JSON that takes `HOLD_SECONDS` to parse, in one C call."""
    probe, fastest = json.dumps([0.123456789] * 100_000), float("inf")
    for _ in range(5):
        began = time.perf_counter()
        json.loads(probe)
        fastest = min(fastest, time.perf_counter() - began)
    return json.dumps([0.123456789] * round(100_000 * HOLD_SECONDS / fastest))


@contextmanager
def hogging_the_gil(document: str) -> Iterator[None]:
    done = threading.Event()

    def hog() -> None:
        while not done.is_set():
            json.loads(document)

    thread = threading.Thread(target=hog)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def listen(audio: LiveCanceller, seconds: int) -> tuple[int, int, float]:
    """Read for this long. Return the dropouts, those with no steal time beside them, and that time in ms."""

    def look() -> tuple[int, float]:
        return audio.stats.dropouts, getattr(psutil.cpu_times(), "steal", 0.0)

    looks = [look()]
    for _ in range(seconds * LOOKS_A_SECOND):
        audio.read(audio.sample_rate // LOOKS_A_SECOND)
        looks.append(look())
    dropouts, stolen = np.diff(looks, axis=0).T
    calm = stolen + np.r_[0, stolen[:-1]] == 0  # word of a dropout can arrive one look late
    return int(dropouts.sum()), int(dropouts[calm].sum()), 1000 * stolen.sum()


def run_rounds(far: np.ndarray, rate: int, count: int) -> list[Round]:
    host, document, rounds = psutil.Process(), slow_document(), []
    others = set(host.children())
    with LiveCanceller(rate, mic="room", speaker="room", out_device="line") as audio:
        (worker,) = set(host.children()) - others
        audio.play(far)
        for index in range(count):
            audio.play(far)  # a round ahead, so that the queue never runs dry
            busy = index % 2 == 1
            with hogging_the_gil(document) if busy else nullcontext():
                counts = listen(audio, len(far) // rate)
            memory = (process.memory_info().rss / 1e6 for process in (host, worker))
            rounds.append(Round(busy, *counts, *memory))
            print(f"round {index + 1} of {count}: {rounds[-1].dropouts} dropouts", flush=True)
    return rounds


def report(rounds: list[Round], mic: np.ndarray, out: np.ndarray, near: np.ndarray, rate: int) -> None:
    """`mic` and `out` start with the first round. `near` is one round of the room's own sound."""
    start, spoken = 0, near[-VOICE_SECONDS * rate :]
    print("\nround  host  dropouts  with no steal  steal time", end="  ")
    print("echo removed  mic to output  host memory  audio process")
    for index, result in enumerate(rounds):
        # Lost periods shift the rounds, so each is found by its voice.
        voice = start + int(np.argmax(correlate(mic[start : start + 3 * len(near) // 2], spoken, "valid")))
        echo, start = slice(start + rate, voice - rate), voice + len(spoken)
        said = mic[voice + rate : voice + 2 * rate]
        window = out[voice + rate : voice + 2 * rate + round(MAX_LAG_SECONDS * rate)]
        delay_ms = 1000 * np.argmax(correlate(window, said, "valid")) / rate
        print(
            f"{index + 1:5}  {'busy' if result.busy else 'idle'}  {result.dropouts:8}  "
            f"{result.unexplained:13}  {result.stolen_ms:7.0f} ms  "
            f"{ratio_db(mic[echo], out[echo]):9.1f} dB  {delay_ms:10.1f} ms  "
            f"{result.host_mb:8.1f} MB  {result.audio_mb:10.1f} MB"
        )
    idle, busy = (sum(r.dropouts for r in rounds if r.busy == state) for state in (False, True))
    print(f"\ndropouts: {idle} with the host idle, {busy} with it busy")
    idle, busy = (sum(r.unexplained for r in rounds if r.busy == state) for state in (False, True))
    print(f"with no steal time: {idle} with the host idle, {busy} with it busy")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=10, choices=range(2, 121, 2), metavar="EVEN")
    parser.add_argument("--seconds", type=int, default=60, choices=range(8, 121), metavar="8..120")
    parser.add_argument("--rate", type=int, default=16_000, choices=(8_000, 16_000, 32_000, 48_000))
    parser.add_argument("--period-ms", type=int, default=10, choices=(5, 10, 20))
    options = parser.parse_args()
    if missing := JackServer.missing():
        parser.error(missing)

    rng, rate = np.random.default_rng(0), options.rate
    talk_seconds = options.seconds - VOICE_SECONDS
    far = np.r_[speech(rng, talk_seconds, rate), np.zeros(VOICE_SECONDS * rate, np.float32)]
    near = np.r_[np.zeros(talk_seconds * rate), speech(rng, VOICE_SECONDS, rate)] + noise(rng, len(far), -80)
    response = np.r_[np.zeros(round(ECHO_DELAY_SECONDS * rate)), 0.7 * room(rng, rate, rt60=0.1)]
    with JackServer(rate, rate * options.period_ms // 1000, strict=True) as server:
        os.environ.update(server.environment)
        with server.room(response, np.tile(np.float32(near), options.rounds)) as track:
            rounds = run_rounds(far, rate, options.rounds)
            start = int(np.argmax(track("speaker") != 0))
            report(rounds, track("mic", start), track("line", start), near, rate)


if __name__ == "__main__":
    main()
