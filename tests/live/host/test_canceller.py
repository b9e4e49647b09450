"""A 16 kHz program on a card that only does 48 kHz. The tests share one session where they can."""

import asyncio
import ctypes
import os
import shlex
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import soundfile

from echocancel import EchoCanceller, LiveCanceller
from echocancel.live.host import connection
from tests.live.programs import FIRST_RUN, python, run, small_room
from tests.live.rig import PATIENCE, wait_until
from tests.signals import noise, ratio_db, speech, voice

RATE, CARD_RATE = 16_000, 48_000


@pytest.fixture(scope="module")
def track(jack_48k):
    with jack_48k.room(small_room(np.random.default_rng(0), CARD_RATE)) as track:
        yield track


@pytest.fixture(scope="module")
def session(track):
    with LiveCanceller(RATE, mic="room", speaker="room") as audio:
        yield audio


@pytest.fixture
def audio(session):
    """The session, with nothing queued or unread."""
    session.stop_playback()
    with pytest.raises(TimeoutError):
        while True:
            session.read(RATE // 100, timeout=0)
    session.read(RATE // 5, PATIENCE)
    return session


def tone(seconds, rate):
    return 0.1 * np.cos(2 * np.pi * 440 * np.arange(round(seconds * rate)) / rate)


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def in_a_child(work):
    """What `work` returns there, or nothing if it hangs."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)
            with open(writing, "wb") as pipe:
                pipe.write(work())
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        result = pipe.read()
    os.waitpid(child, 0)
    return result


def test_a_forked_child_is_refused_and_leaves_the_session_to_its_parent(audio):
    def use():
        with pytest.raises(RuntimeError, match="forked child"):
            audio.read(RATE)
        audio.stop_playback()
        audio.close()
        return b"refused"

    assert in_a_child(use) == b"refused"
    assert len(audio.read(RATE // 5, PATIENCE)) == RATE // 5


def test_a_program_does_not_hear_itself(audio, track):
    start = len(track("mic"))
    audio.play(speech(np.random.default_rng(1), 3.5, 24_000), 24_000)
    out = audio.read(3 * RATE, PATIENCE)
    assert out.shape == (3 * RATE,) and out.dtype == np.float32
    echo = track("mic", start)[: 3 * CARD_RATE : CARD_RATE // RATE]
    assert ratio_db(echo[2 * RATE :], out[2 * RATE :]) > 12
    assert 30 <= audio.stats.delay_ms <= 100
    assert audio.stats.warnings == ()


def test_chunks_play_without_a_gap_while_the_host_holds_its_gil(audio, track):
    def card_ran_during_a_hold():
        before = len(track("speaker"))
        ctypes.PyDLL(None).usleep(600_000)  # PyDLL keeps the GIL during the call
        return len(track("speaker")) - before > 0.3 * CARD_RATE

    lost_before = audio.stats.lost_frames
    start, source = len(track("speaker")), np.int16(32768 * tone(1.2, 22_050))
    for chunk in np.array_split(source, 3):
        audio.play(chunk, 22_050)
    wait_until(lambda: audio.queued_seconds < 1.1, "playback to start")
    wait_until(card_ran_during_a_hold, "audio that does not need this process's GIL")
    assert audio.wait_playback(PATIENCE)
    wait_until(lambda: len(np.trim_zeros(track("speaker", start), "f")) > 1.3 * CARD_RATE, "the tone's end")
    played = np.trim_zeros(track("speaker", start))
    ideal, middle = tone(1.2, CARD_RATE), slice(200, round(1.19 * CARD_RATE))
    assert ratio_db(ideal[middle], played[middle] - ideal[middle]) > 50
    assert audio.stats.lost_frames == lost_before


def test_stop_playback_silences_the_loudspeaker_and_empties_the_queue(audio, track):
    audio.play(tone(500, 8_000), 8_000)
    assert 400 < audio.queued_seconds <= 500.01
    assert not audio.wait_playback(timeout=0.01)
    wait_until(lambda: track("speaker")[-100:].any(), "the tone")
    audio.stop_playback()
    assert audio.queued_seconds == 0
    wait_until(lambda: not track("speaker")[-100:].any(), "silence")
    assert audio.queued_seconds == 0


def test_what_was_heard_and_what_was_dropped_add_up_to_the_bytes_played(audio, track):
    start = len(track("speaker"))
    audio.play(np.full(20 * 24_000, 3277, np.int16).tobytes(), 24_000)
    wait_until(lambda: audio.queued_seconds < 19.8, "playback")
    audio.pause_playback()
    wait_until(lambda: not track("speaker")[-CARD_RATE // 5 :].any(), "the pause")
    queued = audio.queued_seconds
    assert not audio.wait_playback(timeout=0.1) and audio.queued_seconds == pytest.approx(queued, abs=1e-3)
    audio.resume_playback()
    wait_until(lambda: audio.queued_seconds < queued - 0.1, "the rest")
    ctypes.PyDLL(None).usleep(200_000)  # this process's own figure is now stale
    dropped = audio.stop_playback()
    wait_until(lambda: not track("speaker")[-100:].any(), "silence")
    assert np.count_nonzero(track("speaker", start)) / CARD_RATE + dropped == pytest.approx(20, abs=0.03)
    assert audio.stop_playback() == 0


def test_the_microphone_can_be_read_as_int16(audio):
    audio.play(tone(1, RATE))
    block = audio.read(RATE // 5, PATIENCE, dtype="int16")
    assert block.dtype == np.int16 and block.shape == (RATE // 5,)
    assert asyncio.run(anext(audio.blocks(dtype=np.int16))).dtype == np.int16
    for dtype in ("float64", "pcm", None):
        with pytest.raises(ValueError, match='"float32" or "int16"'):
            audio.read(1, dtype=dtype)


def test_open_lets_the_event_loop_run_and_a_cancelled_one_leaves_no_process(pulseaudio):
    def workers():
        return {child for child in psutil.Process().children() if not has_ended(child)} - others

    async def main():
        kept, unwanted = (asyncio.create_task(LiveCanceller.open(RATE, gain_control=True)) for _ in range(2))
        while len(workers()) < 2:
            await asyncio.sleep(0.01)
        assert not kept.done() and unwanted.cancel()
        async with await kept as audio:
            assert len(await anext(aiter(audio))) == 320
        await asyncio.to_thread(wait_until, lambda: not workers(), "both audio processes to end")

    others = set(psutil.Process().children())
    asyncio.run(main())
    with pytest.raises(ValueError, match="from 8000 to 96000"):
        asyncio.run(LiveCanceller.open(100))


def test_with_a_monitor_it_plays_and_cancels_itself_and_another_program(pulseaudio, tmp_path):
    music = noise(np.random.default_rng(0), 60 * RATE, -30)
    with (
        LiveCanceller(RATE, far="speaker.monitor", record=tmp_path) as audio,
        pulseaudio.playing("speaker", music),
    ):
        audio.play(tone(60, RATE))
        wait_until(lambda: audio.queued_seconds < 58, "the tone to have played for a while")
        wait_until(lambda: audio.stats.converged and audio.stats.erle_db > 20, "both to be cancelled")
    spectrum = np.abs(np.fft.rfft(soundfile.read(tmp_path / "mic.wav")[0][-RATE // 4 :], RATE))
    assert spectrum.argmax() == pytest.approx(440, abs=4) and np.median(spectrum) > 0.5


def test_a_loopback_of_unknown_origin_needs_its_loudspeaker_named(pulseaudio):
    with LiveCanceller(RATE, mic="talker", far="mic") as audio:
        with pytest.raises(ValueError, match="give speaker= as well"):
            audio.play(tone(1, RATE))
        assert audio.stop_playback() == 0
    with LiveCanceller(RATE, mic="talker", far="mic", speaker="speaker") as audio:
        audio.play(tone(60, RATE))
        wait_until(lambda: audio.stats.far_dbfs > -30, "the tone in the loopback")


def test_async_for_gives_blocks_of_20_ms(audio):
    async def listen():
        shapes = []
        async for block in audio:
            shapes.append(block.shape)
            if len(shapes) == 10:
                return shapes

    assert asyncio.run(asyncio.wait_for(listen(), PATIENCE)) == [(320,)] * 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((b"\0\0\0",), "odd number"),
        (([0.0],), "PCM bytes, or a NumPy array"),
        ((np.zeros(9, np.int32),), "not int32"),
        ((np.zeros((2, 900)),), "transpose"),
        ((np.zeros(9), 0), "sample_rate"),
        ((np.zeros(601 * 4000, np.int16), 4000), "at most 600 s"),
    ],
)
def test_bad_audio_is_refused_with_the_remedy(session, arguments, message):
    with pytest.raises(ValueError, match=message):
        session.play(*arguments)


def test_a_reader_that_falls_behind_loses_the_oldest_audio_and_is_told(audio, monkeypatch):
    before = audio.stats
    monkeypatch.setattr(connection, "MAX_UNREAD_SECONDS", 0.1)
    wait_until(lambda: audio.stats.lost_frames > before.lost_frames, "audio to be discarded")
    assert audio.stats.dropouts > before.dropouts
    with pytest.raises(TimeoutError):
        audio.read(RATE // 5, timeout=0)


def test_the_death_of_the_audio_process_is_raised(pulseaudio):
    others = set(psutil.Process().children())
    with LiveCanceller(RATE) as audio:
        (worker,) = set(psutil.Process().children()) - others
        worker.kill()
        with pytest.raises(RuntimeError, match="audio process died"):
            audio.read(30 * RATE, PATIENCE)


def test_a_script_needs_no_guard_and_leaves_no_process_even_if_it_forked(track, tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, sys\n"
        "from echocancel import LiveCanceller\n"
        "audio = LiveCanceller(16000, mic='room', speaker='room')\n"
        "forked = os.fork()\n"
        "if forked: print(forked, flush=True)\n"
        "sys.stdin.read()\n"
    )
    with python("script.py", cwd=tmp_path, stdin=subprocess.PIPE) as script:
        forked = int(script.stdout.readline())
        (worker,) = (child for child in psutil.Process(script.pid).children() if child.pid != forked)
        os.kill(script.pid, signal.SIGKILL)
        wait_until(lambda: has_ended(worker), "the audio process to end", FIRST_RUN)
        assert not has_ended(psutil.Process(forked))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sample_rate": 100}, "from 8000 to 96000"),
        ({"out_device": "a", "virtual_mic": True}, "only one"),
        ({"buffer_ms": float("nan")}, "from 5 to 500"),
        ({"state": "no/such/room.npz"}, "does not exist"),
        ({"record": __file__}, "it is a file"),
    ],
)
def test_bad_settings_are_refused_before_any_device_is_touched(no_server, settings, message):
    with pytest.raises(ValueError, match=message):
        LiveCanceller(**{"sample_rate": RATE, **settings})


def test_a_path_object_in_sys_path_does_no_harm(track, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [tmp_path, *sys.path])
    with pytest.raises(ValueError, match="no inputs match"):  # which only the audio process can tell
        LiveCanceller(RATE, mic="no such card")


def test_a_frozen_application_is_refused_and_not_started_again(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "application"))
    with pytest.raises(RuntimeError, match=r"frozen.*EchoCanceller"):
        LiveCanceller(RATE)


def test_a_recording_with_gain_control_replays_with_the_same_bits(pulseaudio, tmp_path):
    with (
        LiveCanceller(RATE, mic="talker", record=tmp_path / "session", gain_control=True) as audio,
        pulseaudio.playing("mouth", voice(60, -40)),
    ):
        wait_until(lambda: audio.stats.gain_db > 5 and audio.stats.near_probability > 0.9, "the gain to rise")
        heard = audio.read(RATE // 2, dtype="int16")
    out = soundfile.read(tmp_path / "session/out.wav", dtype="float32")[0]
    lag = EchoCanceller(RATE).latency_samples
    assert np.array_equal(heard[lag:], np.rint(32768 * out[: len(heard) - lag]))
    assert run(*shlex.split((tmp_path / "session/replay.txt").read_text())[1:], cwd=tmp_path)[0] == 0
    assert np.array_equal(soundfile.read(tmp_path / "replay.wav", dtype="float32")[0], out)


def test_a_recording_replays_with_the_same_bits_and_a_fault_is_logged_by_name(pulseaudio, tmp_path, caplog):
    with LiveCanceller(RATE, record=tmp_path / "session", name="kiosk", keep_background=True) as audio:
        audio.play(10 * tone(1, RATE))  # the microphone hears it at full scale
        heard = audio.read(RATE, PATIENCE)
        wait_until(lambda: caplog.records, "the warning")
    assert [(record.call, record.code) for record in caplog.records] == [("kiosk", "clipping")]
    out = soundfile.read(tmp_path / "session/out.wav", dtype="float32")[0]
    lag = EchoCanceller(RATE).latency_samples
    assert np.array_equal(out[: RATE - lag], heard[lag:])
    assert run(*shlex.split((tmp_path / "session/replay.txt").read_text())[1:], cwd=tmp_path)[0] == 0
    assert np.array_equal(soundfile.read(tmp_path / "replay.wav", dtype="float32")[0], out)
