"""What an operator gets from a call: warnings, the summary, recordings and the saved room."""

import gc
import json
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from echocancel import EchoCanceller
from echocancel.agents import Timeline
from echocancel.calls import recorder
from echocancel.cli import main
from tests.agents.server import Call, logged
from tests.agents.speakerphone import ROUND_TRIP_MS, pcm, words

ROOT = Path(__file__).parents[2]
LATENCY = EchoCanceller(8000).latency_samples
SECOND = bytes(16000)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def codes(call):
    return [warning["code"] for warning in call.timeline.summary()["warnings"]]


def talk(seconds=3, late=0, network=None, **settings):
    call = Call(seconds, **{"suppression": "normal"} | settings)
    call.speak(0.2, seconds, late)
    call.run(**network or {})
    return call


def replayed(folder):
    *copies, command = map(shlex.split, Path(folder, "replay.txt").read_text().split(" && "))
    for _, source, target in copies:
        shutil.copyfile(source, target)
    with pytest.raises(SystemExit) as ended:
        main(command[1:])
    assert not ended.value.code
    return sf.read("replay.wav")[0]


@pytest.mark.parametrize("status", ["cancelling", "no_echo"])
def test_a_healthy_call_or_a_headset_never_warns(status, caplog):
    call = Call(10)
    call.phone.say(3, 3)
    if status == "cancelling":
        call.speak(0.2, 10)
    else:
        call.at(0.2, call.timeline.playback, words(10), 24000)
    call.run(lost=[(5, 5.3)], held=[(7, 7.5)])
    assert (call.timeline.summary()["status"], codes(call), logged(caplog)) == (status, [], [])


def test_a_fault_is_logged_once_with_its_remedy_and_the_calls_name(caplog):
    call = talk(8, late=0.6, name="call\n42 %s")
    summary = call.timeline.summary()
    (warning,), (record,) = summary["warnings"], caplog.records
    assert (summary["status"], warning["code"]) == ("uncancelled", "far_late")
    assert summary["delay_ms"] == pytest.approx(ROUND_TRIP_MS - 605, abs=20)
    assert record.getMessage() == (
        f"Timeline 'call\\n42 %s': {warning['message']}; {warning['remedy']} [far_late]"
    )
    assert (record.levelno, record.call, record.code) == (logging.WARNING, "call\n42 %s", "far_late")


@pytest.mark.parametrize(("delay", "code"), [(3, "delay_out_of_range"), (-2, "far_late")])
def test_an_echo_far_out_of_reach_is_named(delay, code):
    call, speech = Call(16), words(13)
    call.send(max(delay, 0), speech, noted=max(-delay, 0) + 0.001)
    call.run()
    assert (call.timeline.summary()["status"], codes(call)) == ("uncancelled", [code])
    said_ms = int(re.search(r"(\d+) ms", call.timeline.summary()["warnings"][0]["message"])[1])
    assert said_ms == pytest.approx(abs(1000 * delay + ROUND_TRIP_MS), abs=30)


@pytest.mark.parametrize(
    ("ceiling", "seconds", "found"), [(1, 2, ["clipping"]), (0.3, 2, ["clipping"]), (1, 0.005, [])]
)
def test_a_microphone_that_clips_late_in_a_call_is_named_and_a_knock_is_not(ceiling, seconds, found):
    call, loud = Call(1, profile="line"), np.sin(0.1 * np.arange(round(8000 * seconds)))
    for call.now in range(1, 100):
        call.timeline.capture(SECOND, 8000)
    call.timeline.capture(pcm((2 * loud).clip(-ceiling, ceiling)) + SECOND, 8000)
    assert codes(call) == found


def test_the_summary_has_the_calls_figures():
    call = Call(9, name="call-42", suppression="normal")
    assert json.dumps(call.timeline.summary(), allow_nan=False)
    call.speak(0.2, 4)
    call.at(5.1, call.phone.play, words(4, 24000, 1), 5.1)
    call.at(5.0, call.timeline.playback, words(4, 24000, 1), 24000)
    call.run(lost=[(2, 2.4)])
    assert json.loads(json.dumps(call.timeline.summary(), allow_nan=False)) == {
        "name": "call-42",
        "seconds": pytest.approx(9, abs=0.05),
        "status": "cancelling",
        "delay_ms": pytest.approx(ROUND_TRIP_MS + 95, abs=10),
        "delay_changes": 1,
        "echo_removed_db": pytest.approx(call.removed(3, 4), abs=8),
        "lost_seconds": pytest.approx(0.4, abs=0.03),
        "hold_ms": 0,
        "longest_hold_ms": pytest.approx(200, abs=40),
        "warnings": [],
    }


@pytest.mark.parametrize(
    "call",
    [
        pytest.param({"tail_ms": 99.5, "noise_suppression": True}, id="with settings"),
        pytest.param({"profile": "line", "mic_rate": 16000}, id="a line"),
        pytest.param({"late": 0.3, "network": {"lost": [(2, 2.3)]}}, id="with a hold and a loss"),
        pytest.param({"seconds": 6, "late": 2}, id="a failing call"),
    ],
)
def test_a_recording_replays_with_the_same_bits(call):
    talk(record="calls/a $call", **call).timeline.close()
    assert np.array_equal(replayed("calls/a $call"), sf.read("calls/a $call/out.wav")[0])


def test_the_recorded_output_is_what_the_agent_heard():
    call = Call(3, record="call")
    call.speak(0.2, 4)
    with call.timeline:
        call.run()
    assert np.array_equal(sf.read("call/mic.wav")[0], call.raw.between())
    assert np.array_equal(sf.read("call/out.wav")[0][:-LATENCY], call.cleaned.between()[LATENCY:])


def test_a_new_format_starts_a_new_part_and_audio_after_closing_is_only_cleaned():
    with Timeline(record="call") as timeline:
        timeline.capture(SECOND, 8000)
        timeline.capture(SECOND, 16000, channels=2)
    assert timeline.capture(SECOND, 8000) == SECOND
    timeline.close()
    assert sf.read("call/out.wav")[0].shape == (8000,)
    assert replayed("call/part-2").shape == (4000, 2)
    assert not Path("call/part-3").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
def test_a_full_disk_ends_the_recording_and_not_the_call(caplog):
    Path("call").mkdir()
    Path("call/mic.wav").symlink_to("/dev/full")
    call = talk(record="call", name="call-42")
    call.timeline.close()
    assert call.removed(2, 3) > 25
    assert ["call-42" in line and "No space left" in line for line in logged(caplog)] == [True]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs a named pipe")
def test_a_disk_that_stalls_holds_up_nothing_and_costs_no_more_memory(caplog, monkeypatch):
    monkeypatch.setattr(recorder, "_PATIENCE_SECONDS", 0)
    Path("call").mkdir()
    os.mkfifo("call/far.wav")  # opening it waits for a reader
    timeline = Timeline(record="call", profile="line")
    assert all(timeline.capture(SECOND, 8000) == SECOND for _ in range(70))
    assert ["60 s behind" in line for line in logged(caplog)] == [True]
    assert len(Path("call/far.wav").read_bytes()) < 1000
    timeline.close()


def test_two_calls_never_record_over_each_other(caplog):
    with Timeline(record="call", keep_seconds=1) as first, Timeline(record="call") as second:
        first.capture(SECOND, 8000)
        second.capture(3 * SECOND, 8000)
        with pytest.raises(ValueError, match="being recorded there"):
            first.dump("call")
    assert sf.info("call/mic.wav").duration == 1
    assert ["a folder of its own" in line for line in logged(caplog)] == [True]


def test_a_timeline_that_is_dropped_leaves_its_recording_and_no_thread():
    Timeline(record="call").capture(SECOND, 8000)
    gc.collect()
    for thread in threading.enumerate():
        if thread.name == "echocancel-record":
            thread.join(20)
            assert not thread.is_alive()
    assert sf.info("call/mic.wav").duration == 1


def test_a_program_that_ends_without_closing_keeps_its_recording_and_loads_no_libsndfile():
    code = (
        "import sys; from echocancel.agents import Timeline; assert 'soundfile' not in sys.modules;"
        "timeline = Timeline(record='call'); timeline.capture(bytes(16000), 8000)"
    )
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    assert sf.info("call/mic.wav").duration == 1


@pytest.mark.parametrize("keep_seconds", [1.01, 60])
def test_dump_writes_the_last_seconds_and_does_not_disturb_the_call(keep_seconds):
    call = Call(3, keep_seconds=keep_seconds, suppression="normal")
    call.speak(0.2, 3)
    for time in 0, 2:
        call.at(time, call.timeline.dump, "last")
    call.run()
    call.timeline.dump("last")
    far, mic, out = (sf.read(f"last/{name}.wav")[0] for name in ("far", "mic", "out"))
    assert len(far) == len(mic) == len(out) == len(replayed("last")) == round(8000 * min(keep_seconds, 3))
    assert np.array_equal(mic, call.raw.between()[-len(mic) :])
    assert np.array_equal(out[:-LATENCY], talk().cleaned.between()[LATENCY - len(out) :])


def test_a_dump_that_fails_leaves_no_half_of_a_file():
    timeline = Timeline(keep_seconds=1)
    timeline.capture(SECOND, 8000)
    Path("last/replay.txt").mkdir(parents=True)
    with pytest.raises(OSError):
        timeline.dump("last")
    assert os.listdir("last") == ["replay.txt"]


def test_a_saved_room_starts_the_next_call_converged_and_is_part_of_its_recording():
    cold = talk(state="room.npz", suppression="off")
    cold.timeline.close()
    warm = talk(state="room.npz", suppression="off", record="call")
    warm.timeline.close()
    assert warm.removed(0.3, 0.9) > cold.removed(0.3, 0.9) + 6
    assert np.array_equal(replayed("call"), sf.read("call/out.wav")[0])


def test_a_saved_room_for_another_rate_is_named_and_left_as_it_is(caplog):
    EchoCanceller(16000, tail_ms=100).save("room.npz")
    before = Path("room.npz").read_bytes()
    call = talk(state="room.npz")
    call.timeline.close()
    assert call.removed(2, 3) > 25
    assert ["16000 Hz" in line for line in logged(caplog)] == [True]
    assert Path("room.npz").read_bytes() == before
    with pytest.raises(ValueError, match="tail_ms"):
        Timeline(state="room.npz", tail_ms=200)


def test_a_call_with_no_audio_writes_nothing():
    Timeline(state="room.npz", record="call").close()
    assert os.listdir() == []
