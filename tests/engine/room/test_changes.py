"""An echo that changes in mid-call. Most tests use the filters alone, so that no suppressor hides a miss."""

import numpy as np
import pytest
import soxr

from echocancel import EchoCanceller
from tests.signals import echo, noise, ratio_db, removed, speech, streamed, voice, voice_kept_db

RATES = pytest.mark.parametrize("rate", [8000, 16000, 48000])
RATE = 16000


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def clock(audio, rate=RATE):
    return np.arange(len(audio)) / rate


def hissing(sound):
    return (sound + noise(np.random.default_rng(0), len(sound), -72)).astype(np.float32)


def run(far, sound, rate=RATE, suppression="off", **options):
    mic = hissing(sound)
    return mic, streamed(far, mic, rate, suppression=suppression, **options)


def stats_each_second(far, sound):
    canceller, each = EchoCanceller(RATE), []
    for ends in zip(far.reshape(-1, RATE), hissing(sound).reshape(-1, RATE), strict=True):
        canceller.process(*ends)
        each.append(canceller.stats)
    return each


@RATES
@pytest.mark.parametrize("gain", [0.2, 3])
def test_a_step_in_volume_is_followed_at_once(rng, rate, gain):
    far = speech(rng, 7, rate)
    sound = echo(rng, far, rate, rt60=0.1) * np.where(clock(far, rate) < 5, 1, gain)
    assert removed(*run(far, sound, rate), 5.1, 5.6, rate) > 20


def test_a_fade_to_nothing_and_back_is_followed(rng):
    far = speech(rng, 10)
    volume = np.interp(clock(far), [5, 6.5, 7, 8.5], [1, 0, 0, 1])
    mic, out = run(far, echo(rng, far * volume))
    assert removed(mic, out, 5, 6.5) > 17
    assert removed(mic, out, 7.5, 9) > 17


@RATES
def test_a_muted_loudspeaker_is_cancelled_as_soon_as_it_is_back(rng, rate):
    far = speech(rng, 10, rate)
    sound = echo(rng, far * (abs(clock(far, rate) - 7) > 2), rate)
    assert removed(*run(far, sound, rate), 9.3, 9.8, rate) > 28
    assert removed(*run(far, sound, rate, "normal"), 9.04, 9.54, rate) > 25


@pytest.mark.parametrize(("gain", "mark_db"), [(0, 25), (0.12, 16)])
def test_an_echo_that_has_gone_or_dropped_is_not_subtracted_from_the_voice(rng, gain, mark_db):
    far, near = speech(rng, 9), np.r_[np.zeros(6 * RATE), voice(3, -32)]
    sound = echo(rng, far * np.where(clock(far) < 5.8, 1, gain))
    assert voice_kept_db(near, run(far, sound + near)[1], 6, 9) > mark_db


def test_a_change_to_a_narrowband_route_and_back_is_followed(rng):
    far = speech(rng, 13)
    narrow = soxr.resample(soxr.resample(far, RATE, 7000), 7000, RATE)[: len(far)]
    sound = np.where(abs(clock(far) - 8) > 3, echo(rng, far), echo(rng, narrow, delay_ms=260))
    mic, out = run(far, sound)
    assert removed(mic, out, 9, 11) > 20
    assert removed(mic, out, 11.4, 12) > 15
    assert removed(*run(far, sound, suppression="normal"), 11, 11.5) > 20


@RATES
def test_each_turn_may_come_back_sooner(rng, rate):
    delays, turn = (300, 300, 220, 170, 90), np.arange(3 * rate) < 2 * rate
    far = speech(rng, 3 * len(delays), rate) * np.tile(turn, len(delays))
    turns = echo(rng, far, rate, delay_ms=0).reshape(len(delays), -1)
    sound = np.concatenate([np.roll(each, ms * rate // 1000) for each, ms in zip(turns, delays, strict=True)])
    linear, whole = (run(far, sound, rate, suppression) for suppression in ("off", "normal"))
    for start in 6.22, 9.17, 12.09:
        assert removed(*linear, start + 0.4, start + 1.4, rate) > 18
        assert removed(*whole, start, start + 0.5, rate) > 20


@pytest.mark.parametrize(("gains", "apart_ms"), [((1, 0.6), 280), ((0.5, 1), 500), ((1, 0.5), 500)])
def test_two_loudspeakers_far_apart_are_both_cancelled(rng, gains, apart_ms):
    far = speech(rng, 9)
    sound = gains[0] * echo(rng, far, rt60=0.1) + gains[1] * echo(rng, far, RATE, 40 + apart_ms, 0.1)
    assert removed(*run(far, sound), 6, 9) > 24


@pytest.mark.parametrize("ppm", [-5000, -2270, 1200, 5000])
def test_clocks_far_apart_are_found_within_seconds(rng, ppm):
    far = speech(rng, 10)
    sound = soxr.resample(np.pad(echo(rng, far, delay_ms=200), (0, RATE)), RATE, RATE * (1 + ppm / 1e6))
    canceller, mic = EchoCanceller(RATE, suppression="off"), hissing(sound[: len(far)])
    assert removed(mic, canceller.process(far, mic), 7, 10) > 20
    assert canceller.stats.drift_ppm == pytest.approx(ppm, abs=40)
    assert canceller.stats.delay_ms == pytest.approx(200 + ppm / 100, abs=6)


def test_a_far_end_a_little_after_its_echo_is_still_cancelled(rng):
    far = speech(rng, 8)
    sound = np.roll(echo(rng, far, delay_ms=0), -2 * RATE // 1000)
    assert removed(*run(far, sound, suppression="normal"), 4, 7.9) > 25
    assert not stats_each_second(far, sound)[-1].far_late


@pytest.mark.parametrize("late_ms", [40, 400])
def test_a_far_end_long_after_its_echo_is_reported(rng, late_ms):
    far = speech(rng, 6)
    stats = stats_each_second(far, np.roll(echo(rng, far, delay_ms=0), -late_ms * RATE // 1000))[-1]
    assert stats.far_late and not stats.converged
    assert stats.delay_ms == pytest.approx(-late_ms, abs=15)


def test_stats_follow_an_echo_that_begins_ends_and_returns_elsewhere(rng):
    far = speech(rng, 18)
    time = clock(far)
    sound = echo(rng, far, delay_ms=100) * (abs(time - 6) < 2) + echo(rng, far, delay_ms=350) * (time > 14)
    stats = stats_each_second(far, sound)[3::2]
    told = [(each.converged, each.delay_ms and round(each.delay_ms, -1)) for each in stats]
    assert [told[i] for i in (0, 2, 5, 7)] == [(False, None), (True, 100), (False, None), (True, 350)]
    assert not stats[3].converged


def test_a_second_echo_within_the_first_ones_tail_is_cancelled_in_the_treble_too(rng):
    far = noise(rng, 10 * RATE, -26)
    sound = echo(rng, far, delay_ms=20, rt60=0.2) + echo(rng, far, delay_ms=300, rt60=0.2)
    mic, out = run(far, sound, tail_ms=315)  # A tail that grew would cover it too.
    heard, left = (abs(np.fft.rfft(audio[-RATE:]))[4500:7500] for audio in (mic, out))
    assert ratio_db(heard, left) > 20
