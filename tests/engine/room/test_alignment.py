"""Delay, jumps and drift, with the filter alone so that the suppressor cannot hide a miss."""

import numpy as np
import pytest
import soxr

from echocancel import EchoCanceller
from tests.signals import echo, noise, ratio_db, removed, speech, voice

RATE = 16000


def run(far, sound, rate=RATE, **settings):
    canceller = EchoCanceller(rate, suppression="off", **settings)
    mic = sound + noise(np.random.default_rng(0), len(sound), -75)
    return canceller, mic, canceller.process(far, mic)


def on_another_clock(audio, ppm, rate=RATE):
    return soxr.resample(np.pad(audio, (0, rate)), rate, rate * (1 + ppm / 1e6))[: len(audio)]


@pytest.mark.parametrize("delay_ms", [0, 13, 330, 1200, 1390])
def test_finds_the_delay(delay_ms):
    rng = np.random.default_rng(delay_ms)
    far = speech(rng, 7)
    canceller, mic, out = run(far, echo(rng, far, delay_ms=delay_ms))
    assert canceller.stats.delay_ms == pytest.approx(delay_ms, abs=4)
    assert removed(mic, out, 5, 7) > (25 if delay_ms else 18)


def test_finds_no_delay_between_unrelated_voices():
    rng = np.random.default_rng(1)
    assert run(speech(rng, 20), voice(20, -26))[0].stats.delay_ms is None


@pytest.mark.parametrize("gains", [(0.6, 1), (1, 1), (1, 0.6)])
def test_covers_two_clusters_whichever_is_louder(gains):
    rng = np.random.default_rng(2)
    far = speech(rng, 6)
    sound = sum(
        gain * echo(rng, far, delay_ms=ms, rt60=0.01) for gain, ms in zip(gains, (500, 545), strict=True)
    )
    assert removed(*run(far, sound)[1:], 4, 6) > 25


@pytest.mark.parametrize("jump", [5120, -3841, 1111, -256, 160, -30])
def test_follows_a_jump_or_a_lost_or_inserted_block(jump):
    rng = np.random.default_rng(3)
    far = speech(rng, 9)
    sound = echo(rng, far, delay_ms=300)
    canceller, mic, out = run(far, np.r_[sound[: 5 * RATE], np.roll(sound, jump)[5 * RATE :]])
    assert canceller.stats.delay_ms == pytest.approx(300 + jump / 16, abs=13)
    assert removed(mic, out, 6.5, 8.5) > 22


@pytest.mark.parametrize("ppm", [-500, -40, 0, 150, 500])
def test_measures_and_corrects_drift(ppm):
    rng = np.random.default_rng(4)
    far = speech(rng, 25)
    canceller, mic, out = run(far, on_another_clock(echo(rng, far), ppm))
    assert canceller.stats.drift_ppm == pytest.approx(ppm, abs=10)
    assert removed(mic, out, 15, 25) > 30


@pytest.mark.slow
def test_corrects_500_ppm_for_an_hour():
    """The delay grows by 1.8 s, past the range of the search."""
    rate, rng = 8000, np.random.default_rng(5)
    far = speech(rng, 20, rate)
    looped = echo(rng, np.tile(far, 2), rate, rt60=0.05)[len(far) :]
    clock = soxr.ResampleStream(rate, rate * 1.0005, 1)
    canceller, mic = EchoCanceller(rate, suppression="off", tail_ms=75), np.zeros(0, np.float32)
    for _ in range(180):
        while len(mic) < len(far):
            mic = np.r_[mic, clock.resample_chunk(looped)]
        heard, mic = np.split(mic, [len(far)])
        removed_db = ratio_db(heard, canceller.process(far, heard))
    assert canceller.stats.delay_ms == pytest.approx(1840, abs=10)
    assert canceller.stats.drift_ppm == pytest.approx(500, abs=10)
    assert removed_db > 28


def test_capture_keeps_a_faster_far_end_ahead_of_its_echo():
    """Frame for frame, the echo would come before its cause after 40 s."""
    rng = np.random.default_rng(6)
    far = np.tile(speech(rng, 15), 6)
    mic = on_another_clock(echo(rng, far, delay_ms=20), -500)[:-RATE]
    canceller = EchoCanceller(RATE, suppression="off")
    canceller.playback(far)
    out = np.concatenate([canceller.capture(chunk) for chunk in mic.reshape(-1, 320)])
    assert removed(mic, out, 80, 88) > 30


def test_capture_takes_nothing_early_from_bursts_that_come_just_in_time():
    rng = np.random.default_rng(7)
    far = speech(rng, 10)
    mic = on_another_clock(echo(rng, far, delay_ms=10), -200)
    canceller = EchoCanceller(RATE)
    for burst, chunks in zip(far.reshape(-1, 8000), mic.reshape(-1, 50, 160), strict=True):
        canceller.playback(burst)
        for chunk in chunks:
            canceller.capture(chunk)
    assert canceller.stats.drift_ppm < -50
    assert canceller.stats.far_underruns == 0
