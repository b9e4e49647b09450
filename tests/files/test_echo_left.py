import numpy as np
import pytest

from echocancel.files.processing import process_files
from echocancel.files.settings import Settings
from tests.files.calls import RATE, call, clean, gained, lost
from tests.formats.inputs import needs_pipes, piped

FAR, MIC = call(20)


def through_a_pipe(folder, far, mic):
    both = np.c_[np.pad(far, (0, len(mic)))[: len(mic)], mic].astype(np.float32)
    pipe = piped(folder / "pipe", both.tobytes(), 1 << 16)
    return process_files(pipe, pipe, folder / "out.wav", Settings(far_channel=1, raw="f32le,16000,2"))


def assert_warns(summary, code, *spans):
    (warning,) = summary.warnings
    assert warning.code == code
    np.testing.assert_allclose(summary.echo_left, spans, atol=0.6)
    assert all(f"from {start} to {end} s" in warning.message for start, end in summary.echo_left)


@needs_pipes
@pytest.mark.parametrize(
    ("far", "mic", "code", "span"),
    [
        (FAR, lost(MIC, 12, 0.3), "far_late", (12, 19.4)),
        (FAR, gained(lost(MIC, 6, 1), 9, 1), "far_late", (6, 9)),
        (FAR, gained(MIC, 12, 25), "delay_out_of_range", (37, 45)),
        (FAR, gained(MIC, 0, 3), "delay_out_of_range", (3, 23)),
    ],
    ids=["to the end", "for three seconds", "much later", "from the start"],
)
def test_pipes_that_lose_step_say_where_the_echo_stays(tmp_path, far, mic, code, span):
    summary = through_a_pipe(tmp_path, far, mic)
    assert_warns(summary, code, span)
    assert "save both ends to files" in summary.warnings[0].remedy


@needs_pipes
def test_a_pipe_with_double_talk_and_a_step_that_is_followed_has_no_warning(tmp_path):
    near = call(20, seed=3)[0] * (np.arange(len(MIC)) > 14 * RATE)
    assert through_a_pipe(tmp_path, FAR, gained(MIC + near, 8, 0.3)).warnings == ()


@pytest.mark.parametrize(
    ("far", "span"),
    [(lost(FAR, 8, 4), (8, 12)), (FAR[: 15 * RATE], (15, 20)), (FAR[5 * RATE :], (0, 5))],
    ids=["within", "at its end", "at its start"],
)
def test_the_echo_of_what_the_far_end_lacks_is_named(tmp_path, far, span):
    assert_warns(clean(tmp_path, far, MIC)[0], "echo_left", span)


def test_a_voice_after_a_far_end_that_has_finished_is_no_echo(tmp_path):
    far, mic = call()
    fade = np.minimum(np.arange(len(far))[::-1] / RATE, 1) ** 2
    assert clean(tmp_path, far * fade, np.r_[mic * fade, call(4, seed=3)[0]])[0].warnings == ()


def test_an_echo_in_range_that_no_filter_can_follow_is_named(tmp_path):
    times = np.arange(len(MIC))
    signs = np.random.default_rng(0).choice([-1, 1], len(MIC))[times // (RATE // 20)]
    summary, _ = clean(tmp_path, FAR, MIC * np.where(times > 12 * RATE, signs, 1), suppression="off")
    (warning,) = summary.warnings
    assert warning.code == "echo_left"
    np.testing.assert_allclose(summary.echo_left, [(12.5, 20)], atol=1)


def test_a_stall_that_is_too_long_to_line_up_is_named_with_its_size(tmp_path):
    far, mic = call(100, rate=8000)
    summary, _ = clean(tmp_path, far, lost(mic, 10, 80, 8000), 8000)
    assert_warns(summary, "far_late", (10, 20))
    assert "80.0 s apart" in summary.warnings[0].message


def test_a_headset_that_is_plugged_in_leaves_no_echo(tmp_path):
    near = call(20, seed=3)[0]
    assert clean(tmp_path, FAR, np.r_[MIC[: 10 * RATE], near[10 * RATE :]])[0].warnings == ()


def test_a_stall_while_the_near_end_talks_leaves_no_echo(tmp_path):
    talking = np.arange(len(MIC)) // (7 * RATE) == 1
    mic = gained(np.where(talking, call(20, seed=3)[0], MIC), 9, 2)
    summary, _ = clean(tmp_path, FAR * ~talking, mic)
    assert (len(summary.steps), summary.warnings) == (1, ())
