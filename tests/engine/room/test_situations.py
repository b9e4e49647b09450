"""Situations that break echo cancellers. Delay and drift are in test_alignment.

The background is lowered, or it would hide how deeply the echo is removed.
"""

import numpy as np
import pytest

from tests.signals import at_level, echo, noise, overdriven, removed, speech, streamed, voice, voice_kept_db

RATE = 16000


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def run(far, sound, rate=RATE, noise_dbfs=-72, **settings):
    mic = (sound + noise(np.random.default_rng(0), len(sound), noise_dbfs)).clip(-1, 1).astype(np.float32)
    return mic, streamed(far, mic, rate, keep_background=False, **settings)


def silence(seconds):
    return np.zeros(round(seconds * RATE), np.float32)


def chord(seconds, frequencies, decay=0.0):
    time = np.arange(round(seconds * RATE)) / RATE
    return at_level(sum(np.sin(2 * np.pi * hz * time) for hz in frequencies) * np.exp(-decay * time), -26)


def music(rng, seconds):
    roots = 110 * 2 ** (rng.integers(0, 24, 4 * seconds) / 12)
    return np.concatenate(
        [chord(0.25, np.outer([root, 1.5 * root], range(1, 6)).ravel(), 6) for root in roots]
    )


def worst_gain_db(mic, out):
    return max(-removed(mic, out, start, start + 0.1) for start in np.arange(0, len(mic) / RATE - 0.1, 0.1))


def test_cold_start(rng):
    far = speech(rng, 3)
    assert removed(*run(far, echo(rng, far, delay_ms=90)), 0.5, 2) > 48


def test_start_in_double_talk(rng):
    far, near = speech(rng, 8), voice(8, -28)
    mic, out = run(far, echo(rng, far) + near)
    assert voice_kept_db(near, out, 3, 8) > 12
    assert worst_gain_db(mic, out) < 1


def test_holds_through_double_talk(rng):
    far, near = speech(rng, 11), np.r_[silence(5), voice(4, -24), silence(2)]
    mic, out = run(far, echo(rng, far) + near, suppression="off")
    assert voice_kept_db(near, out, 5, 9) > 14
    assert removed(mic, out, 9.1, 10) > 25


def test_moved_laptop(rng):
    far = speech(rng, 9)
    mic, out = run(far, np.r_[echo(rng, far)[: 5 * RATE], echo(rng, far, delay_ms=44)[5 * RATE :]])
    assert removed(mic, out, 6, 9) > 28
    assert worst_gain_db(mic, out) < 1


def test_laptop_that_keeps_moving(rng):
    far = speech(rng, 9)
    turn = np.arange(len(far)) / RATE * 0.5
    assert removed(*run(far, np.cos(turn) * echo(rng, far) + np.sin(turn) * echo(rng, far)), 3, 9) > 28


@pytest.mark.parametrize(("shared", "own"), [(0, 1), (1, 0.03), (-1, 0)])
def test_stereo_far_end_unrelated_nearly_equal_or_opposite(rng, shared, own):
    left = speech(rng, 9)
    right = shared * left + own * speech(rng, 9)
    sound = echo(rng, left, delay_ms=400) + echo(rng, right, delay_ms=402)
    assert removed(*run(np.c_[left, right], sound, suppression="off"), 6, 9) > 22


def test_music(rng):
    far = music(rng, 8)
    assert removed(*run(far, echo(rng, far, delay_ms=200)), 3, 8) > 28


def test_voice_under_music(rng):
    far, near = music(rng, 9), np.r_[silence(5), voice(4, -30)]
    assert voice_kept_db(near, run(far, echo(rng, far) + near)[1], 5, 9) > 10


def test_held_tones_and_the_speech_after_them(rng):
    far = np.r_[speech(rng, 4), chord(3, (697, 1209)), chord(3, (440, 480)), speech(rng, 1)]
    mic, out = run(far, echo(rng, far))
    assert removed(mic, out, 4, 10) > 28
    assert removed(mic, out, 10, 11) > 28


def test_overdriven_loudspeaker(rng):
    far = speech(rng, 8)
    assert removed(*run(far, echo(rng, overdriven(far))), 3, 8) > 39


def test_clipping_microphone(rng):
    far = speech(rng, 8)
    assert removed(*run(far, 15 * echo(rng, far)), 3, 8) > 28


def test_long_reverberation(rng):
    far = speech(rng, 9)
    assert removed(*run(far, echo(rng, far, rt60=1.2)), 4, 9) > 28


@pytest.mark.parametrize(("far_gain", "mic_gain"), [(0.01, 0.01), (0.01, 3), (3, 0.01)])
def test_any_level(rng, far_gain, mic_gain):
    far = speech(rng, 6)
    pair = run(far_gain * far, mic_gain * echo(rng, far), noise_dbfs=-72 + 20 * np.log10(mic_gain))
    assert removed(*pair, 3, 6) > 35


@pytest.mark.parametrize("hiss_dbfs", [-300, -85])
def test_long_silence_with_a_voice_in_it(rng, hiss_dbfs):
    far = np.r_[speech(rng, 5), noise(rng, 60 * RATE, hiss_dbfs), speech(rng, 1)]
    near = np.r_[silence(10), voice(20, -26), silence(36)]
    mic, out = run(far, echo(rng, far) + near)
    assert abs(removed(mic, out, 10, 30)) < 0.2
    assert removed(mic, out, 65, 65.5) > 28


def test_muted_microphone_keeps_the_room(rng):
    far = speech(rng, 12)
    mic = echo(rng, far)
    mic[5 * RATE : 11 * RATE] = 0
    assert removed(mic, streamed(far, mic, RATE, suppression="off"), 11.05, 11.6) > 20


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 96000])
def test_any_rate_with_echo_up_to_the_top(rng, rate):
    far = speech(rng, 4, rate) + noise(rng, 4 * rate, -45)
    assert removed(*run(far, echo(rng, far, rate), rate), 2.5, 4, rate) > 32


def test_a_looped_jingle_whose_delay_is_ambiguous(rng):
    far = np.tile(music(rng, 1)[: RATE // 2], 20)
    assert removed(*run(far, echo(rng, far, delay_ms=900)), 5, 10) > 25
