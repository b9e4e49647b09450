from types import SimpleNamespace

import numpy as np
import pytest
import soxr

from echocancel.files.lining_up.shifting import find_steps, plan_shifts
from echocancel.files.lining_up.survey import survey
from echocancel.formats.reading import open_recording
from tests.files.calls import DELAY_MS, call, gained, lost, save
from tests.signals import echo

RATE = 8000
FAR, MIC = call(8, rate=RATE)


def aligned(folder, far, mic):
    with (
        open_recording(save(folder / "far.wav", far, RATE), None, max_rate=RATE) as far_file,
        open_recording(save(folder / "mic.wav", mic, RATE), None, max_rate=RATE) as mic_file,
    ):
        found = survey(far_file, mic_file, 1400, lambda _: None)
    return SimpleNamespace(
        mic_frames=found.mic_frames,
        delays_ms=[piece.last_ms for piece in found.pieces],
        shifts_ms=[shift.ms for shift in plan_shifts(found.pieces, found.returns, 1400)],
        steps=[(step.at_seconds, step.step_ms) for step in find_steps(found.pieces)],
    )


def after(seconds, audio):
    return np.r_[np.random.default_rng(1).normal(0, 3e-4, round(seconds * RATE)), audio]


@pytest.mark.parametrize("offset", [-60, -2, -0.06, 1.5, 60])
def test_finds_recordings_started_apart_in_either_order(tmp_path, offset):
    mic = after(max(offset, 0), MIC)
    found = aligned(tmp_path, after(max(-offset, 0), FAR), mic)
    assert found.mic_frames == len(mic)
    assert found.delays_ms[-1] == pytest.approx(1000 * offset + DELAY_MS, abs=5)
    assert 20 < found.delays_ms[-1] - found.shifts_ms[0] < 200


@pytest.mark.parametrize("delay", [0, 0.001, 0.7, 1.39])
def test_never_shifts_a_delay_that_the_engine_follows(tmp_path, delay):
    found = aligned(tmp_path, FAR, after(delay, FAR / 2))
    assert found.delays_ms == pytest.approx([1000 * delay], abs=0.2)
    assert found.shifts_ms == [0]


def test_a_repeated_far_end_is_not_shifted_to_its_other_repeat(tmp_path):
    talk = 3 * call(8, seed=5, rate=RATE)[0]
    found = aligned(tmp_path, np.r_[FAR, FAR], np.r_[MIC, MIC + talk])
    assert found.delays_ms == pytest.approx([DELAY_MS], abs=5)


@pytest.mark.parametrize("offset", [-21, 27])
def test_a_repeated_far_end_that_started_apart_gets_the_shift_that_fits_all_of_it(tmp_path, offset):
    found = aligned(tmp_path, after(max(-offset, 0), np.tile(FAR, 3)), after(max(offset, 0), np.tile(MIC, 3)))
    assert found.delays_ms[-1] == pytest.approx(1000 * offset + DELAY_MS, abs=5)
    assert (len(found.shifts_ms), found.steps) == (1, [])


def test_finds_an_echo_under_a_louder_voice_and_drift(tmp_path):
    drifted = soxr.resample(MIC, RATE, RATE * 1.0005)[: len(MIC)]
    found = aligned(tmp_path, FAR, after(5, drifted + 2 * call(8, seed=5, rate=RATE)[1]))
    assert found.delays_ms == pytest.approx([5000 + DELAY_MS], abs=10)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_finds_nothing_in_another_call(tmp_path, seed):
    found = aligned(tmp_path, FAR, call(8, seed, RATE)[1])
    assert (found.delays_ms, found.shifts_ms) == ([], [0])


def test_one_shift_covers_a_delay_that_drifts_below_zero(tmp_path):
    far, mic = call(100, rate=RATE)
    found = aligned(tmp_path, far, soxr.resample(mic, RATE, RATE * 0.9992))
    assert found.delays_ms[-1] == pytest.approx(DELAY_MS - 79, abs=3)
    assert (found.shifts_ms, found.steps) == ([pytest.approx(DELAY_MS - 79 - 100, abs=3)], [])


@pytest.mark.parametrize("seconds", [0.0605, 2.5, 60])
@pytest.mark.parametrize("fault", ["mic loses", "mic gains", "far loses", "far gains"])
def test_finds_the_time_and_exact_size_of_a_step(tmp_path, fault, seconds):
    ends = dict(zip(("far", "mic"), call(100, rate=RATE), strict=True))
    end, verb = fault.split()
    ends[end] = (lost if verb == "loses" else gained)(ends[end], 25, seconds, RATE)
    ((at, size),) = aligned(tmp_path, **ends).steps
    assert at == pytest.approx(25, abs=0.6)
    assert size == pytest.approx(1000 * seconds * (-1 if fault in ("mic loses", "far gains") else 1), abs=0.1)


def test_steps_may_add_up_to_more_than_the_search_reaches(tmp_path):
    far, mic = call(100, rate=RATE)
    found = aligned(tmp_path, far, lost(lost(mic, 55, 40, RATE), 5, 45, RATE))
    np.testing.assert_allclose(found.steps, [(5, -45_000), (10, -40_000)], atol=0.3)


def test_a_step_in_a_looped_far_end_is_the_smallest_that_explains_it(tmp_path):
    found = aligned(tmp_path, np.tile(FAR, 6), lost(np.tile(MIC, 6), 20, 1.003, RATE))
    np.testing.assert_allclose(found.steps, [(20, -1003)], atol=0.3)


@pytest.mark.parametrize("period", [8.004, 8.008, 8.012])
def test_a_repeat_that_happens_to_match_better_is_no_step(tmp_path, period):
    far, mic = (np.tile(np.pad(x, (0, round(period * RATE) - len(x))), 2) for x in (FAR, MIC))
    found = aligned(tmp_path, far, mic)
    assert (found.shifts_ms, found.steps) == ([0], [])


@pytest.mark.parametrize("rt60", [0.001, 0.3])
def test_the_near_voice_that_the_other_side_sends_back_is_not_lined_up(tmp_path, rt60):
    rng, turn = np.random.default_rng(2), np.arange(24 * RATE) // (6 * RATE) % 2
    near = call(24, seed=5, rate=RATE)[0] * turn
    far = call(24, rate=RATE)[0] * (1 - turn) + 0.2 * echo(rng, near, RATE, 400, rt60)
    found = aligned(tmp_path, far, echo(rng, far, RATE) + near)
    assert (found.shifts_ms, found.steps) == ([0], [])


def test_a_section_that_ends_in_the_near_ends_turn_is_measured_where_its_echo_is(tmp_path):
    far, times = call(100, rate=RATE)[0], np.arange(100 * RATE) / RATE
    turn = np.abs(times % 32.768 - 16.384) > 13  # around the end of each section
    mic = echo(np.random.default_rng(0), far * ~turn, RATE, 3) + turn * call(100, seed=5, rate=RATE)[0]
    found = aligned(tmp_path, far * ~turn, mic)
    assert found.delays_ms == pytest.approx([3] * len(found.delays_ms), abs=0.2)
    assert (found.shifts_ms, found.steps) == ([0], [])
