"""The strengths, what must pass untouched, and the background that must stay."""

from itertools import pairwise

import numpy as np
import pytest
import soxr
from scipy.signal import welch

from echocancel import EchoCanceller
from tests.engine.room.calls import over_seeds, run
from tests.signals import echo, noise, overdriven, ratio_db, removed, speech, streamed, voice, voice_kept_db

RATE = 16000


def colouring_db(mic, out, rate):
    (hz, before), (_, after) = (welch(audio, rate, nperseg=rate // 20) for audio in (mic, out))
    return np.abs(10 * np.log10(after / before))[(hz >= 100) & (hz <= min(20000, 0.47 * rate))].max()


def test_each_strength_trades_voice_for_echo():
    rng = np.random.default_rng(0)
    far, near = speech(rng, 10), np.r_[np.zeros(6 * RATE, np.float32), voice(4, -30)]
    mic = echo(rng, overdriven(far)) + near + noise(rng, len(far), -70)
    outs = [
        streamed(far, mic, RATE, suppression=name, keep_background=False)
        for name in ("off", "gentle", "normal", "strong")
    ]
    for weaker, stronger in pairwise(outs):
        assert removed(weaker, stronger, 2, 5.9) > 3
        assert removed(weaker, stronger, 6, 10) > 0.01
    assert removed(near, outs[-1], 6, 10) < 3


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 96000])
def test_silent_far_end_leaves_the_microphone_alone(rate):
    rng = np.random.default_rng(1)
    mic = speech(rng, 2, rate) + noise(rng, 2 * rate, -45)
    out = streamed(0 * mic, mic, rate, suppression="strong")
    assert colouring_db(mic, out, rate) < 0.2
    assert np.abs(out - mic).max() < 2**-16  # so a 16-bit file keeps its samples


def test_headset_leaves_the_microphone_alone():
    rate, rng = 48000, np.random.default_rng(2)
    far, mic = speech(rng, 10, rate, -18), voice(10, -40, rate) + noise(rng, 10 * rate, -65)
    out = streamed(far, mic, rate)
    assert abs(removed(mic, out, 0, 6, rate)) < 0.5
    assert voice_kept_db(mic, out, 6, 9.9, rate) > 100


def test_unplugging_the_headset_brings_the_suppressor_back():
    rng = np.random.default_rng(3)
    far = speech(rng, 12)
    mic = echo(rng, far) * (np.arange(len(far)) > 8 * RATE) + noise(rng, len(far), -70)
    assert removed(mic, streamed(far, mic, RATE), 9, 12) > 30


@pytest.mark.parametrize(
    ("suppression", "lowest", "highest"), [("gentle", -14, 0), ("normal", -20, 0), ("strong", -200, -25)]
)
def test_a_lowered_background_stays_while_the_far_end_talks_except_in_strong(suppression, lowest, highest):
    rng = np.random.default_rng(4)
    far, hiss = speech(rng, 8), noise(rng, 8 * RATE, -60)
    out = streamed(
        far, echo(rng, overdriven(far)) + hiss, RATE, suppression=suppression, keep_background=False
    )
    levels = [-removed(hiss, out, start, start + 0.1) for start in np.arange(3, 7.9, 0.1)]
    assert lowest < min(levels)
    assert np.median(levels) < highest


@pytest.mark.parametrize("suppression", ["gentle", "normal", "strong"])
def test_by_default_the_background_keeps_its_level_under_an_echo_and_after_it(suppression):
    rng = np.random.default_rng(4)
    far, hiss = np.pad(speech(rng, 8), (RATE, 5 * RATE)), noise(rng, 14 * RATE, -55)
    out = streamed(far, echo(rng, far) + hiss, RATE, suppression=suppression)
    assert max(abs(removed(hiss, out, start, start + 0.25)) for start in np.arange(3, 13.5, 0.25)) < 3
    assert voice_kept_db(hiss, out, 12, 13.9) > 100


def test_an_echo_with_no_pauses_does_not_raise_the_background():
    rng = np.random.default_rng(4)
    far, hiss = np.pad(speech(rng, 9), (RATE, 0)), noise(rng, 10 * RATE, -72)
    assert removed(streamed(far, echo(rng, overdriven(far)) + hiss, RATE), hiss, 4, 10) < 11


@pytest.mark.parametrize("rate", [8000, 44100])
@pytest.mark.parametrize("suppression", ["off", "normal"])
def test_with_no_echo_the_output_is_the_microphone_with_its_rumble_and_offset(rate, suppression):
    mic = voice(2, -26, rate) + 0.02 + 0.01 * np.sin(2 * np.pi * 20 * np.arange(2 * rate) / rate)
    assert voice_kept_db(mic, streamed(0 * mic, mic, rate, suppression=suppression), 0, 1.9, rate) > 100


def test_with_no_suppression_the_microphone_less_the_output_is_the_echos_estimate():
    rng = np.random.default_rng(8)
    far, near = speech(rng, 9), np.pad(voice(3, -26), (6 * RATE, 0))
    mic = (heard := echo(rng, far, rt60=0.1)) + near + noise(rng, len(far), -75)
    assert voice_kept_db(heard, mic - streamed(far, mic, RATE, suppression="off"), 6, 8.9) > 20


def test_an_echo_of_rumble_is_removed_and_the_microphones_offset_holds_still():
    rng = np.random.default_rng(9)
    far = np.pad(speech(rng, 7) + 0.05 * np.sin(2 * np.pi * 12 * np.arange(7 * RATE) / RATE), (RATE, 0))
    mic = far / 2 + noise(rng, len(far), -75)
    assert removed(mic, streamed(far, mic + 0.1, RATE) - 0.1, 4, 7.9) > 30


@pytest.mark.parametrize("suppression", ["off", "normal", "strong"])
def test_quiet_voice_breaking_in_survives_and_is_reported(suppression):
    rng = np.random.default_rng(5)
    far, near = speech(rng, 9, dbfs=-22), np.r_[np.zeros(6 * RATE, np.float32), voice(3, -37)]
    mic = echo(rng, far) + near + noise(rng, len(far), -72)
    canceller, active = EchoCanceller(RATE, suppression=suppression), []
    for chunks in zip(far.reshape(-1, 160), mic.reshape(-1, 160), strict=True):
        canceller.process(*chunks)
        active.append(canceller.stats.near_active)
    assert not any(active[50:600])
    assert any(active[600:630])
    assert np.mean(active[600:]) > 0.75
    out = streamed(far, mic, RATE, suppression=suppression)
    assert ratio_db(near[6 * RATE :], out[6 * RATE :]) < 2
    assert voice_kept_db(near, out, 6, 9) > 8


@pytest.mark.parametrize("suppression", ["gentle", "normal"])
@pytest.mark.parametrize("keep_background", [True, False])
def test_background_is_as_loud_in_the_far_ends_pauses_as_in_its_turns(suppression, keep_background):
    rng = np.random.default_rng(6)
    far = speech(rng, 20) * (np.arange(20 * RATE) % (10 * RATE) < 4 * RATE)
    mic = echo(rng, far) + noise(rng, len(far), -52)
    out = streamed(far, mic, RATE, suppression=suppression, keep_background=keep_background)
    assert abs(ratio_db(out[8 * RATE : 10 * RATE], out[12 * RATE : 14 * RATE])) < 4


@pytest.mark.parametrize("lost_ms", [200, 400, 600])
def test_background_keeps_its_level_after_a_hole_in_the_microphone(lost_ms):
    rng = np.random.default_rng(4)
    far = speech(rng, 8)
    mic = echo(rng, far) + noise(rng, len(far), -60)
    whole = streamed(far, mic, RATE)
    mic[5 * RATE :][: lost_ms * RATE // 1000] = 0
    assert abs(removed(whole, streamed(far, mic, RATE), 5.8, 7)) < 2


@pytest.mark.parametrize("rate", [8000, 16000, 48000])
def test_a_greetings_first_word_does_not_come_back(rate):
    rng, heard, left = np.random.default_rng(7), [], []
    for delay_ms in 60, 150, 250, 400:
        far = np.r_[np.zeros(rate, np.float32), np.roll(voice(2, -24, rate), -delay_ms * 50)]
        mic = echo(rng, far, rate, delay_ms) + noise(rng, len(far), -72)
        start = rate + delay_ms * rate // 1000
        heard.append(mic[start : start + rate // 2])
        left.append(streamed(far, mic, rate)[start : start + rate // 2])
    assert ratio_db(np.array(heard), np.array(left)) > 20


def test_a_key_in_noise_is_kept_from_its_first_sample():
    """The frame in which the tones begin was first given the gains for the noise."""
    time = np.arange(3 * RATE) / RATE
    tones = 0.07 * (np.sin(2 * np.pi * 770 * time) + np.sin(2 * np.pi * 1336 * time))

    def lost_db(rng):
        starts = 1 + 0.4 * np.arange(5) + rng.uniform(0, 0.01, 5)
        pressed, first_hop = (
            np.any([(time > start) & (time < start + seconds) for start in starts], axis=0)
            for seconds in (0.1, 0.005)
        )
        _, out = run(0 * tones, tones * pressed, noise_dbfs=-45, noise_suppression=True)
        return ratio_db(tones[first_hop], out[first_hop])

    assert over_seeds(4, lost_db).mean() < 0.85


def test_a_click_soon_after_a_word_is_removed():
    """It is resampled as a sound card would, or sound up to half the rate would give it away."""

    def removed_db(rng):
        sound = np.r_[voice(1.5, -26)[: round(0.95 * RATE)], np.zeros(RATE // 2)]
        burst = np.r_[np.zeros(99), 0.17 * rng.standard_normal(1200) * np.geomspace(1, 0.01, 1200)]
        click = soxr.resample(burst, 3 * RATE, RATE)
        sound[round(1.2 * RATE) :][: len(click)] = click
        return removed(*run(0 * sound, sound, noise_dbfs=-65, noise_suppression=True), 1.19, 1.3)

    assert np.median(over_seeds(9, removed_db)) > 20
