"""Subtracting must not make the microphone worse."""

import numpy as np

from tests.engine.room.calls import clock, over_seeds, run, through_a_loudspeaker
from tests.signals import echo, removed, speech, voice, voice_kept_db


def test_filters_that_have_no_echo_to_learn_leave_the_voice_alone():
    near = voice(3, -28)
    assert over_seeds(6, lambda rng: voice_kept_db(near, run(speech(rng, 3), near)[1], 0, 3)).mean() > 32


def test_the_output_is_hardly_louder_than_the_microphone_while_the_path_keeps_jumping():
    def worst_gain_db(rng):
        far = speech(rng, 6)
        here, there = (echo(rng, through_a_loudspeaker(rng, far), delay_ms=ms) for ms in (40, 45))
        call = run(far, np.where(clock(far) % 1 < 0.5, here, there) + voice(6, -26))
        return max(-removed(*call, start, start + 0.05) for start in np.arange(0, 5.9, 0.05))

    assert over_seeds(8, worst_gain_db).mean() < 0.7


def test_subtracting_never_makes_an_echo_that_keeps_jumping_louder():
    def worst_gain_db(rng):
        far = speech(rng, 6)
        here, there = (echo(rng, through_a_loudspeaker(rng, far), delay_ms=ms) for ms in (40, 45))
        call = run(far, np.where(clock(far) % 1 < 0.5, here, there) + voice(6, -66))
        return max(-removed(*call, start, start + 0.05) for start in np.arange(3, 5.9, 0.05))

    assert over_seeds(8, worst_gain_db).mean() < 0
