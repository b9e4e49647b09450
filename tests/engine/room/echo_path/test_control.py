from tests.engine.room.calls import clock, run
from tests.signals import echo, removed, speech


def test_a_new_reflection_late_in_a_settled_rooms_tail_is_learned(rng):
    """It lies beyond the shadow filter's taps, where the main filter had become sure of its weights."""
    far = speech(rng, 12)
    sound = echo(rng, far, rt60=0.5) + 0.6 * (clock(far) > 8) * echo(rng, far, delay_ms=220, rt60=0.05)
    assert removed(*run(far, sound), 11, 12) > 16
