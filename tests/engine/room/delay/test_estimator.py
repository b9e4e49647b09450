"""How soon an echo is found, and that the searches keep up with one that drifts."""

import numpy as np

from tests.engine.room.calls import clock, on_another_clock, over_seeds, run
from tests.signals import echo, removed, speech


def test_a_late_echo_is_cancelled_within_a_third_of_a_second():
    def removed_db(rng):
        far = speech(rng, 1.5)
        return removed(*run(far, echo(rng, far, delay_ms=700)), 1, 1.25)

    assert over_seeds(6, removed_db).mean() > 13


def test_a_jump_is_followed_at_once_on_clocks_that_are_far_apart():
    def removed_db(rng):
        far = speech(rng, 9)
        sound = on_another_clock(echo(rng, far, delay_ms=200), 3000)
        return removed(*run(far, np.where(clock(far) < 8, sound, np.roll(sound, 1600))), 8.25, 8.5)

    assert over_seeds(5, removed_db).mean() > 20


def test_a_jump_is_followed_after_drift_has_carried_the_echo_past_the_longest_delay():
    def removed_db(rng):
        far = np.tile(speech(rng, 10), 3)
        sound = on_another_clock(echo(rng, far, delay_ms=200), 4000)
        sound = np.where(clock(far) < 28, sound, np.roll(sound, 1600))
        return removed(*run(far, sound, max_delay_ms=200), 29, 30)

    assert over_seeds(2, removed_db).mean() > 13
