"""Echo that no filter could have predicted. Turns that come early are in `test_changes.py`."""

import numpy as np
import pytest
import soxr

from tests.engine.room.calls import clock, over_seeds, run
from tests.signals import echo, noise, removed, speech, streamed, voice

RATE = 16000


def call_with_holes(delay_ms):
    """The tap loses 40 ms in every half second. A voice talks from 8 s on."""
    rng = np.random.default_rng(0)
    played, near = speech(rng, 11), np.r_[np.zeros(8 * RATE, np.float32), voice(3, -28)]
    mic = echo(rng, played, delay_ms=delay_ms) + near + noise(rng, len(played), -72)
    return played * (np.arange(len(played)) % 8000 >= 640), mic, near


@pytest.mark.parametrize(("rate", "delay_ms"), [(8000, 300), (16000, 40), (16000, 300), (48000, 40)])
def test_the_echo_of_a_hole_in_the_far_end_is_held_and_a_voice_is_not(rate, delay_ms):
    far, mic, near = (soxr.resample(audio, RATE, rate) for audio in call_with_holes(delay_ms))
    out = streamed(far, mic, rate, keep_background=False)
    assert removed(mic, out, 3, 7.9, rate) > 48
    assert abs(removed(near, out, 8.5, 11, rate)) < 1.5


def test_playback_that_is_cut_off_does_not_hold_back_the_voice_that_follows():
    rng = np.random.default_rng(1)
    far = np.r_[speech(rng, 4), noise(rng, RATE // 5, -26), np.zeros(RATE, np.float32)]
    spoken = voice(3, -26)
    near = np.r_[np.zeros(len(far) - RATE + 1600), spoken[np.argmax(abs(spoken) > 0.05) :]][: len(far)]
    out = streamed(far, np.float32(echo(rng, far, rt60=0.1) + near + noise(rng, len(far), -72)), RATE)
    assert abs(removed(near, out, 4.33, 4.45)) < 2


def test_the_first_echo_after_unmuting_is_not_taken_for_a_voice():
    def removed_db(rng):
        far = speech(rng, 5.6)
        return removed(
            *run(far, echo(rng, far * (abs(clock(far) - 4) > 1)), "normal", keep_background=False), 5.04, 5.54
        )

    assert np.percentile(over_seeds(12, removed_db), 25) > 45
