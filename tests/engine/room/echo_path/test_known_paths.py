"""A call that goes to another loudspeaker, and comes back."""

import numpy as np

from tests.engine.room.calls import clock, over_seeds, run, through_a_loudspeaker
from tests.signals import echo, removed, speech


def change_of_route(rng):
    """The second route is in use from 5 s to 9 s."""
    far = speech(rng, 10)
    first, second = (echo(rng, through_a_loudspeaker(rng, far), delay_ms=ms) for ms in (40, 260))
    return far, np.where(abs(clock(far) - 7) > 2, first, second)


def test_a_new_route_is_learned_within_a_second():
    assert over_seeds(3, lambda rng: removed(*run(*change_of_route(rng)), 6, 7)).mean() > 21


def test_a_route_that_worked_before_is_picked_up_at_once(rng):
    assert removed(*run(*change_of_route(rng)), 9.2, 9.7) > 24


def test_a_quieter_route_at_nearly_the_same_delay_is_learned_from_empty_weights():
    def removed_db(rng):
        far = speech(rng, 7)
        first, second = echo(rng, far), 0.1 * echo(rng, through_a_loudspeaker(rng, far), delay_ms=45)
        return removed(*run(far, np.where(clock(far) < 5, first, second)), 5.5, 6.5)

    assert over_seeds(5, removed_db).mean() > 13.3


def test_the_path_in_use_is_recognised_after_a_long_jump():
    def removed_db(rng):
        far = speech(rng, 6)
        sound = echo(rng, far, delay_ms=300)
        return removed(*run(far, np.where(clock(far) < 5, sound, np.roll(sound, -3000))), 5.2, 5.6)

    assert over_seeds(5, removed_db).mean() > 22


def test_the_filters_go_as_deep_after_a_jump_as_without_one():
    def lost_db(rng):
        far = speech(rng, 12)
        sound = echo(rng, far, delay_ms=200, rt60=0.5)
        jumping = np.where(clock(far) < 5, sound, np.roll(sound, 2345))
        return removed(*run(far, sound), 8, 12) - removed(*run(far, jumping), 8, 12)

    assert over_seeds(4, lost_db).mean() < 3
