"""Dial tones, faxes and modems on a line."""

import numpy as np
import pytest

from tests.engine.line.lines import RATE, hiss, hybrid, line, span, through
from tests.signals import noise, ratio_db, voice


def tone(hz, seconds, turn_degrees=0, dbfs=-18, rate=RATE):
    """Its phase steps by `turn_degrees` every 450 ms."""
    time = np.arange(round(seconds * rate)) / rate
    return 10 ** ((dbfs + 3) / 20) * np.sin(
        2 * np.pi * hz * time + np.radians(turn_degrees) * (time // 0.4513)
    )


@pytest.mark.parametrize("tones_hz", [(350, 440), (425,), (440, 480)])
@pytest.mark.parametrize("seed", range(3))
def test_a_tone_is_cancelled_but_does_not_count_as_convergence(tones_hz, seed):
    rng, canceller = np.random.default_rng(seed), line(suppression="normal")
    far = np.r_[sum(tone(hz, 3, dbfs=-26) for hz in tones_hz), np.zeros(400), voice(1, -20, RATE)]
    mic = through(hybrid(rng, 30), far) + noise(rng, len(far), -80)
    assert ratio_db(mic[span(1, 3)], canceller.process(far[span(0, 3)], mic[span(0, 3)])[span(1)]) > 30
    assert not canceller.stats.converged
    assert ratio_db(mic[span(3.1)], canceller.process(far[span(3)], mic[span(3)])[span(0.1)]) > 25


def after_answer(answer, from_far=False):
    """On a known line: the answer tone, then 2 s of data both ways, 0.5 s of silence, and 3 s of far end."""
    rng, gap = np.random.default_rng(0), np.zeros(RATE * 75 // 1000)
    far = np.r_[hiss(rng, 1), answer * from_far, gap, hiss(rng, 2), np.zeros(RATE // 2), hiss(rng, 3)]
    near = np.r_[np.zeros(RATE), answer * (not from_far), gap, hiss(rng, 2), np.zeros(7 * RATE // 2)]
    mic = np.float32(through(hybrid(rng, 20, loss_db=12), far) + near + noise(rng, len(far), -60))
    start = RATE + len(answer) + len(gap)
    return mic[start:], line(suppression="normal").process(np.float32(far), mic)[start:]


@pytest.mark.parametrize("from_far", [False, True])
@pytest.mark.parametrize(
    ("hz", "turn_degrees", "dbfs"), [(2100, 180, -18), (2079, 155, -36), (2121, 205, -12), (2110, 180, -30)]
)
def test_a_modem_gets_the_line_as_it_is_until_it_falls_silent(hz, turn_degrees, dbfs, from_far):
    mic, out = after_answer(tone(hz, 1, turn_degrees, dbfs), from_far)
    assert np.array_equal(out[span(0, 2)], mic[span(0, 2)])
    assert ratio_db(mic[span(4.5)], out[span(4.5)]) > 22


@pytest.mark.parametrize(
    "answer", [tone(2100, 2), tone(2100, 2, 110), tone(1900, 2, 180), tone(2350, 2, 180), tone(2100, 0.2)]
)
def test_no_other_tone_switches_the_filter_off(answer):
    mic, out = after_answer(answer, from_far=True)
    assert not np.array_equal(out[span(1, 2)], mic[span(1, 2)])


def test_a_fax_keeps_the_filter_and_loses_the_suppressor():
    rng = np.random.default_rng(0)
    far = np.float32(np.r_[hiss(rng, 2), np.zeros(2 * RATE), hiss(rng, 2)])
    near = np.r_[np.zeros(2 * RATE), tone(2100, 2), noise(rng, 2 * RATE, -60)]
    mic = np.float32(through(hybrid(rng, 20), far) + near)
    out, filtered = (line(suppression=level).process(far, mic)[span(4)] for level in ("strong", "off"))
    assert np.array_equal(out, filtered) and ratio_db(mic[span(4)], out) > 25
