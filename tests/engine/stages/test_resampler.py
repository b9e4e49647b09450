import numpy as np
import pytest

from echocancel.engine.stages.resampler import Resampler
from tests.signals import ratio_db


def tone(hertz, rate, frames):
    return np.sin(2 * np.pi * hertz * np.arange(frames) / rate).astype(np.float32)[:, None]


@pytest.mark.parametrize("rates", [(48_000, 16_000), (16_000, 44_100), (22_050, 48_000), (96_000, 8_000)])
def test_a_tone_comes_out_clean_and_on_time_in_any_chunks(rates):
    source, target = rates
    hertz, resampler = 0.4 * min(rates), Resampler(source, target, 1)
    cuts = np.sort(np.random.default_rng(0).integers(source, size=300))
    out = [resampler.process(chunk) for chunk in np.split(tone(hertz, source, source), cuts)]
    assert 0 < target - sum(map(len, out)) < 0.004 * target
    out = np.concatenate([*out, resampler.flush()])
    assert abs(len(out) - target) <= 1
    ideal, middle = tone(hertz, target, len(out)), slice(200, -200)
    assert ratio_db(ideal[middle], (out - ideal)[middle]) > 70


def test_what_the_lower_rate_cannot_carry_is_removed():
    high = tone(8_400, 48_000, 48_000)
    assert np.abs(Resampler(48_000, 16_000, 1).process(high)[200:]).max() < 2e-4


def test_trim_follows_a_fast_clock():
    resampler = Resampler(16_000, 16_000, 1, trimmable=True)
    resampler.trim = 500e-6
    out = resampler.process(tone(1000, 16_008, 16_008))
    ideal = tone(1000, 16_000, len(out))
    assert ratio_db(ideal[200:], (out - ideal)[200:]) > 70
