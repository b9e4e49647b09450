"""Leaving transparent mode. What passes untouched in it is in `test_post_filter.py`."""

from tests.engine.room.calls import clock, over_seeds, run
from tests.signals import echo, removed, voice


def test_an_unplugged_headsets_echo_is_suppressed_before_its_delay_is_sure():
    far = voice(6, -26)

    def removed_db(rng):
        return removed(*run(far, echo(rng, far, delay_ms=200) * (clock(far) > 5), "normal"), 5.1, 6)

    assert over_seeds(10, removed_db).mean() > 9.8
