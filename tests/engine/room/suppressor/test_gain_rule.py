import numpy as np
import pytest
from scipy.signal import stft

from echocancel._native import interpreter
from echocancel._native.lanes import first, lanes
from echocancel.engine.room.suppressor.gain_rule import Exponents, gain_for, new_band_gains, set_gains
from tests.engine.room.calls import RATE, over_seeds, run
from tests.signals import noise, voice


def last_gains(*steps):
    """Each step is the gain that the masks ask for, and the band's power."""
    gains = new_band_gains(denoising=False)
    for gain, power in steps:
        interpreter.call(set_gains, gains, 0, lanes(float(power)), lanes(float(gain)), lanes(float(gain)))
    return np.array([gains.near[0], gains.voice[0]])


@pytest.mark.parametrize(
    ("speech", "depth", "expected"), [(1, 1, 0.25), (0, 1, 0.125), (1, 0.5, 0.5), (0, 0, 1)]
)
def test_the_exponent_follows_the_chance_of_speech_and_fades_with_the_depth(speech, depth, expected):
    assert first(gain_for(lanes(0.0), Exponents(2.0, 3.0), speech, depth)) == pytest.approx(
        expected, rel=1e-3
    )


def test_gains_rise_at_once():
    assert last_gains((0.1, 1), (0.8, 100)) == pytest.approx([0.8, 0.8])


def test_gains_take_a_fifth_of_a_second_to_fall_by_20_db():
    gains = last_gains((1, 1), *[(0, 1)] * 20)
    assert 20 * np.log10(gains) == pytest.approx([-20, -20], abs=2)


def test_a_loud_sound_after_a_word_comes_out_quieter_than_the_word():
    assert np.all(100 * last_gains((1, 1), (0, 100)) ** 2 < 1)


def test_a_voice_in_loud_noise_is_not_full_of_holes():
    near = voice(4, -30)

    def depth_of_holes_db(rng):
        _, out = run(0 * near, near + noise(rng, len(near), -28), noise_suppression=True)
        spoken, kept = (abs(stft(audio[RATE:])[2]) ** 2 for audio in (near, out))
        loud = spoken > 0.3 * spoken.mean()
        return np.percentile(10 * np.log10(spoken[loud] / kept[loud]), 90)

    assert over_seeds(6, depth_of_holes_db).mean() < 45.5  # With no release they are deeper.
