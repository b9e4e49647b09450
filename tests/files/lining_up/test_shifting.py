import numpy as np
import pytest

from echocancel.files.lining_up.pieces import Piece
from echocancel.files.lining_up.shifting import Shift, ShiftedReader, plan_shifts, shift_at
from echocancel.formats.reader import Reader
from echocancel.formats.reading import open_recording
from tests.files.calls import DELAY_MS, RATE, call, clean, gained, lost, save
from tests.signals import ratio_db, removed

FAR, MIC = call(20)


def pieces(delays_ms):
    """One of 30 s for each pair of a first and a last delay."""
    return [Piece(30 * n, 30 * n + 30, 30 * n, *both, True, 1, 1) for n, both in enumerate(delays_ms)]


def test_only_a_step_that_leaves_the_range_moves_the_far_end_and_by_its_own_size():
    shifts = plan_shifts(pieces([(50, 50), (900, 900), (1900, 1900), (1300, 1300), (-200, -200)]), [], 1400)
    np.testing.assert_allclose(shifts, [(0, 0), (60 - 0.9, 1000), (120 - 0.3, -500)])


@pytest.mark.parametrize("ppm", [-300, 300])
def test_a_day_of_drift_stays_in_range_with_small_moves(ppm):
    delays = 50 + np.arange(2881) * 30 * ppm / 1000
    shifts = plan_shifts(pieces(np.c_[delays[:-1], delays[1:]]), [], 1400)
    left = delays[1:] - shift_at(shifts, 30 * np.arange(2880) + 29)
    assert 0 < left.min() < left.max() < 1400
    assert np.diff([shift.ms for shift in shifts]).min() > -350  # the echo of what is skipped stays


@pytest.mark.parametrize("size", [7, 1000, 10_000])
def test_the_reader_skips_and_goes_back_as_planned(tmp_path, size):
    audio = np.arange(1, 8001, dtype=np.float32)[:, None] / [8000, -8000]
    shifts = [Shift(0, 100), Shift(0.25, -200), Shift(0.5, 0), Shift(0.5, 50), Shift(0.625, 500)]
    with open_recording(save(tmp_path / "far.wav", audio, 8000), None, max_rate=8000) as far:
        shifted = ShiftedReader(Reader(far, 8000), 2, 8000, shifts, -100)
        read = np.concatenate([shifted.read(size) for _ in range(-(-13_000 // size))])[:13_000]
    parts = (
        np.zeros((900, 2)),
        audio[:1200],
        audio[3600:5600],
        audio[3600:4600],
        audio[1000:],
        np.zeros((900, 2)),
    )
    assert np.array_equal(read, np.concatenate(parts).astype(np.float32))


@pytest.mark.parametrize(
    ("far", "mic", "step_ms"),
    [
        (FAR, lost(MIC, 10, 3.0031), -3003.1),
        (gained(FAR, 10, 3), MIC, -3000),
        (FAR, gained(MIC, 7, 3), 3000),
        (FAR, np.r_[MIC[: 10 * RATE], MIC[8 * RATE :]], 2000),
    ],
    ids=["mic loses", "far gains", "mic gains", "mic repeats"],
)
def test_the_filter_keeps_the_room_across_a_step(tmp_path, far, mic, step_ms):
    summary, out = clean(tmp_path, far, mic, suppression="off")
    assert len(out) == len(mic)
    assert removed(mic, out, 10.3, 11.3) > 20  # a new filter removes under 10 dB in its first second
    assert [step.step_ms for step in summary.steps] == pytest.approx([step_ms], abs=0.1)
    assert summary.delay_ms == pytest.approx(DELAY_MS + step_ms, abs=10)
    assert summary.warnings == ()


def test_many_stalls_leave_the_near_voice_in_its_place(tmp_path):
    near = np.r_[np.zeros(17 * RATE), call(3, seed=7)[0]]
    mic = MIC + near
    for at in (14, 11, 8, 5):
        mic, near = lost(mic, at, 0.4), lost(near, at, 0.4)
    summary, out = clean(tmp_path, FAR, mic)
    assert [step.step_ms for step in summary.steps] == pytest.approx([-400] * 4, abs=0.1)
    assert removed(mic, out, 3, 15) > 20
    assert ratio_db(near[-3 * RATE :], (out - near)[-3 * RATE :]) > 6


def test_a_step_that_the_engine_follows_is_named_and_moves_nothing(tmp_path):
    mic = gained(MIC, 10, 0.5)
    summary, out = clean(tmp_path, FAR, mic)
    assert np.array_equal(out, clean(tmp_path, FAR, mic, line_up=False, two_pass=True)[1])
    assert ([step.step_ms for step in summary.steps], summary.shift_ms) == ([500], 0)


def test_a_step_is_exact_at_another_rate_and_with_two_channels_at_each_end(tmp_path):
    far, mic = (np.c_[x, x / 2] for x in call(10, rate=44100))
    mic = lost(mic, 6, 70_001 / 44100, 44100)
    summary, out = clean(tmp_path, far, mic, 44100, suppression="off")
    assert summary.shift_ms == pytest.approx(-70_001 / 44.1, abs=0.06)
    assert removed(mic, out, 6.4, 7.4, 44100) > 20
