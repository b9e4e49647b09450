"""EchoProcessor in real AgentSessions, with their own RoomIO."""

# ruff: noqa: E402
import asyncio
import json
import logging
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile as sf

from tests.agents.frameworks.virtual_time import now, require, run, until
from tests.agents.server import logged
from tests.agents.speakerphone import ROUND_TRIP_MS, lowered_db, on_the_right, pcm, pieces, samples, words
from tests.signals import ratio_db, voice

require("livekit.agents")

from livekit import rtc
from livekit.agents import Agent, AgentSession, BackgroundAudioPlayer
from livekit.agents.cli.tcp_console import TcpAudioOutput
from livekit.agents.voice.room_io import AudioInputOptions, AudioOutputOptions, RoomOptions
from livekit.agents.voice.room_io._pre_connect_audio import PreConnectAudioHandler
from livekit.rtc._proto.track_pb2 import AudioTrackFeature

from echocancel.agents.livekit import EchoProcessor
from echocancel.engine.microphones import Microphones
from tests.agents.frameworks.livekit_call import RATE, Call, frame_of

EXAMPLE = Path(__file__).parents[3] / "docs" / "examples" / "livekit_agent.py"
GONE_DB = 15  # with the suppressor off, so that only an exact alignment reaches it


class Halver(rtc.FrameProcessor):
    enabled = True

    def __init__(self, breaks=False):
        self.breaks, self.sizes, self.told = breaks, set(), []

    def _process(self, frame):
        if self.breaks:
            raise RuntimeError("licence expired")
        self.sizes.add(frame.samples_per_channel)
        return frame_of(pcm(samples(frame.data) / 2))

    def _on_credentials_updated(self, *, token, url):
        self.told.append(token)

    def _close(self):
        self.told.append("closed")


async def synthesis(data, channels=1, rate=RATE):
    for piece in pieces(data, 2 * channels * rate // 5):
        yield frame_of(piece, channels, rate)
        await asyncio.sleep(0.05)


def say(seconds, rate=RATE):
    return lambda s, _: s.say("Words.", audio=synthesis(words(seconds, rate), rate=rate))


def pause(session, _):
    session.output.audio.pause()


def resume(session, _):
    session.output.audio.resume()


def hold_call(
    seconds, script, echo=None, *, tap=True, agent=None, channels=1, gain=False, selector=False, **network
):
    """Call each of the script's steps at its time, with the session and the room. Return the room."""
    echo = echo or EchoProcessor(suppression="off")
    options = RoomOptions(
        audio_input=AudioInputOptions(
            noise_cancellation=(lambda _: echo) if selector else echo, auto_gain_control=gain
        ),
        audio_output=AudioOutputOptions(num_channels=channels),
    )

    async def call():
        room, session = (
            Call(seconds, **network),
            AgentSession(vad=None, turn_handling={"turn_detection": "manual"}),
        )
        async with room.connected() as talking:
            await session.start(
                agent or Agent(instructions=""), room=room, room_options=options, session_host=False
            )
            if tap:
                await until(0.02)  # as long as connecting might take
                session.output.audio = echo.playback_tap(session.output.audio)
            for time, step in script:
                await until(time)
                step(session, room)
            await talking
            await session.aclose()
        return room

    return run(call())


def removed(room, start, stop):
    return lowered_db(room.raw, room.heard, start, stop)


@pytest.mark.parametrize(
    "network", [{}, {"lost": [(4.5, 4.9)]}, {"held": [(4.5, 4.9)]}, {"start": 1}], ids=str
)
def test_a_second_turn_is_cancelled(network, caplog):
    echo = EchoProcessor(suppression="off")
    room = hold_call(6, [(0.301, say(3)), (4.005, say(3))], echo, **network)
    assert removed(room, 4.2, 5.6) > GONE_DB
    assert echo.stats.delay_ms == pytest.approx(ROUND_TRIP_MS - 5, abs=10)
    assert not logged(caplog)


def test_speech_at_another_rate_than_the_rooms_is_cancelled():
    assert removed(hold_call(4, [(0.3, say(4, 16000))]), 3, 4) > GONE_DB


def test_the_turn_after_an_interruption_is_cancelled():
    room = hold_call(6, [(0.301, say(6)), (3.5, lambda session, _: session.interrupt()), (4.001, say(3))])
    assert not room.phone.speaker[round(3.7 * RATE) : 4 * RATE].any()
    assert removed(room, 3.5, 5) > GONE_DB


@pytest.mark.parametrize(
    "script",
    [
        pytest.param([(0.301, say(6)), (3.32, pause), (4.001, resume)], id="in mid-speech"),
        pytest.param(
            [(0.301, say(6)), (2.02, pause), (2.501, resume), (3.32, pause), (4.001, resume)], id="twice"
        ),
        pytest.param([(0.301, say(6)), (3.92, pause), (3.921, resume)], id="too briefly to take effect"),
        pytest.param([(0.301, say(3)), (3.5, say(3)), (3.5, pause), (4.001, resume)], id="as a turn begins"),
        pytest.param([(0.301, say(3)), (3.2, pause), (3.8, resume), (4.001, say(3))], id="as a turn ends"),
    ],
)
def test_speech_is_cancelled_after_a_pause(script):
    assert removed(hold_call(6, script), 4.2, 5.2) > GONE_DB


def test_stereo_output_is_cancelled():
    def say_in_stereo(session, _):
        session.say("Words.", audio=synthesis(on_the_right(words(4)), 2))

    assert removed(hold_call(4, [(0.3, say_in_stereo)], channels=2), 3, 4) > GONE_DB


def test_a_participant_who_reconnects_is_cancelled_at_once():
    room = hold_call(6, [(0.3, say(6)), (4, lambda _, room: room.reconnect())], lost=[(3.5, 4.5)])
    assert removed(room, 4.5, 5.5) > GONE_DB


def test_a_stall_of_the_loop_costs_no_echo():
    room = hold_call(5, [(0.3, say(6)), (3.5, lambda *_: asyncio.get_running_loop().stall(0.12))])
    assert removed(room, 3.5, 4.5) > GONE_DB


def test_the_switch_passes_the_microphone_untouched_and_then_cancels_at_once():
    echo = EchoProcessor(suppression="off")
    off, on = (
        (time, lambda *_, on=on: setattr(echo, "enabled", on)) for time, on in ((3.52, False), (4.52, True))
    )
    room = hold_call(6, [(0.3, say(6)), off, on], echo)
    assert (room.heard.between(3.62, 4.42) == room.raw.between(3.62, 4.42)).all()
    assert removed(room, 4.52, 5.5) > GONE_DB


def test_gain_control_takes_the_frames_around_a_loss(caplog):
    room = hold_call(3, [(0.3, say(3))], gain=True, lost=[(1, 1.4)])
    assert min(len(data) for _, data in room.heard.parts) == 0
    assert len(room.heard.between()) == len(room.raw.between())
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_a_chained_processor_gets_cleaned_frames_of_one_size_and_the_rooms_calls():
    halver = Halver()
    echoes = [EchoProcessor(then=then, suppression="off") for then in (None, halver)]
    echoes[1]._on_credentials_updated(token="a token", url="a server")
    alone, chained = (hold_call(3, [(0.3, say(3))], each, lost=[(1, 1.4)]).heard.between() for each in echoes)
    assert ratio_db(alone, alone - 2 * chained) > 20
    assert (halver.sizes, halver.told) == ({RATE // 20}, ["a token", "closed"])


def test_a_chained_processor_that_fails_is_logged_once_and_the_echo_still_goes(caplog):
    assert removed(hold_call(4, [(0.3, say(4))], EchoProcessor(then=Halver(breaks=True))), 3, 4) > GONE_DB
    assert ["licence expired" in line for line in logged(caplog)] == [True]


def test_a_failing_engine_gives_silence_and_an_error(caplog, monkeypatch):
    monkeypatch.setattr(Microphones, "process", lambda *_: 1 / 0)
    room = hold_call(2, [(0.3, say(3))])
    assert np.array_equal(room.heard.between(), 0 * room.raw.between())
    assert ["division by zero" in line for line in logged(caplog)] == [True]


def test_a_missing_tap_is_logged_with_the_line_to_add(caplog):
    hold_call(5, [], tap=False)
    assert ["= echo.playback_tap(session.output.audio)" in line for line in logged(caplog)] == [True]


@pytest.mark.parametrize("first_word", [0, 0.3])
@pytest.mark.parametrize("taps_twice", [False, True])
def test_a_greeting_in_on_enter_is_cancelled(first_word, taps_twice, caplog):
    echo = EchoProcessor(suppression="off")

    class Greeter(Agent):
        async def on_enter(self):
            if taps_twice:
                self.session.output.audio = echo.playback_tap(self.session.output.audio)
            self.session.say("Words.", audio=greeting())

    async def greeting():
        await until(first_word)
        yield frame_of(words(3.5))

    room = hold_call(6, [(4.305, say(3))], echo, agent=Greeter(instructions=""))
    assert min(removed(room, 2.5, 3.5), removed(room, 4.5, 5.5)) > GONE_DB
    assert not logged(caplog)


def test_background_audio_is_cancelled_alone_and_under_speech(caplog):
    started = []

    def start(session, room):
        player = BackgroundAudioPlayer(ambient_sound=synthesis(words(12, 48000, 3), rate=48000))
        started.append(asyncio.create_task(player.start(room=room, agent_session=session)))

    room = hold_call(11, [(0.1, start), (4, say(4))], EchoProcessor())
    assert room.raw.between(1, 4).std() > 0.02
    assert min(removed(room, time, time + 2) for time in (1, 4, 6, 8.5)) > 30
    assert not logged(caplog)


def test_a_change_of_track_under_a_selector_does_not_end_the_recording(tmp_path, caplog):
    caplog.set_level(logging.INFO, "echocancel")
    script = [(0.3, say(4)), (2, lambda _, room: room.reconnect())]
    hold_call(4, script, EchoProcessor(record=tmp_path), selector=True, gain=True, lost=[(1.9, 2.1)])
    assert sf.info(tmp_path / "out.wav").duration == pytest.approx(4, abs=0.15)
    assert ["the call has ended" in line for line in logged(caplog)] == [True]


def test_words_that_are_held_for_a_moment_reach_the_agent_whole():
    def unplug_and_speak(_, room):
        room.phone._path[:] = 0
        room.phone.say(2, 1.5)

    room = hold_call(4, [(0.1, unplug_and_speak), (0.3, say(4))], EchoProcessor())
    assert not min(len(data) for _, data in room.heard.parts)
    assert ratio_db(room.raw.between()[:-480], room.raw.between()[:-480] - room.heard.between()[480:]) > 20


@pytest.mark.parametrize("rate", [RATE, 48000])
def test_the_pre_connect_buffer_is_passed_on_and_changes_nothing_else(rate, monkeypatch, caplog):
    buffer, passed = [frame_of(piece, rate=rate) for piece in pieces(words(3, rate, 1), rate // 5)], Halver()

    async def wait_for_data(*_):
        await until(1.5)
        return buffer

    monkeypatch.setattr(PreConnectAudioHandler, "wait_for_data", wait_for_data)
    plain, echo = EchoProcessor(), EchoProcessor(then=passed)
    hold_call(3, [(0.3, say(3))], plain)
    monkeypatch.setattr(Call, "audio_features", [AudioTrackFeature.TF_PRECONNECT_BUFFER])
    hold_call(3, [(0.3, say(3))], echo)
    assert passed.sizes == {RATE // 20, rate // 10}
    assert (echo.summary(), echo.stats) == (plain.summary(), plain.stats)
    assert not logged(caplog)


def test_console_mode_is_named_in_the_log(caplog):
    async def tap_the_console():
        EchoProcessor().playback_tap(TcpAudioOutput(transport=None))

    run(tap_the_console())
    assert ["console mode never runs" in line for line in logged(caplog)] == [True]


def test_a_processor_that_is_not_given_to_the_room_is_named_in_the_log(caplog):
    forgotten = EchoProcessor()

    def tap(session, _):
        session.output.audio = forgotten.playback_tap(session.output.audio)

    hold_call(32, [(0.2, tap), (0.3, say(1))], EchoProcessor(profile="line"))
    assert ["given no microphone" in line for line in logged(caplog)] == [True]


def test_the_end_of_a_call_logs_its_summary_once_and_leaves_its_recording(caplog, tmp_path):
    caplog.set_level(logging.INFO, "echocancel")
    hold_call(3, [(0.3, say(3))], echo := EchoProcessor(name="call-42", record=tmp_path))
    assert logged(caplog) == [f"EchoProcessor 'call-42': the call has ended: {json.dumps(echo.summary())}"]
    assert sf.info(tmp_path / "out.wav").duration == pytest.approx(3, abs=0.1)


def test_mistakes_are_refused_at_once():
    with pytest.raises(ValueError, match="tail_ms is 1"):
        EchoProcessor(tail_ms=1)
    with pytest.raises(TypeError, match="cannot be chained"):
        EchoProcessor(then=rtc.NoiseCancellationOptions("module", {}))
    with pytest.raises(TypeError, match=r"After session\.start"):
        EchoProcessor().playback_tap(None)


def test_the_example_hears_the_caller_and_removes_its_own_echo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sf.write("speech.wav", voice(6, -20, RATE), RATE)
    printed, sessions, start = [], [], AgentSession.start
    monkeypatch.setattr(AgentSession, "start", lambda s, *a, **k: sessions.append(s) or start(s, *a, **k))
    example = runpy.run_path(EXAMPLE, {"print": lambda *line: printed.append((now(), line[-1]))})

    async def call():
        room = Call(9)
        room.phone.say(7, 1.5)
        async with room.connected() as talking:
            await example["call"](SimpleNamespace(room=room))
            await talking
            await sessions[0].aclose()
        return room

    assert removed(run(call()), 3, 6) > 30
    assert printed[0][1] == "speaking" and 7 < printed[0][0] < 8
