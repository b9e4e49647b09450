import numpy as np
import pytest
import soxr

from echocancel.files.start_offset import find_offset
from echocancel.formats.reading import open_recording
from tests.files.calls import DELAY_MS, call, save

RATE = 8000
FAR, MIC = call(8, rate=RATE)


def aligned(folder, far, mic):
    with (
        open_recording(save(folder / "far.wav", far, RATE), None, max_rate=RATE) as far_file,
        open_recording(save(folder / "mic.wav", mic, RATE), None, max_rate=RATE) as mic_file,
    ):
        return find_offset(far_file, mic_file, 1400, lambda _: None)


def after(seconds, audio):
    return np.r_[np.random.default_rng(1).normal(0, 3e-4, round(seconds * RATE)), audio]


@pytest.mark.parametrize("offset", [-60, -2, -0.06, 1.5, 60])
def test_finds_recordings_started_apart_in_either_order(tmp_path, offset):
    mic = after(max(offset, 0), MIC)
    found = aligned(tmp_path, after(max(-offset, 0), FAR), mic)
    assert found.mic_frames == len(mic)
    assert found.delays_ms[-1] == pytest.approx(1000 * offset + DELAY_MS, abs=5)
    assert 20 < found.delays_ms[-1] - found.shift_ms < 200


@pytest.mark.parametrize("delay", [0, 0.001, 0.7, 1.39])
def test_never_shifts_a_delay_that_the_engine_follows(tmp_path, delay):
    found = aligned(tmp_path, FAR, after(delay, FAR / 2))
    assert found.delays_ms == pytest.approx([1000 * delay], abs=0.2)
    assert found.shift_ms == 0


def test_a_repeated_far_end_is_not_shifted_to_its_other_repeat(tmp_path):
    talk = 3 * call(8, seed=5, rate=RATE)[0]
    found = aligned(tmp_path, np.r_[FAR, FAR], np.r_[MIC, MIC + talk])
    assert found.delays_ms == pytest.approx([DELAY_MS], abs=5)


@pytest.mark.parametrize("offset", [-21, 27])
def test_a_repeated_far_end_that_started_apart_gets_the_shift_that_fits_all_of_it(tmp_path, offset):
    found = aligned(tmp_path, after(max(-offset, 0), np.tile(FAR, 3)), after(max(offset, 0), np.tile(MIC, 3)))
    assert found.delays_ms[-1] == pytest.approx(1000 * offset + DELAY_MS, abs=5)
    assert found.stretches_out_of_range == 0


def test_finds_an_echo_under_a_louder_voice_and_drift(tmp_path):
    drifted = soxr.resample(MIC, RATE, RATE * 1.0005)[: len(MIC)]
    found = aligned(tmp_path, FAR, after(5, drifted + 2 * call(8, seed=5, rate=RATE)[1]))
    assert found.delays_ms == pytest.approx([5000 + DELAY_MS], abs=10)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_finds_nothing_in_another_call(tmp_path, seed):
    found = aligned(tmp_path, FAR, call(8, seed, RATE)[1])
    assert (found.delays_ms, found.shift_ms) == ((), 0)


def test_one_shift_covers_a_delay_that_slides_below_zero(tmp_path):
    far, mic = call(60, rate=RATE)
    found = aligned(tmp_path, far, np.delete(mic, slice(30 * RATE, 30 * RATE + RATE // 2)))
    assert found.delays_ms == pytest.approx([DELAY_MS, DELAY_MS - 500], abs=5)
    assert all(0 < delay - found.shift_ms < 1400 for delay in found.delays_ms)
