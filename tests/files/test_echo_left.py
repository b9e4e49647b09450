import numpy as np
import pytest

from tests.files.calls import RATE, call, clean, gained, lost
from tests.files.pipes import through_a_pipe
from tests.formats.inputs import needs_pipes
from tests.signals import echo, noise, voice

FAR, MIC = call(20)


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
        (FAR, gained(lost(MIC, 6, 1), 9, 1), "echo_left", (6, 9)),
        (FAR, gained(MIC, 12, 25), "delay_out_of_range", (37, 45)),
        (FAR, gained(MIC, 0, 3), "delay_out_of_range", (3, 10)),
    ],
    ids=["to the end", "too briefly to prove why", "much later", "until it is followed"],
)
def test_pipes_that_lose_step_say_where_the_echo_stays(tmp_path, far, mic, code, span):
    summary = through_a_pipe(tmp_path, far, mic)
    assert_warns(summary, code, span)
    assert code == "echo_left" or "save both ends to files" in summary.warnings[0].remedy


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


def zeroed(audio, start, stop):
    return audio * (np.abs(np.arange(len(audio)) / RATE - (start + stop) / 2) > (stop - start) / 2)


WIRE = np.pad(FAR / 3, (400, 0))[: len(FAR)] + noise(np.random.default_rng(0), len(FAR), -75)


@needs_pipes
@pytest.mark.parametrize("run", [lambda *given: clean(*given)[0], through_a_pipe], ids=["files", "a pipe"])
@pytest.mark.parametrize("mic", [MIC, WIRE], ids=["a room", "a wire"])
@pytest.mark.parametrize("span", [(8, 12), (10, 20)], ids=["for 4 s", "from halfway"])
def test_silence_in_place_of_the_far_end_is_named(tmp_path, run, mic, span):
    assert_warns(run(tmp_path, zeroed(FAR, *span), mic), "echo_left", span)


def test_a_far_end_that_stops_in_a_pause_is_known_by_its_room(tmp_path):
    far = zeroed(FAR, 9, 11)
    mic = echo(np.random.default_rng(0), far) + noise(np.random.default_rng(1), len(far), -75)
    assert_warns(clean(tmp_path, zeroed(far, 10, 20), mic)[0], "echo_left", (11, 20))


@pytest.mark.parametrize("rt60", [0.0001, 0.25], ids=["a wire", "a room"])
@pytest.mark.parametrize("answer", [7, 8.6], ids=["interrupted", "answered"])
def test_a_far_end_that_is_cut_short_for_a_voice_is_not_named(tmp_path, rt60, answer):
    rng, far = np.random.default_rng(0), zeroed(FAR, 8, 14)
    near = np.pad(echo(rng, voice(5, -24), delay_ms=0), (round(answer * RATE), 20 * RATE))[: len(far)]
    mic = echo(rng, far, rt60=rt60) + near + noise(rng, len(far), -75)
    assert clean(tmp_path, far, mic)[0].warnings == ()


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
