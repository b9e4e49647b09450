"""A far end that clips, with a loudspeaker that plays it whole or clipped."""

import numpy as np
import pytest

from tests.engine.room.calls import RATE, run
from tests.signals import echo, removed, streamed, voice


def clipped_call(rate=RATE):
    whole = voice(14, -22, rate)
    return whole, whole.clip(-2 * whole.std(), 2 * whole.std())


def hidden(clipped):
    """The same sound with no flat tops."""
    return clipped * (1 + 1e-5 * np.random.default_rng(0).standard_normal(len(clipped)))


@pytest.mark.parametrize("rate", [16000, 48000])
def test_peaks_that_only_the_loudspeaker_got_are_restored(rate):
    whole, clipped = clipped_call(rate)
    mic = echo(np.random.default_rng(0), whole, rate)
    restored, left = (
        removed(mic, streamed(np.float32(far), mic, rate, suppression="off"), 7, 14, rate)
        for far in (clipped, hidden(clipped))
    )
    assert restored > left + 1


@pytest.mark.parametrize("drive", [1e-3, 10])
def test_a_loudspeaker_that_plays_the_clipped_sound_loses_nothing(drive):
    clipped = clipped_call()[1]
    sound = echo(np.random.default_rng(0), np.tanh(drive * clipped) / drive)
    assert removed(*run(clipped, sound), 2, 14) > removed(*run(hidden(clipped), sound), 2, 14) - 1


@pytest.mark.parametrize("hz", [3, 50, 1000, 8000])
def test_a_square_wave_does_no_harm(hz):
    far = 0.5 * np.sign(np.cos(2 * np.pi * hz * np.arange(3 * RATE) / RATE))
    mic, out = run(far, 0.3 * echo(np.random.default_rng(0), far), "normal")
    assert removed(mic, out, 2, 3) > 0
