import numpy as np
import pytest
from scipy.signal import lfilter

from echocancel import EchoCanceller
from tests.signals import at_level, echo, high_passed, noise, removed, speech, streamed, voice, voice_kept_db

RATE = 16000


def fan(rng, frames):
    return at_level(lfilter([1], [1, -0.9], rng.standard_normal(frames)), -36)


def clicks(rng, frames):
    taps = (rng.random(frames) < 12 / frames * 6) * rng.standard_normal(frames)
    click = rng.standard_normal(400) * np.geomspace(1, 0.01, 400)
    return at_level(lfilter(click, [1], taps), -36) + noise(rng, frames, -65)


def late_voice(rate=RATE):
    return np.r_[np.zeros(3 * rate, np.float32), voice(3, -26, rate)]


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 96000])
@pytest.mark.parametrize(("background", "mark_db"), [(fan, 20), (clicks, 12)])
def test_removes_noise_and_keeps_the_voice_with_no_far_end(rate, background, mark_db):
    near = late_voice(rate)
    mic = near + background(np.random.default_rng(0), len(near))
    out = streamed(0 * mic, mic, rate, noise_suppression=True)
    assert removed(mic, out, 1, 2.9, rate) > mark_db
    assert abs(removed(near, out, 3, 6, rate)) < 1.5
    near, mic = high_passed(near, rate), high_passed(mic, rate)
    assert voice_kept_db(near, out, 3, 6, rate) > voice_kept_db(near, mic, 3, 6, rate) + 0.5


def test_removes_echo_and_noise_together():
    rng, near = np.random.default_rng(1), late_voice()
    far = speech(rng, 6)
    mic = near + fan(rng, len(far)) + echo(rng, far)
    out = streamed(far, mic, RATE, noise_suppression=True)
    assert removed(mic, out, 1.5, 2.9) > 28
    assert voice_kept_db(near, out, 3, 6) > 9


def test_works_beside_the_filter_alone_and_adds_no_latency():
    mic = late_voice() + fan(np.random.default_rng(2), 6 * RATE)
    canceller = EchoCanceller(RATE, suppression="off", noise_suppression=True)
    assert canceller.latency_samples == EchoCanceller(RATE).latency_samples
    assert removed(mic, canceller.process(0 * mic, mic), 1, 2.9) > 20


@pytest.mark.parametrize(
    "settings", [{"noise_suppression": True, "profile": "line"}, {"noise_suppression": "yes"}]
)
def test_is_refused_by_name_where_it_cannot_work(settings):
    with pytest.raises(ValueError, match="noise_suppression"):
        EchoCanceller(8000, **settings)
