"""The voice's period, and the pitch filter, which is a comb."""

import numpy as np
import pytest

from echocancel._limits import DEFAULT_MAX_DELAY_MS
from echocancel.engine.config import checked_config
from echocancel.engine.room.profile import Room
from tests.signals import at_level, echo, noise, ratio_db, speech, voice
from tools.train.examples import spectra_of

RATE, HOP = 16000, 80


def buzz(hz, rate):
    time = np.arange(rate // 2) / rate
    return at_level(sum(np.cos(2 * np.pi * k * hz * time + k * k) / k for k in range(1, 11)), -26)


def new_room(rate, noise_suppression, keep_background=False):
    return Room(
        checked_config(
            rate, "room", "normal", 1, 1, None, DEFAULT_MAX_DELAY_MS, noise_suppression, keep_background
        )
    )


def frames_and_changes(far, mic, noise_suppression):
    """Return what the filters leave of each hop, and what the comb adds to it, as (hops, bins)."""
    room, kept = new_room(RATE, noise_suppression), []
    s = room.stages.post_filter
    for ends in zip(far.reshape(-1, HOP), mic.reshape(-1, HOP), strict=True):
        room.process(*ends, np.empty(HOP, np.float32))
        kept.append(np.stack([s.pitch.frames[0, : len(s.pitch_filter.change)], s.pitch_filter.change]))
    parts = np.stack(kept, axis=1)
    return (parts[..., 0, :] + 1j * parts[..., 1, :]).reshape(2, len(kept), -1)


@pytest.mark.parametrize("noise_suppression", [False, True])
@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("hz", [70, 115, 190, 330])
def test_the_period_of_a_buzz_in_noise_is_found(rate, hz, noise_suppression):
    mic = buzz(hz, rate) + noise(np.random.default_rng(0), rate // 2, -32)
    room = new_room(rate, noise_suppression)
    room.process(0 * mic, mic, np.empty_like(mic))
    found = room.stages.post_filter.pitch.now[0]
    period = (found["hops"] - 0.5 + found["part"] / 48) * room.stages.framing.bank.hop / rate
    cycles = 2 if hz > 300 and period * hz > 1.5 else 1  # a high voice repeats as well after two
    assert period * hz == pytest.approx(cycles, abs=0.04)
    assert found["strength"] > 0.5


@pytest.mark.parametrize("noise_suppression", [False, True])
def test_the_comb_clears_noise_from_under_a_held_vowel(noise_suppression):
    rng = np.random.default_rng(1)
    far, near = speech(rng, 4), np.r_[np.zeros(7 * RATE // 2, np.float32), buzz(115, RATE)]
    frames, changes = frames_and_changes(
        far, echo(rng, far) + near + noise(rng, len(far), -28), noise_suppression
    )
    wrong = (frames - spectra_of(near, RATE)[:, : frames.shape[1]])[-80:]
    assert ratio_db(np.abs(wrong), np.abs(wrong + changes[-80:])) > 1


def test_by_default_the_comb_rests_on_a_headset():
    rng = np.random.default_rng(2)
    mic = voice(3, -30) + noise(rng, 3 * RATE, -36)
    assert not frames_and_changes(speech(rng, 3), mic, noise_suppression=False)[1].any()


@pytest.mark.parametrize("noise_suppression", [False, True])
def test_a_kept_background_needs_no_period_unless_noise_is_suppressed(noise_suppression):
    room, mic = new_room(RATE, noise_suppression, keep_background=True), buzz(115, RATE)
    room.process(0 * mic, mic, np.empty_like(mic))
    assert (room.stages.post_filter.pitch.now[0]["strength"] > 0) == noise_suppression
