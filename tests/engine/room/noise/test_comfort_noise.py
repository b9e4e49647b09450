import numpy as np

from tests.engine.room.calls import RATE, run
from tests.signals import echo, noise, overdriven, removed, speech


def test_the_background_keeps_its_level_where_loud_echo_covers_every_band(rng):
    far = np.r_[speech(rng, 2), np.zeros(RATE), noise(rng, 2 * RATE, -20)]
    _, out = run(far, echo(rng, overdriven(far)), "normal", noise_dbfs=-65)
    assert abs(removed(noise(rng, len(far), -65), out, 3.5, 4.5)) < 3
