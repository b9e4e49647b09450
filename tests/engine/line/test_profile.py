"""The line profile, on synthetic hybrids."""

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel.filters import misalignment_db
from tests.engine.line.lines import RATE, hiss, hybrid, line, span, through
from tests.signals import echo, noise, ratio_db, speech, streamed


def removed(canceller, far, returned, near):
    """Run a call. Return a function that gives the echo removed between two times, in dB."""
    left, rate = canceller.process(far, returned + near) - near, canceller.sample_rate
    return lambda *times: ratio_db(returned[span(*times, rate=rate)], left[span(*times, rate=rate)])


@pytest.mark.parametrize("delay_ms", [0, 40, 100])
def test_converges_within_the_first_second(delay_ms):
    rng = np.random.default_rng(delay_ms)
    far, path, canceller = hiss(rng, 3), hybrid(rng, delay_ms), line()
    db = removed(canceller, far, through(path, far), noise(rng, len(far), -75))
    assert db(0.5, 1) > 30
    assert db(2, 3) > 48
    assert misalignment_db(path, canceller.echo_path()) < -40
    stats = canceller.stats
    assert stats.delay_ms == pytest.approx(np.abs(path).argmax() / 8, abs=0.2)
    assert stats.converged and stats.far_active and not stats.near_active and stats.erle_db > 10


@pytest.mark.parametrize("near_dbfs", [-16, -26, -40])
def test_holds_through_double_talk(near_dbfs):
    rng = np.random.default_rng(-near_dbfs)
    far = speech(rng, 9, RATE, -22)
    near = np.r_[np.zeros(4 * RATE), speech(rng, 4, RATE, near_dbfs), np.zeros(RATE)]
    db = removed(line(), far, through(hybrid(rng, 30), far), near + noise(rng, len(far), -75))
    assert db(4, 8) > 28
    assert db(8, 9) > 35


@pytest.mark.parametrize("tones_hz", [(697, 1209), (941, 1633), (1336,)])
def test_is_not_thrown_off_by_dtmf(tones_hz):
    rng = np.random.default_rng(1)
    tones = sum(0.1 * np.sin(2 * np.pi * hz * np.arange(4 * RATE) / RATE) for hz in tones_hz)
    far = np.r_[hiss(rng, 2), tones, hiss(rng, 0.2)]
    db = removed(line(), far, through(hybrid(rng, 60), far), noise(rng, len(far), -70))
    assert min(db(2, 6), db(6)) > 40


def test_learns_a_call_that_opens_with_tones():
    rng = np.random.default_rng(2)
    far = np.r_[0.1 * np.sin(2 * np.pi * 425 * np.arange(3 * RATE) / RATE), hiss(rng, 2.5)]
    db = removed(line(), far, through(hybrid(rng, 20), far), noise(rng, len(far), -70))
    assert min(db(1, 3), db(5)) > 30


@pytest.mark.parametrize(("before_ms", "after_ms"), [(20, 70), (30, 600), (1200, 10), (300, 340)])
def test_follows_a_jump_in_the_delay(before_ms, after_ms):
    rng = np.random.default_rng(3)
    far, canceller = hiss(rng, 8), line()
    before, after = (through(hybrid(rng, ms), far) for ms in (before_ms, after_ms))
    db = removed(canceller, far, np.r_[before[span(0, 4)], after[span(4)]], noise(rng, len(far), -70))
    assert min(db(3, 4), db(7, 8)) > 35
    assert canceller.stats.delay_ms == pytest.approx(after_ms + 1, abs=2)


def test_cancels_two_reflections():
    rng = np.random.default_rng(4)
    far = hiss(rng, 3)
    returned = through(hybrid(rng, 5, loss_db=30), far) + through(hybrid(rng, 90), far)
    assert removed(line(), far, returned, noise(rng, len(far), -75))(2) > 45


def test_cancels_a_path_that_fills_the_window():
    rng = np.random.default_rng(5)
    far = hiss(rng, 5)
    assert removed(line(), far, echo(rng, far, RATE, 5, rt60=0.12), noise(rng, len(far), -75))(4) > 35


@pytest.mark.parametrize(("rate", "tail_ms"), [(11025, 128), (16000, 24), (44100, 64), (96000, 32)])
def test_works_at_any_rate_and_tail(rate, tail_ms):
    rng = np.random.default_rng(6)
    far, canceller = speech(rng, 3, rate), line(rate, tail_ms=tail_ms)
    db = removed(canceller, far, through(hybrid(rng, 150, rate), far), noise(rng, len(far), -80))
    assert db(2) > 20
    assert canceller.latency_samples == 0


@pytest.mark.parametrize("scale", [0.01, 4])
def test_works_at_any_level_and_with_a_dc_offset(scale):
    rng = np.random.default_rng(7)
    far = scale * hiss(rng, 4)
    near = scale * (0.01 + noise(rng, len(far), -70))
    assert removed(line(), far, through(hybrid(rng, 20), far), near)(3) > 35


def test_leaves_a_voice_alone_on_a_line_with_no_echo():
    rng = np.random.default_rng(8)
    far, near = speech(rng, 8, RATE), speech(rng, 8, RATE) + noise(rng, 8 * RATE, -70)
    canceller = line()
    assert ratio_db(near, canceller.process(far, near) - near) > 40
    assert not canceller.stats.converged


def test_is_no_louder_than_the_microphone_when_the_echo_vanishes():
    rng = np.random.default_rng(9)
    far = hiss(rng, 4)
    mic = through(hybrid(rng, 20), far) * (np.arange(len(far)) < 2 * RATE) + noise(rng, len(far), -60)
    out = line().process(far, mic)
    assert ratio_db(out[span(2.08)], mic[span(2.08)]) < 1


def test_chunking_changes_no_bit():
    rng = np.random.default_rng(10)
    far = speech(rng, 3, RATE)
    mic = through(hybrid(rng, 300), far) + noise(rng, len(far), -60)
    canceller, cuts = line(suppression="normal"), np.sort([1, 1, 2, *rng.integers(0, len(far), 500)])
    chunks = [canceller.process(*pair) for pair in zip(np.split(far, cuts), np.split(mic, cuts), strict=True)]
    assert np.array_equal(np.concatenate(chunks), line(suppression="normal").process(far, mic))


def test_bad_samples_and_a_muted_microphone_do_not_spoil_the_path():
    rng = np.random.default_rng(11)
    far = hiss(rng, 5)
    mic = through(hybrid(rng, 20), far) + noise(rng, len(far), -70)
    broken_far, broken_mic, canceller = far.copy(), mic.copy(), line()
    broken_far[span(2, 2.005)], broken_mic[span(2.5, 4)], broken_mic[span(2.2, 2.205)] = np.inf, 0, np.nan
    out = canceller.process(broken_far, broken_mic)
    assert np.isfinite(out).all() and canceller.stats.bad_samples == 80
    assert ratio_db(mic[span(4.3)], out[span(4.3)]) > 35


def test_a_saved_or_forked_line_starts_converged(tmp_path):
    rng = np.random.default_rng(12)
    far, first = hiss(rng, 3), line()
    mic = through(hybrid(rng, 400), far) + noise(rng, len(far), -70)
    first.process(far, mic)
    first.save(tmp_path / "line.npz")
    out = EchoCanceller.load(tmp_path / "line.npz").process(far, mic)
    assert ratio_db(mic[span(0, 0.6)], out[span(0, 0.6)]) > 35
    assert np.array_equal(first.fork().process(far, mic), out)


def test_a_saved_offset_out_of_range_is_refused(tmp_path):
    line().save(tmp_path / "line.npz")
    with np.load(tmp_path / "line.npz") as saved:
        np.savez(tmp_path / "bad.npz", **{**saved, "offset_samples": np.array([1e9])})
    with pytest.raises(ValueError, match="out of range"):
        EchoCanceller.load(tmp_path / "bad.npz")


def test_cleans_each_microphone_and_refuses_a_second_far_channel():
    rng = np.random.default_rng(13)
    far = hiss(rng, 2)
    mics = np.column_stack([through(hybrid(rng, ms), far) for ms in (10, 300)])
    out = streamed(far, mics, RATE, profile="line", suppression="off")
    assert all(ratio_db(mics[span(1.5), i], out[span(1.5), i]) > 30 for i in range(2))
    with pytest.raises(ValueError, match="one far channel"):
        line(far_channels=2)
