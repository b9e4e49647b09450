"""Sounds at the near end that are not ordinary speech."""

import numpy as np
import pytest
from scipy.signal import lfilter

from echocancel import EchoCanceller
from tests.engine.room.calls import RATE, over_seeds, run
from tests.keypad import decoded, dialled, needs_decoder
from tests.signals import at_level, echo, noise, removed, speech, streamed


@needs_decoder
@pytest.mark.parametrize("rate", [8000, 16000])
@pytest.mark.parametrize("noise_suppression", [False, True])
def test_a_decoder_reads_the_keys_that_are_pressed_during_a_prompt(rate, noise_suppression):
    rng, number = np.random.default_rng(0), "1590*3#24786"
    near = np.r_[np.zeros(3 * rate), dialled(number, rate)]
    far = speech(rng, 9, rate, -16)
    mic = np.float32(at_level(echo(rng, far, rate), -16) + near + noise(rng, len(far), -66))
    assert decoded(mic, rate) != number
    assert decoded(streamed(far, mic, rate, noise_suppression=noise_suppression), rate) == number


def harmonics(hz, count):
    phase = 2 * np.pi * np.cumsum(hz) / RATE
    return sum(np.sin(k * phase + k) / k for k in range(1, count + 1) if k * np.max(hz) < 7000)


def sung(hz):
    """Three seconds on one vowel and two notes, with vibrato."""
    time = np.arange(3 * RATE) / RATE
    glide = 1 + 0.06 * (1 + np.tanh(25 * (time - 1.5)))
    vowel = harmonics(hz * glide * (1 + 0.015 * np.sin(2 * np.pi * 6 * time)), 25)
    for formant in 600, 1100, 2700:
        vowel = lfilter([1], [1, -1.93 * np.cos(2 * np.pi * formant / RATE), 0.931], vowel)
    return at_level(vowel * np.minimum(20 * time, 1), -28)


def plucked(rng):
    fade = np.geomspace(1, 0.1, RATE // 2)
    notes = 196 * 2 ** (rng.choice([0, 2, 4, 7, 9, 12], 6) / 12)
    return at_level(np.concatenate([harmonics(np.full(len(fade), hz), 8) * fade for hz in notes]), -28)


@pytest.mark.parametrize("hz", [130, 280, 450, 700])
def test_noise_suppression_keeps_a_held_note(hz):
    near = np.r_[np.zeros(RATE), sung(hz)]
    assert removed(near, run(0 * near, near, "normal", -60, noise_suppression=True)[1], 1, 4) < 1.5


@pytest.mark.parametrize("performance", [plucked, lambda rng: sung(rng.uniform(200, 500))])
def test_an_instrument_or_a_song_is_kept_while_the_far_end_talks(performance):
    def figures(rng):
        far, near = speech(rng, 7), np.r_[np.zeros(4 * RATE), performance(rng)]
        mic, out = run(far, echo(rng, far) + near, "normal")
        return removed(mic, out, 2, 3.9), removed(near, out, 4, 7)

    echo_db, lost_db = over_seeds(4, figures).mean(axis=0)
    assert echo_db > 35 and abs(lost_db) < 1


def test_the_filters_do_not_cancel_someone_who_sings_along():
    def lost_db(rng):
        notes, fade = 196 * 2 ** (rng.choice([0, 2, 4, 7, 9], 9) / 12), np.geomspace(1, 0.1, RATE)
        held = [harmonics(np.full(RATE, hz), 10) * fade for hz in notes]
        far, time = at_level(np.concatenate(held), -24), np.arange(9 * RATE) / RATE
        pitch = np.repeat(notes * rng.normal(1, 0.005, 9), RATE) * (1 + 0.015 * np.sin(2 * np.pi * 6 * time))
        near = at_level(harmonics(pitch, 15), -28) * (time > 5)
        return removed(near, run(far, echo(rng, far) + near)[1], 5, 9)

    assert over_seeds(6, lost_db).mean() < 5


@pytest.mark.parametrize("hz", [50, 100, 120])
def test_a_buzz_that_goes_on_is_not_taken_for_a_voice(hz):
    rng, canceller, flags = np.random.default_rng(0), EchoCanceller(RATE), []
    far, time = speech(rng, 30), np.arange(30 * RATE) / RATE
    far *= time % 6 < 3
    buzz = at_level(harmonics(np.full(len(far), hz), 15), -40) * (time > 4)
    mic = np.float32(echo(rng, far) + buzz + noise(rng, len(far), -70))
    for ends in zip(far.reshape(300, -1), mic.reshape(300, -1), strict=True):
        canceller.process(*ends)
        flags.append(canceller.stats.near_active)
    assert np.mean(flags[200:]) < 0.02
