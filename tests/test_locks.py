"""A child that is forked while another thread is in a call gets an object that works, between two calls."""

import os
import signal
import threading
from functools import partial

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel.agents import Timeline
from echocancel.filters import BSMPAPA
from tests.signals import echo, speech

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning"),
]
RATE = 16000
FAR = speech(np.random.default_rng(0), 0.5)
MIC = echo(np.random.default_rng(1), FAR)


def process(canceller):
    return canceller.process(FAR, MIC).tobytes()


def process_two_microphones(canceller):
    return canceller.process(FAR, np.c_[MIC, MIC]).tobytes()


def queue(canceller):
    canceller.stop_playback()
    canceller.playback(np.tile(FAR, 8), 24000)
    return repr(canceller.queued_seconds).encode()


def capture(timeline):
    return timeline.capture((MIC * 32767).astype("<i2").tobytes(), RATE)


def in_a_child(work):
    """What `work` returns there, or nothing if it hangs."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)
            with open(writing, "wb") as pipe:
                # A new thread does the work, since the forking thread could take a lock that it still held.
                thread = threading.Thread(target=lambda: pipe.write(work()))
                thread.start()
                thread.join()
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        result = pipe.read()
    os.waitpid(child, 0)
    return result


@pytest.mark.parametrize(
    ("make", "use"),
    [
        (partial(EchoCanceller, RATE, mic_channels=2), process_two_microphones),
        (partial(EchoCanceller, RATE, profile="line"), process),
        (partial(BSMPAPA, length=1024), process),
        (partial(EchoCanceller, RATE), queue),
        (partial(Timeline, clock=lambda: 0.0), capture),
    ],
    ids=["room", "line", "filter", "queue", "timeline"],
)
def test_a_child_carries_on_from_the_end_of_a_call_that_another_thread_was_in(make, use):
    shared, results, busy, done = make(), [], threading.Event(), threading.Event()

    def keep_using():
        while not done.is_set():
            results.append(use(shared))
            busy.set()
        results.append(use(shared))

    thread = threading.Thread(target=keep_using)
    thread.start()
    try:
        assert busy.wait(20)
        children = [in_a_child(partial(use, shared)) for _ in range(3)]
    finally:
        done.set()
        thread.join()
    assert all(result and result in results for result in children)


def test_a_thread_may_fork_from_inside_a_call():
    children = []

    def clock():
        children.append(in_a_child(lambda: process(EchoCanceller(RATE))))
        return 0.0

    capture(Timeline(clock=clock))
    assert children[0] == process(EchoCanceller(RATE))
