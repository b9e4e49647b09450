"""`stats.status`, in both profiles."""

from itertools import groupby

import numpy as np
import pytest

from echocancel import EchoCanceller
from tests.signals import echo, noise, speech, voice

RATE = 8000
PROFILES = pytest.mark.parametrize("profile", ["room", "line"])


def statuses(canceller, far, sound):
    """The statuses that the call goes through."""
    mic, seen = np.float32(sound + noise(np.random.default_rng(0), len(far), -70)), []
    for ends in zip(np.float32(far).reshape(-1, 400), mic.reshape(-1, 400), strict=True):
        canceller.process(*ends)
        seen.append(canceller.stats.status)
    return [status for status, _ in groupby(seen)]


def two_turns(rng):
    return np.r_[np.zeros(RATE), speech(rng, 5, RATE), np.zeros(8 * RATE), speech(rng, 5, RATE)]


@PROFILES
def test_an_echo_is_being_cancelled_through_pauses_and_double_talk(profile):
    rng = np.random.default_rng(0)
    far = two_turns(rng)
    sound = 0.4 * echo(rng, far, RATE, 100, 0.01) + np.r_[np.zeros(10 * RATE), voice(9, -26, RATE)]
    assert statuses(EchoCanceller(RATE, profile=profile), far, sound) == ["idle", "searching", "cancelling"]


@PROFILES
def test_a_headset_has_no_echo_to_the_end(profile):
    far = two_turns(np.random.default_rng(1))
    seen = statuses(EchoCanceller(RATE, profile=profile), far, voice(19, -26, RATE))
    assert seen == ["idle", "searching", "no_echo"]


@PROFILES
def test_an_echo_that_stops_and_returns_is_followed(profile):
    rng = np.random.default_rng(2)
    far = speech(rng, 16, RATE)
    sound = 0.4 * echo(rng, far, RATE, 100, 0.01) * (abs(np.arange(len(far)) / RATE - 9) > 5)
    seen = statuses(EchoCanceller(RATE, profile=profile), far, sound)
    assert seen == ["searching", "cancelling", "no_echo", "cancelling"]


@PROFILES
def test_a_saved_room_is_idle_until_the_far_end_sounds(profile):
    rng = np.random.default_rng(3)
    far, first = np.r_[np.zeros(RATE), speech(rng, 4, RATE)], EchoCanceller(RATE, profile=profile)
    sound = 0.4 * echo(rng, far, RATE, 100, 0.01)
    statuses(first, far, sound)
    assert statuses(first.fork(), far, sound) == ["idle", "cancelling"]


def test_a_far_end_that_falls_behind_its_echo_is_uncancelled_until_it_is_back():
    rng = np.random.default_rng(4)
    played = speech(rng, 14, RATE)
    far = np.where(abs(np.arange(len(played)) / RATE - 7.5) < 3.5, np.roll(played, RATE // 4), played)
    seen = statuses(EchoCanceller(RATE), far, echo(rng, played, RATE))
    assert seen[:2] + seen[-2:] == ["searching", "cancelling", "uncancelled", "cancelling"]
