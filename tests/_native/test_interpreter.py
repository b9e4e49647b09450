"""With ECHOCANCEL_CPU=python every entry runs as Python, and agrees with the library.

Uncompiled, a second of a call takes most of a minute. So the library runs the calls, and the interpreter
takes over a pickled copy for a few hops, here and there.
"""

import copy
import pickle
import sys
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel._native import library
from echocancel._native.border import stateless
from echocancel.engine.stages.pcm import to_floats, to_pcm
from echocancel.engine.stages.resampler import Resampler
from echocancel.filters import BSMPAPA, BSPAPA
from tests.signals import echo, noise, ratio_db, speech, voice

RATE = 8000
pytestmark = pytest.mark.slow


@contextmanager
def uncompiled():
    stateless.cache_clear()
    with patch.object(library, "loaded", library.Uncompiled):
        yield
    stateless.cache_clear()


@pytest.fixture(scope="module")
def call():
    rng = np.random.default_rng(0)
    far = speech(rng, 4, RATE)
    near = voice(4, -30, RATE) * (np.arange(len(far)) > 3 * RATE)
    return far, echo(rng, far, RATE, delay_ms=10, rt60=0.02) + near + noise(rng, len(far), -60)


@pytest.mark.parametrize(
    ("settings", "starts"),
    [
        ({"profile": "room"}, (0, 0.3, 3.5)),
        ({"profile": "room", "noise_suppression": True}, (3.5,)),
        ({"profile": "line", "tail_ms": 32}, (0, 0.3, 3.5)),
    ],
    ids=["room", "noise suppression", "line"],
)
def test_a_call_goes_on_uncompiled_as_it_does_compiled(call, settings, starts):
    """It is taken over at its start, while the filter converges, and in double talk."""
    for start in (round(seconds * RATE) for seconds in starts):
        compiled = EchoCanceller(RATE, **settings)
        compiled.process(*(end[:start] for end in call))
        with uncompiled():
            interpreted = copy.deepcopy(pickle.loads(pickle.dumps(compiled)))
        far, mic = (end[start : start + 280] for end in call)
        expected, out = compiled.process(far, mic), interpreted.process(far, mic)
        assert expected.any() and ratio_db(expected, out - expected) > 50
        # What the interpreter has learned must be right too, which the library shows over the next 0.2 s.
        far, mic = (end[start + 280 :][:1600] for end in call)
        expected, out = compiled.process(far, mic), copy.deepcopy(interpreted).process(far, mic)
        assert ratio_db(mic, out - expected) > 50


@pytest.mark.parametrize("kind", [BSPAPA, BSMPAPA])
@pytest.mark.parametrize(("length", "group_size", "order"), [(16, 1, 2), (64, 32, 8), (82, 41, 3)])
@pytest.mark.parametrize(("dtype", "agreement_db"), [("float32", 100), ("float64", 200)])
def test_the_papers_filters_agree(kind, length, group_size, order, dtype, agreement_db):
    far, mic = np.random.default_rng(0).standard_normal((2, 24))
    settings = {"length": length, "group_size": group_size, "order": order, "dtype": dtype}
    with uncompiled():
        interpreted = kind(**settings)
    expected = kind(**settings).process(far, mic)
    assert ratio_db(expected, interpreted.process(far, mic) - expected) > agreement_db


def test_the_resampler_agrees():
    audio = np.random.default_rng(0).standard_normal((300, 2), np.float32)
    with uncompiled():
        interpreted = Resampler(44100, 16000, 2)
    expected = Resampler(44100, 16000, 2).process(audio)
    assert ratio_db(expected, interpreted.process(audio) - expected) > 120


def test_the_conversions_of_pcm_agree():
    audio = np.random.default_rng(0).standard_normal(100, np.float32)
    with uncompiled():
        interpreted = to_floats(to_pcm(audio, (100,)), (110,))
    assert np.array_equal(interpreted, to_floats(to_pcm(audio, (100,)), (110,)))


def test_a_debugger_sees_the_kernels_only_when_they_are_uncompiled():
    def functions_run(adaptive):
        seen, before = set(), sys.gettrace()
        sys.settrace(lambda frame, *_: seen.add(frame.f_code.co_name))
        try:
            adaptive.process([1.0], [1.0])
        finally:
            sys.settrace(before)
        return seen

    with uncompiled():
        interpreted = BSMPAPA(length=64)
    assert "solve_steps" in functions_run(interpreted) - functions_run(BSMPAPA(length=64))
