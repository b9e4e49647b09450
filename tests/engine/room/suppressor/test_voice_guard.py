"""The filters must not cancel part of a voice."""

from tests.engine.room.calls import clock, run
from tests.signals import echo, speech, voice, voice_kept_db


def test_a_voice_in_double_talk_is_not_partly_cancelled(rng):
    far = speech(rng, 8)
    near = voice(8, -28) * (clock(far) > 5)
    assert voice_kept_db(near, run(far, echo(rng, far) + near, "normal")[1], 5.5, 8) > 20


def test_a_voice_on_a_headset_is_whole_while_the_search_still_listens(rng):
    near = voice(3, -28)
    assert voice_kept_db(near, run(speech(rng, 3), near)[1], 0, 3) > 25
