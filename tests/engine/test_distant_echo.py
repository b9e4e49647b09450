"""An echo that is out of the engine's reach is followed or shows in `stats`, and nothing else does."""

import pickle
from unittest.mock import patch

import numpy as np
import pytest

from echocancel import EchoCanceller
from tests.signals import echo, noise, removed, speech

RATE = 8000
FAR, NEAR = np.split(speech(np.random.default_rng(0), 60, RATE), 2)  # one voice, with other words
ECHO = echo(np.random.default_rng(1), FAR, RATE, delay_ms=0, rt60=0.1)
HISS = noise(np.random.default_rng(2), len(FAR), -65)
TIME = np.arange(len(FAR)) / RATE


def later(audio, seconds):
    return np.roll(audio, round(seconds * RATE)) * ((seconds <= TIME) & (TIME[-1] + seconds >= TIME))


def each_second(far, mic, seconds=30, **settings):
    canceller, seen = EchoCanceller(RATE, **settings), []
    for start in range(0, seconds * RATE, RATE):
        canceller.process(far[start : start + RATE], mic[start : start + RATE])
        seen.append(canceller.stats)
    return seen


TOO_LATE = 10.5  # seconds


def uncancelled(seen):
    assert all((stats.status == "uncancelled") == (stats.uncancelled_delay_ms is not None) for stats in seen)
    return [stats.status == "uncancelled" for stats in seen]


@pytest.mark.parametrize("profile", ["room", "line"])
@pytest.mark.parametrize("delay", [-10, -1.5, -0.1, 11.4])
def test_it_says_which_way_and_how_far_off_the_echo_is(profile, delay):
    due = round(delay) + 6 if delay > 0 else round(-2 * delay) + 8  # An early one must be proven too.
    seen = each_second(FAR, later(ECHO, delay) + NEAR / 2 + HISS, due + 2, profile=profile)
    assert all(uncancelled(seen)[due:])
    assert seen[-1].uncancelled_delay_ms == pytest.approx(1000 * delay, abs=20)
    assert seen[-1].far_late == (delay < 0)


@pytest.mark.parametrize(("max_delay_ms", "delay"), [(1100, 11), (5000, 15)])
def test_its_range_follows_the_engines(max_delay_ms, delay):
    seen = each_second(FAR, later(ECHO, delay) + HISS, delay + 6, max_delay_ms=max_delay_ms)
    assert seen[-1].uncancelled_delay_ms == pytest.approx(1000 * delay, abs=20)


def test_it_hears_any_loudspeaker_in_any_microphone():
    far, mic = np.c_[0 * FAR, FAR], np.c_[HISS, HISS[::-1], later(ECHO, TOO_LATE)]
    assert uncancelled(each_second(far, mic, 17, far_channels=2, mic_channels=3))[-1]


@pytest.mark.parametrize("background_dbfs", [-200, -60])
def test_it_lasts_through_a_long_pause(background_dbfs):
    talking = (TIME < 6) | (TIME > 27)
    far = FAR * talking + noise(np.random.default_rng(3), len(FAR), background_dbfs)
    assert all(uncancelled(each_second(far, later(ECHO * talking, TOO_LATE) + NEAR / 2 + HISS))[17:])


def test_it_adds_up_short_prompts():
    talking = TIME % 4 < 1
    assert uncancelled(each_second(FAR * talking, later(ECHO * talking, TOO_LATE) + HISS))[-1]


def test_it_clears_when_a_headset_is_plugged_in():
    seen = each_second(FAR, later(ECHO, -1) * (TIME < 12) + HISS)
    assert uncancelled(seen)[11] and not any(uncancelled(seen)[27:])


@pytest.mark.parametrize("profile", ["room", "line"])
@pytest.mark.parametrize(("max_delay_ms", "delay"), [(0, 1), (1400, 1.8), (1400, 10)])
def test_an_echo_up_to_10_s_late_is_followed_and_saved(tmp_path, profile, max_delay_ms, delay):
    canceller, mic = (
        EchoCanceller(RATE, profile=profile, max_delay_ms=max_delay_ms),
        later(ECHO, delay) + HISS,
    )
    assert removed(mic, canceller.process(FAR, mic), 2 * delay + 7, 30, RATE) > 25
    assert canceller.stats.status == "cancelling"
    assert canceller.stats.delay_ms == pytest.approx(1000 * delay, abs=5)
    assert np.abs(canceller.echo_path()).argmax() == pytest.approx(delay * RATE, abs=2)
    canceller.save(tmp_path / "room.npz")
    assert (
        removed(mic, EchoCanceller.load(tmp_path / "room.npz").process(FAR, mic), delay, delay + 1, RATE) > 20
    )


@pytest.mark.parametrize("profile", ["room", "line"])
@pytest.mark.parametrize("delays", [(0.05, 3), (3, 0.05), (3, 1.2)])
def test_it_follows_an_echo_that_leaves_the_reach_or_returns(profile, delays):
    mic = np.where(TIME < 13, *(later(ECHO, delay) for delay in delays)) + HISS
    out = EchoCanceller(RATE, profile=profile).process(FAR, mic)
    assert min(removed(mic, out, 11.5, 13, RATE), removed(mic, out, 28, 30, RATE)) > 25


def chord(seconds, beat, notes):
    time = np.arange(seconds * RATE) / RATE
    pitch = np.resize(notes, int(seconds / beat) + 1)[(time / beat).astype(int)]
    tones = sum(np.sin(2 * np.pi * k * pitch * time) / k for k in range(1, 9))
    return 0.05 * tones * np.exp(-6 * (time % beat))


PROMPT = np.resize(FAR[: 3 * RATE], len(FAR))
TUNE = chord(30, 0.25, [220, 277, 330, 440])


@pytest.mark.parametrize("profile", ["room", "line"])
@pytest.mark.parametrize(
    ("far", "mic"),
    [
        (FAR, NEAR),
        (FAR, NEAR + later(FAR * (abs(TIME - 5) < 0.9), 4)),
        (TUNE, chord(30, 0.25, [196, 247, 294, 392, 294])),
        (FAR, later(ECHO, 1.39) + 2 * NEAR),
        (PROMPT, echo(np.random.default_rng(1), PROMPT, RATE, rt60=1.5) + 2 * NEAR),
        (TUNE, echo(np.random.default_rng(1), TUNE, RATE, rt60=1.5) + NEAR),
    ],
    ids=[
        "headset",
        "words in common",
        "two tunes in time",
        "double talk",
        "repeated prompt",
        "music on hold",
    ],
)
def test_it_never_fires_on_a_headset_or_an_echo_in_reach(profile, far, mic):
    seen = each_second(far, mic + HISS, 16, profile=profile)
    assert not any(uncancelled(seen))


@pytest.mark.parametrize("delay", [-0.3, 2])
def test_it_survives_any_chunks_and_a_pickle(delay):
    far, mic = FAR[: 10 * RATE + 5], (later(ECHO, delay) + HISS)[: 10 * RATE + 5]
    whole, pieced, outs = EchoCanceller(RATE), EchoCanceller(RATE), []
    for part in np.split(np.arange(len(far)), np.sort(np.random.default_rng(0).integers(0, len(far), 30))):
        pieced = pickle.loads(pickle.dumps(pieced))
        outs.append(pieced.process(far[part], mic[part]))
    assert np.array_equal(whole.process(far, mic), np.concatenate(outs))
    assert whole.stats == pieced.stats and whole.stats.delay_ms == pytest.approx(1000 * delay, abs=20)


def test_it_rests_while_the_engine_cancels():
    canceller = EchoCanceller(RATE)
    canceller.process(FAR[: 3 * RATE], ECHO[: 3 * RATE])
    with patch("echocancel.engine.stages.wide_search.Fingerprinter.add") as add:
        canceller.process(FAR[3 * RATE : 8 * RATE], ECHO[3 * RATE : 8 * RATE])
    add.assert_not_called()
