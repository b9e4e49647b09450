import numpy as np

from tests.engine.room.calls import clock, over_seeds, run
from tests.signals import echo, removed, speech


def test_the_filter_grows_into_the_tail_of_a_loudspeaker_that_joins_late():
    """The first channel already has taps at these delays, so no search asks for more."""

    def removed_db(rng):
        left = speech(rng, 10)
        right = speech(rng, 10) * (clock(left) > 4)
        return removed(*run(np.c_[left, right], echo(rng, left) + echo(rng, right)), 8, 10)

    assert over_seeds(2, removed_db).mean() > 21
