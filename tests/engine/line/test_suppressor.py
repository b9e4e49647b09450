"""The line profile's suppressor, on an echo that mu-law coding keeps the filter from cancelling fully."""

from itertools import pairwise

import numpy as np
import pytest

from tests.engine.line.lines import RATE, hybrid, line, span, through
from tests.signals import noise, ratio_db, speech

LEVELS = ("off", "gentle", "normal", "strong")
ALONE, BOTH = span(3, 6), span(6, 9)


def mu_law(audio):
    coded = np.round(127 * np.log1p(255 * np.abs(audio)) / np.log(256))
    return np.sign(audio) * np.expm1(coded / 127 * np.log(256)) / 255


def call(noise_dbfs, near_dbfs=-36):
    rng = np.random.default_rng(0)
    far = speech(rng, 9, RATE, -18)
    near = np.r_[np.zeros(6 * RATE), speech(rng, 3, RATE, near_dbfs)]
    background = noise(rng, len(far), noise_dbfs)
    return far, mu_law(through(hybrid(rng, 30), far)) + near + background, near, background


def test_each_level_trades_voice_for_echo():
    far, mic, near, _ = call(-95, near_dbfs=-42)
    outs = [line(suppression=level).process(far, mic) for level in LEVELS]
    echo_removed = [ratio_db(mic[ALONE], out[ALONE]) for out in outs]
    voice_lost = [-20 * np.log10(out[BOTH] @ near[BOTH] / (near[BOTH] @ near[BOTH])) for out in outs]
    assert all(more > less + 2 for less, more in pairwise(echo_removed))
    assert all(more > less + 0.5 for less, more in pairwise(voice_lost))
    assert voice_lost[LEVELS.index("normal")] < 4  # of a voice 18 dB under the echo


def test_comfort_noise_keeps_the_background_level_except_in_strong():
    far, mic, _, background = call(-66)
    normal, strong = (line(suppression=level).process(far, mic)[ALONE] for level in ("normal", "strong"))
    assert all(abs(ratio_db(piece, background[: len(piece)])) < 4 for piece in np.split(normal, 30))
    assert ratio_db(background[ALONE], strong) > 6


@pytest.mark.parametrize("level", LEVELS)
def test_the_microphone_passes_bit_for_bit_while_the_far_end_is_silent(level):
    rng = np.random.default_rng(1)
    far = np.r_[np.zeros(RATE), speech(rng, 2, RATE), np.zeros(2 * RATE)]
    mic = (through(hybrid(rng, 30), far) + speech(rng, 5, RATE, -50) + 0.01).astype(np.float32)
    out = line(suppression=level).process(far, mic)
    assert np.array_equal(out[span(0, 1)], mic[span(0, 1)])
    assert np.array_equal(out[span(4.2)], mic[span(4.2)])


def test_reports_a_quiet_voice_under_loud_echo_and_not_the_echo():
    far, mic, _, _ = call(-70)
    canceller, active = line(suppression="normal"), []
    for chunk in zip(np.split(far, 90), np.split(mic, 90), strict=True):
        canceller.process(*chunk)
        active.append(canceller.stats.near_active)
    assert not any(active[:60])
    assert any(active[60:63]) and np.mean(active[60:]) > 0.8
