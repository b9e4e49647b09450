"""The main and the shadow filter, with no suppressor after them."""

import numpy as np
from scipy.signal import butter, sosfilt

from tests.engine.room.calls import RATE, clock, over_seeds, run
from tests.signals import echo, noise, removed, speech, voice


def test_a_short_delay_is_cancelled_from_the_first_word(rng):
    far = speech(rng, 2)
    assert removed(*run(far, echo(rng, far, delay_ms=20)), 0, 2) > 16


def test_the_filters_follow_a_room_that_keeps_changing(rng):
    far = speech(rng, 6)
    angle = 0.5 * clock(far)
    assert removed(*run(far, np.cos(angle) * echo(rng, far) + np.sin(angle) * echo(rng, far)), 3, 6) > 17


def test_a_moved_laptop_is_cancelled_deeply_again_within_two_seconds():
    def removed_db(rng):
        far = speech(rng, 8)
        sound = np.where(clock(far) < 5, echo(rng, far), echo(rng, far, delay_ms=44))
        return removed(*run(far, sound), 6.5, 7.5)

    assert over_seeds(3, removed_db).mean() > 27


def test_a_voice_over_the_far_ends_hiss_does_not_spoil_its_first_words(rng):
    time = np.arange(5 * RATE) / RATE
    far = speech(rng, 5) * (time > 3) + noise(rng, len(time), -70)
    assert removed(*run(far, echo(rng, far) + voice(5, -26) * (time < 3)), 3.75, 4.5) > 16


def test_a_volume_that_is_turned_from_its_lowest_to_its_highest_is_followed():
    """The three steps add up to 60 dB, which is more than the path gain's range."""

    def removed_db(rng):
        far = speech(rng, 9)
        volume = 5 * 10 ** (np.clip(clock(far) // 2 - 1, 0, 3) - 3)
        return removed(*run(far, volume * echo(rng, far), noise_dbfs=-96), 8.05, 8.3)

    assert over_seeds(4, removed_db).mean() > 28


def test_a_held_tone_does_not_keep_the_filters_from_learning_the_rest_of_its_bins():
    around_the_tone = butter(6, (380, 500), "bandpass", fs=RATE, output="sos")

    def removed_db(rng):
        time = clock(far := noise(rng, 8 * RATE, -26))
        far = np.where((time > 0.5) & (time < 6), 0.1 * np.sin(2 * np.pi * 440 * time), far)
        return removed(*sosfilt(around_the_tone, run(far, echo(rng, far, rt60=0.4))), 6.5, 7.5)

    assert over_seeds(6, removed_db).mean() > 27
