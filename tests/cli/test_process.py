import json
import os
import re
import sys

import numpy as np
import pytest
import soundfile

from echocancel import cancel
from tests.files.calls import DELAY_MS, call, contents, load, lost, removed_at_end, save
from tests.formats.inputs import encoded, flipped, needs_ffmpeg
from tests.signals import echo, noise, speech, voice

FAR, MIC = call()


@pytest.fixture(autouse=True)
def _call_on_disk(tmp_path):
    save(tmp_path / "far.wav", FAR)
    save(tmp_path / "mic.wav", MIC)


def test_cleans_a_call_and_sums_it_up(command):
    done = command("process", "far.wav", "mic.wav", "out.wav")
    assert done.code == 0
    assert "warning" not in done.err
    assert removed_at_end(MIC, load("out.wav")) > 15
    assert int(re.search(r"delay +(\d+) ms", done.out)[1]) == pytest.approx(DELAY_MS, abs=10)
    assert re.search(r"drift +-?\d+ ppm\n +echo removed +\d+ dB\n +speed +\d+ times real time", done.out)


def test_a_warning_comes_with_its_remedy_in_words_and_in_json(command):
    (warning,) = json.loads(command("process", "mic.wav", "far.wav", "out.wav", "--json").out)["warnings"]
    done = command("process", "mic.wav", "far.wav", "out.wav")
    assert (done.code, warning["code"]) == (0, "swapped")
    assert f"warning: {warning['message']}; {warning['remedy']}\n" in done.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("gone.wav mic.wav out.wav", "gone.wav"),
        ("far.wav mic.wav mic.wav", "also the microphone"),
        ("far.wav mic.wav out.wav --state far.wav", "also the far end"),
        ("far.wav mic.wav out.wav --state a.png --report a.png", "also the saved state"),
        ("far.wav mic.wav out.wav --report no/a.png", "does not exist"),
        ("far.wav mic.wav out.wav --mic-channel 2", "no channel 2"),
        ("far.wav mic.wav out.wav --profile hall", "hall"),
        ("far.wav mic.wav out.wav --mic-track 2", "no audio track 2"),
        ("far.wav mic.wav out.wav --raw s16le", "FORMAT,RATE,CHANNELS"),
        ("far.wav mic.wav out.pcm --raw s16le,8000,1", "make them agree"),
        ("far.wav - out.wav --report run.png", "--report needs files"),
        ("- mic.wav out.wav --report a.png", "--report needs files"),
        ("far.wav mic.wav out.wav --state -", "only the audio can go to a pipe"),
        ("far.wav ./- out.wav", "no such file"),
        ("far.wav mic.wav out.wav --tail-ms 999999999", "tail_ms"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(command, tmp_path, arguments, cause):
    before = contents(tmp_path)
    done = command("process", *arguments.split())
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert cause in done.err
    assert contents(tmp_path) == before


@needs_ffmpeg
def test_takes_each_end_from_its_track_at_its_own_start_or_asks_which(command, tmp_path):
    tracks = "channelsplit[far][all];[all]atrim=1[mic] -map [far] -map [mic] -c:a pcm_f32le"
    encoded(tmp_path / "a.mkv", np.c_[FAR, MIC], f"-filter_complex {tracks} -ac 1")
    asked = command("process", "a.mkv", "a.mkv", "out.wav")
    assert asked.code == 2 and "--far-track N and --mic-track N from: 1 (pcm_f32le" in asked.err
    summary = json.loads(command("process", "a.mkv", "a.mkv", "out.wav", "--mic-track", "2", "--json").out)
    assert (summary["seconds"], summary["shift_ms"], summary["warnings"]) == (6, 0, [])
    assert summary["delay_ms"] == pytest.approx(DELAY_MS, abs=10)
    assert removed_at_end(MIC, load("out.wav")) > 15


def test_the_summary_shows_a_step_and_the_picture_marks_it_and_the_echo_that_stays(command, tmp_path):
    far, mic = call(16)
    save("far.wav", lost(far, 6, 4)), save("mic.wav", mic)
    done = command("process", "far.wav", "mic.wav", "out.wav", "--report", "run.svg")
    assert re.search(r"steps +\+4000 ms at [5-9]\.\d s\n", done.out) and "but not everywhere" in done.out
    assert re.search(
        r"warning: the far end seems to lack the audio .* from [56]\.\d to (9|10)\.\d s",
        done.err,
    )
    assert all(words in (tmp_path / "run.svg").read_text() for words in ("+4000 ms", ">echo stays<"))


def test_damage_is_named_and_the_echo_after_it_is_still_cancelled(command, tmp_path):
    path = save(tmp_path / "mic.ogg", MIC, subtype="VORBIS", compression_level=0)
    path.write_bytes(flipped(path.read_bytes(), 0.3))
    summary = json.loads(command("process", "far.wav", "mic.ogg", "out.wav", "--json").out)
    (warning,) = summary["warnings"]
    assert warning["code"] == "missing_audio" and warning["message"].startswith("mic.ogg has")
    assert summary["seconds"] == 6
    assert removed_at_end(MIC, load("out.wav")) > 15


def test_a_name_stays_text_in_the_terminal(command):
    assert (
        "wrote [bold]$é :smile:.wav" in command("process", "far.wav", "mic.wav", "[bold]$é :smile:.wav").out
    )
    assert r"[/red]\x1b[2J\n.wav" in command("process", "[/red]\x1b[2J\n.wav", "mic.wav", "out.wav").err


@pytest.mark.skipif(sys.platform != "linux", reason="other systems insist on Unicode names")
def test_takes_names_that_are_not_unicode(command):
    mic, out = os.fsdecode(b"caf\xe9.wav"), os.fsdecode(b"th\xe9.wav")
    os.rename("mic.wav", mic)
    assert command("process", "far.wav", mic, out).code == 0
    assert os.path.getsize(out) == os.path.getsize(mic)


def test_a_failure_to_write_is_exit_1(command, tmp_path):
    resource = pytest.importorskip("resource")
    command("process", "far.wav", "mic.wav", "out.wav")
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        done = command("process", "far.wav", "mic.wav", "out.wav")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (done.code, done.err) == (1, "error: cannot write out.wav: File too large\n")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", {"numpy", "numba", "soundfile", "rich"}),
        (
            "process far.wav mic.wav out.wav",
            {"scipy.signal", "matplotlib", "sounddevice", "distributed"},
        ),
    ],
)
def test_loads_only_what_the_command_needs(start, arguments, unwanted):
    process = start(*arguments.split(), python=("-X", "importtime"))
    loaded = {line.split("|")[-1].strip() for line in process.communicate()[1].splitlines()}
    assert process.returncode == 0
    assert "typer" in loaded
    assert not loaded & unwanted


def test_noise_suppression_is_the_engines_and_the_line_profile_refuses_it(command):
    arguments = "process", "far.wav", "mic.wav", "out.wav", "--noise-suppression"
    assert command(*arguments).code == 0
    assert np.array_equal(load("out.wav"), cancel(FAR, MIC, 16000, noise_suppression=True))
    refused = command(*arguments, "--profile", "line")
    assert refused.code == 2
    assert re.search("line profile has no noise.suppression", refused.err)


def test_gain_control_is_the_engines_and_does_not_count_as_echo(command):
    far = speech(np.random.default_rng(0), 10) * (np.arange(160_000) > 64_000)
    mic = echo(np.random.default_rng(1), far) + np.pad(voice(4, -40), (0, 96_000))
    mic += noise(np.random.default_rng(2), len(mic), -70)
    for name, audio in ("far.wav", far), ("mic.wav", mic):
        soundfile.write(name, audio, 16000, "FLOAT")
    removed = [
        json.loads(command("process", "far.wav", "mic.wav", "out.wav", "--json", flag).out)["echo_removed_db"]
        for flag in ("--no-gain-control", "--gain-control")
    ]
    assert np.array_equal(load("out.wav"), cancel(far, mic, 16000, gain_control=True))
    assert removed[1] == pytest.approx(removed[0], abs=3)


def test_keep_background_is_the_engines(command):
    assert command("process", "far.wav", "mic.wav", "out.wav", "--no-keep-background").code == 0
    assert np.array_equal(load("out.wav"), cancel(FAR, MIC, 16000, keep_background=False))
    assert not np.array_equal(load("out.wav"), cancel(FAR, MIC, 16000))


@pytest.mark.parametrize(("late", "code"), [("mic", "delay_out_of_range"), ("far", "far_late")])
def test_files_that_may_not_be_lined_up_are_cancelled_as_they_are_with_a_warning(command, late, code):
    ends = {
        name: np.pad(audio, (32000, 0) if name == late else (0, 32000))
        for name, audio in {"far": FAR, "mic": MIC}.items()
    }
    for name, audio in ends.items():
        save(f"{name}.wav", audio)
    summary = json.loads(command("process", "far.wav", "mic.wav", "out.wav", "--no-line-up", "--json").out)
    assert (summary["shift_ms"], [warning["code"] for warning in summary["warnings"]]) == (0, [code])
    assert np.array_equal(load("out.wav"), cancel(ends["far"], ends["mic"], 16000, line_up=False))
