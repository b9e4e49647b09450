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
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from echocancel import EchoCanceller
from echocancel.agents import Timeline
from echocancel.calls import recorder
from echocancel.cli import main
from echocancel.formats.growing_wav import GrowingWav
from tests.agents.server import Call, logged
from tests.agents.speakerphone import ROUND_TRIP_MS, pcm, words
from tests.files.calls import contents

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


@pytest.mark.parametrize(("delay", "code"), [(10.5, "delay_out_of_range"), (-2, "far_late")])
def test_an_echo_far_out_of_reach_is_named(delay, code):
    call, speech = Call(22), words(22)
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
        "longest_hold_ms": pytest.approx(400, abs=100),  # the first echo
        "recording": None,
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


@contextmanager
def full_disk():
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_ends_the_recording_and_not_the_call(caplog):
    with full_disk():
        call = talk(record="call", name="call-42")
        call.timeline.close()
    assert call.removed(2, 3) > 25
    assert ["call-42" in line and "too large" in line for line in logged(caplog)] == [True]


def test_a_disk_that_stalls_holds_up_nothing_and_costs_no_more_memory(caplog, monkeypatch):
    disk = threading.Event()
    monkeypatch.setattr(recorder, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(GrowingWav, "_append", lambda *_: disk.wait(60))
    timeline = Timeline(record="call", profile="line")
    assert all(timeline.capture(SECOND, 8000) == SECOND for _ in range(70))
    assert ["60 s behind" in line for line in logged(caplog)] == [True]
    disk.set()
    timeline.close()


def test_calls_never_share_a_folder_or_replace_each_other_and_each_says_where_it_is(caplog):
    with Timeline(record="call") as earlier:
        earlier.capture(SECOND, 8000)
        earlier.capture(SECOND, 16000)
    before = contents(Path("call"))
    with Timeline(record="call", keep_seconds=9) as first, Timeline(record="call") as second:
        first.capture(2 * SECOND, 8000)
        second.capture(3 * SECOND, 8000)
        second.capture(SECOND, 16000)
        dumped = first.dump("call")
    folders = [Path(call.summary()["recording"]) for call in (earlier, first, second)] + [dumped]
    assert contents(Path("call")) == before and sorted(Path().iterdir()) == sorted(folders)
    assert [sf.info(folder / "mic.wav").duration for folder in folders] == [1, 2, 3, 2]
    assert [(folder / "part-2").exists() for folder in folders] == [True, False, True, False]
    assert sorted(line.split()[-1] for line in logged(caplog)) == sorted(map(str, folders[1:]))


def test_processes_that_record_in_one_folder_at_once_each_get_their_own():
    code = (
        "import sys; from echocancel.agents import Timeline; timeline = Timeline(record='call'); input();"
        "timeline.capture(bytes(16000 * int(sys.argv[1])), 8000)"
    )
    command, environment = [sys.executable, "-c", code], os.environ | {"PYTHONPATH": str(ROOT)}
    calls = [subprocess.Popen([*command, str(n)], stdin=subprocess.PIPE, env=environment) for n in (1, 2, 3)]
    for call in calls:
        call.stdin.write(b"\n")
        call.stdin.close()
    assert [call.wait(60) for call in calls] == [0, 0, 0]
    assert sorted(sf.info(path).duration for path in Path().glob("call*/mic.wav")) == [1, 2, 3]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_only_its_owner_can_read_a_recording():
    EchoCanceller(8000).save("room.npz")
    with Timeline(record="calls/a", state="room.npz", keep_seconds=1) as timeline:
        timeline.capture(SECOND, 8000)
        timeline.dump("calls/b")
        timeline.capture(SECOND, 16000)
    modes = {path.name: path.stat().st_mode & 0o077 for path in Path("calls").rglob("*")}
    assert {"a", "b", "part-2", "start.npz", "out.wav"} <= modes.keys() and not any(modes.values())


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such names")
def test_a_folders_name_stays_text_in_the_log(caplog):
    for _ in range(2):
        with Timeline(record="call\n\x1b[2J") as timeline:
            timeline.capture(SECOND, 8000)
    (line,) = logged(caplog)
    assert line.isprintable() and "call\\n\\x1b[2J" in line


@pytest.mark.slow
def test_the_last_seconds_take_little_more_memory_than_their_audio():
    def held(keep_seconds):
        call = Call(20, keep_seconds=keep_seconds)
        call.speak(0.2, 20)
        tracemalloc.start()
        call.run(packet_ms=10)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return size

    held(0)
    assert held(15) - held(0) < 1.1 * 15 * 8000 * 8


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
        call.at(time, call.timeline.dump, f"after-{time}-s")
    call.run()
    call.timeline.dump("last")
    far, mic, out = (sf.read(f"last/{name}.wav")[0] for name in ("far", "mic", "out"))
    assert len(far) == len(mic) == len(out) == len(replayed("last")) == round(8000 * min(keep_seconds, 3))
    assert np.array_equal(mic, call.raw.between()[-len(mic) :])
    assert np.array_equal(out[:-LATENCY], talk().cleaned.between()[LATENCY - len(out) :])


def test_a_dump_that_fails_leaves_no_half_of_a_file():
    timeline = Timeline(keep_seconds=1)
    timeline.capture(SECOND, 8000)
    with full_disk(), pytest.raises(OSError):
        timeline.dump("last")
    assert os.listdir("last") == []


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
