"""Ctrl-C can land between any two lines, and a program that catches it may go on with the same call."""

import sys
from contextlib import suppress
from itertools import count

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel.agents import Timeline
from tests.signals import echo, noise, removed, speech

RATE, PACKET = 8000, 160
FAR = speech(np.random.default_rng(0), 24, RATE)
MIC = echo(np.random.default_rng(1), FAR, RATE, 100) * (np.arange(len(FAR)) > 15 * RATE)
MIC += noise(np.random.default_rng(2), len(FAR), -70)


def by_process(**settings):
    return EchoCanceller(RATE, **settings).process


def by_capture():
    canceller = EchoCanceller(RATE)
    return lambda far, mic: (canceller.playback(far), canceller.capture(mic))[1]


def by_timeline():
    timeline = Timeline(clock=lambda: now)
    now = 0.0

    def clean(far, mic):
        nonlocal now
        now += PACKET / RATE
        timeline.playback(np.int16(32767 * far).tobytes(), RATE, at=now - PACKET / RATE)
        return np.frombuffer(timeline.capture(np.int16(32767 * mic).tobytes(), RATE), np.int16) / 32768

    return clean


def interrupted(at_line, work):
    lines = count()

    def trace(frame, event, _):
        if (
            event == "line"
            and frame.f_globals["__name__"].startswith("echocancel")
            and next(lines) == at_line
        ):
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with suppress(KeyboardInterrupt):
            work()
    finally:
        sys.settrace(before)


@pytest.mark.parametrize(
    "start",
    [by_process, lambda: by_process(gain_control=True), by_capture, by_timeline],
    ids=["process", "gain", "capture", "timeline"],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_call_goes_on_after_any_interrupt(start, seed):
    clean, rng, outs = start(), np.random.default_rng(seed), []
    for index, ends in enumerate(zip(FAR.reshape(-1, PACKET), MIC.reshape(-1, PACKET), strict=True)):
        if index < 600 and rng.random() < 0.5:
            interrupted(rng.integers(rng.choice([60, 300])), lambda ends=ends: clean(*ends))
        else:
            outs.append(clean(*ends))
    assert removed(MIC[-3 * RATE :], np.concatenate(outs)[-3 * RATE :], 0, 3, RATE) > 20
