"""The first sound that the microphone hears after a greeting has begun."""

import numpy as np
import pytest

from tests.signals import echo, noise, removed, speech, streamed, voice, voice_kept_db


def after(seconds, sound, rate):
    return np.r_[np.zeros(round(seconds * rate), np.float32), sound]


@pytest.mark.parametrize("rate", [8000, 16000, 48000])
@pytest.mark.parametrize("far_noise_dbfs", [-200, -60])
def test_a_voice_that_answers_on_a_headset_keeps_its_first_syllable(rate, far_noise_dbfs):
    losses = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        far = after(1, speech(rng, 2, rate, -20), rate) + noise(rng, 3 * rate, far_noise_dbfs)
        near = after(2.1, speech(rng, 0.9, rate, -32), rate)
        losses.append(removed(near, streamed(far, near + noise(rng, len(far), -72), rate), 2.1, 2.35, rate))
    assert np.mean(losses) < 0.3


def test_that_first_syllable_also_keeps_its_waveform():
    kept_db = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        far = after(1, speech(rng, 2, 16000, -20), 16000)
        near = after(2.1, speech(rng, 2, 16000, -32), 16000)[: len(far)]
        kept_db.append(voice_kept_db(near, streamed(far, near + noise(rng, len(far), -80), 16000), 2.1, 2.35))
    assert np.mean(kept_db) > 26.5


@pytest.mark.parametrize(
    ("delay_ms", "from_s", "mark_db"), [(250, 0, 25), (550, 0, 18), (1100, 0.1, 16), (1100, 0.3, 30)]
)
def test_a_greetings_echo_is_still_removed_and_a_very_late_one_soon(delay_ms, from_s, mark_db):
    rng, far, start = np.random.default_rng(0), after(1, voice(2.5, -26), 16000), 1 + delay_ms / 1000
    mic = echo(rng, far, delay_ms=delay_ms) + noise(rng, len(far), -72)
    assert removed(mic, streamed(far, mic, 16000), start + from_s, start + 1) > mark_db


def test_a_microphone_that_opens_late_is_no_sign_of_a_headset():
    rng, far = np.random.default_rng(1), voice(3, -26)
    mic = (echo(rng, far) + noise(rng, len(far), -72)) * (np.arange(len(far)) > 16000)
    assert removed(mic, streamed(far, mic, 16000, keep_background=False), 1, 1.5) > 15
