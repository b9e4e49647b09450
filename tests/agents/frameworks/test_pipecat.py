"""EchoFilter in real pipelines, behind FastAPI's websocket. The caller stands in for the server."""

# ruff: noqa: E402
import asyncio
import base64
import json
import logging
import runpy
from pathlib import Path

import pytest
import soundfile as sf

from echocancel import EchoCanceller
from tests.agents.frameworks.virtual_time import now, require, run, until
from tests.agents.server import logged
from tests.agents.speakerphone import (
    ROUND_TRIP_MS,
    Ear,
    Speakerphone,
    lowered_db,
    on_the_right,
    samples,
    words,
)
from tests.signals import ratio_db, voice

require("pipecat")

from fastapi import WebSocket
from loguru import logger
from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
from pipecat.audio.utils import create_stream_resampler, pcm_to_ulaw, ulaw_to_pcm
from pipecat.frames import frames
from pipecat.serializers.protobuf import ProtobufFrameSerializer
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport

from echocancel.agents.pipecat import EchoFilter
from echocancel.engine.microphones import Microphones
from tests.agents.frameworks.pipecat_call import Listener, run_pipeline, turn

EXAMPLE = Path(__file__).parents[3] / "docs" / "examples" / "pipecat_agent.py"
SCOPE = {"type": "websocket", "path": "/", "headers": [], "query_string": b""}
GONE_DB = 15  # with the suppressor off, so that only an exact alignment reaches it


def listed(result):
    """A serializer of Pipecat 1.19 returns a list. One of 1.15 returns a single item, or None."""
    if isinstance(result, list):
        return result
    return [] if result is None else [result]


class Browser:
    """The caller, as the pair of functions that an ASGI server hands to an application."""

    rates = 16000, 24000

    def __init__(self, seconds, **network):
        self.phone, self.raw = Speakerphone(seconds, *self.rates), Ear()
        self._messages, self.serializer = self._talk(network), ProtobufFrameSerializer()

    async def _talk(self, network):
        yield {"type": "websocket.connect"}
        for arrival, part in self.phone.arrivals(**network):
            await until(arrival)
            self.raw.hear(now(), packet := self.phone.record(part))
            yield {"type": "websocket.receive"} | await self._wrap(packet)
        yield {"type": "websocket.disconnect", "code": 1000}

    async def _wrap(self, packet):
        frame = frames.OutputAudioRawFrame(packet, self.phone.mic_rate, 1)
        (payload,) = listed(await self.serializer.serialize(frame))
        return {"bytes": payload}

    async def receive(self):
        return await anext(self._messages)

    async def send(self, message):
        carried = await self.serializer.deserialize(message["bytes"]) if message.get("bytes") else None
        for frame in listed(carried):
            if isinstance(frame, frames.InputAudioRawFrame):
                self.phone.play(frame.audio, now(), frame.num_channels)
            elif isinstance(frame, frames.InterruptionFrame):
                self.phone.clear(now())


class Twilio(Browser):
    rates = 8000, 8000

    def __init__(self, seconds):
        super().__init__(seconds)
        self.serializer = TwilioFrameSerializer(
            "MZ0", params=TwilioFrameSerializer.InputParams(auto_hang_up=False)
        )

    async def _wrap(self, packet):
        ulaw = await pcm_to_ulaw(packet, 8000, 8000, create_stream_resampler())
        return {"text": json.dumps({"event": "media", "media": {"payload": base64.b64encode(ulaw).decode()}})}

    async def send(self, message):
        if media := json.loads(message.get("text", "{}")).get("media"):
            ulaw = base64.b64decode(media["payload"])
            self.phone.play(await ulaw_to_pcm(ulaw, 8000, 8000, create_stream_resampler()), now())


class Halver(BaseAudioFilter):
    def __init__(self, breaks=False):
        self.breaks, self.told = breaks, []

    async def start(self, sample_rate):
        self.told.append(sample_rate)

    async def stop(self):
        self.told.append("stop")

    async def process_frame(self, frame):
        self.told.append(type(frame))

    async def filter(self, audio):
        if self.breaks:
            raise RuntimeError("licence expired")
        return (samples(audio) * 16384).astype("<i2").tobytes()


def hold_call(caller, script, echo=None, *, tap=True, rates=None, **params):
    """Queue or call each of the script's steps at its time. Return what the agent heard."""
    echo = echo or EchoFilter(suppression="off")
    rate_in, rate_out = rates or caller.rates
    params |= {"audio_in_enabled": True, "audio_out_enabled": True, "serializer": caller.serializer}

    async def call():
        socket, listener = WebSocket(SCOPE, caller.receive, caller.send), Listener()
        await socket.accept()
        transport = FastAPIWebsocketTransport(socket, FastAPIWebsocketParams(audio_in_filter=echo, **params))
        stages = [transport.input(), listener, transport.output(), echo.playback_tap()]
        await run_pipeline(stages if tap else stages[:-1], script, caller.phone.seconds, rate_in, rate_out)
        return listener.ear

    return run(call())


@pytest.mark.parametrize(
    "network", [{}, {"lost": [(4.5, 4.9)]}, {"held": [(4.5, 4.9)]}, {"start": 1}], ids=str
)
def test_a_second_turn_is_cancelled_over_a_websocket(network, caplog):
    caller, echo = Browser(6, **network), EchoFilter(suppression="off")
    heard = hold_call(caller, turn(0.3, 3) + turn(4, 3), echo)
    assert lowered_db(caller.raw, heard, 4.2, 5.6) > GONE_DB
    assert echo.stats.delay_ms == pytest.approx(ROUND_TRIP_MS - 5, abs=10)
    assert not logged(caplog)


@pytest.mark.parametrize(
    ("rates", "params"),
    [
        ((8000, 8000), {}),
        ((16000, 24000), {}),
        ((16000, 24000), {"audio_in_sample_rate": 8000, "audio_out_sample_rate": 8000}),
        ((8000, 8000), {"audio_out_sample_rate": 44100}),
    ],
    ids=str,
)
def test_a_twilio_call_is_cancelled_from_a_turns_first_word_wherever_its_rates_are_set(rates, params, caplog):
    caller = Twilio(10)
    heard = hold_call(caller, turn(0.3, 3) + turn(4, 2.51) + turn(7.513, 3), rates=rates, **params)
    assert min(lowered_db(caller.raw, heard, time, time + 1) for time in (4.2, 7.7)) > GONE_DB
    assert not logged(caplog)


@pytest.mark.parametrize("chunk_ms", [40, 500])
def test_the_turn_after_an_interruption_is_cancelled(chunk_ms):
    caller = Browser(6)
    script = [*turn(0.3, 6), (3.5, frames.InterruptionFrame()), *turn(4, 3)]
    heard = hold_call(caller, script, audio_out_10ms_chunks=chunk_ms // 10)
    assert not caller.phone.speaker[round(3.7 * 24000) : 4 * 24000].any()
    assert lowered_db(caller.raw, heard, 3.5, 5) > GONE_DB


def test_an_interruption_drops_the_audio_that_had_not_played():
    echo, active = EchoFilter(), []
    script = [*turn(0.3, 6), (0.5, frames.InterruptionFrame())]
    for time in 0.49, 2:
        script.append((time, lambda: active.append(echo.stats.far_active)))
    hold_call(Browser(3), sorted(script, key=lambda step: step[0]), echo, audio_out_10ms_chunks=200)
    assert active == [True, False]


@pytest.mark.parametrize("seconds", [0.035, 0.055])
def test_a_stall_of_the_loop_costs_no_echo(seconds):
    caller = Browser(5)
    stalls = [(time, lambda: asyncio.get_running_loop().stall(seconds)) for time in (3.49, 3.81)]
    heard = hold_call(caller, turn(0.3, 6) + stalls)
    assert lowered_db(caller.raw, heard, 3.5, 3.95) > GONE_DB


def test_stereo_output_is_cancelled():
    caller = Browser(6)
    spoken = frames.TTSAudioRawFrame(on_the_right(words(6)), 24000, 2)
    heard = hold_call(caller, [(0.3, spoken)], audio_out_channels=2)
    assert lowered_db(caller.raw, heard, 4.5, 5.8) > GONE_DB


def test_the_switch_passes_the_microphone_untouched_and_then_cancels_at_once():
    caller = Browser(6)
    switches = [(3.5, frames.FilterEnableFrame(False)), (4.5, frames.FilterEnableFrame(True))]
    heard = hold_call(caller, turn(0.3, 6) + switches)
    assert (heard.between(3.6, 4.4) == caller.raw.between(3.6, 4.4)).all()
    assert lowered_db(caller.raw, heard, 4.51, 5.5) > GONE_DB


def test_a_chained_filter_gets_the_cleaned_audio_and_the_transports_calls():
    script, halver = lambda: [*turn(0.3, 3), (1, frames.FilterUpdateSettingsFrame({}))], Halver()
    alone, chained = (
        hold_call(Browser(3), script(), EchoFilter(then=then, suppression="off")) for then in (None, halver)
    )
    assert ratio_db(alone.between(), alone.between() - 2 * chained.between()) > 20
    assert halver.told == [16000, frames.FilterUpdateSettingsFrame, "stop"]


def test_a_chained_filter_that_fails_is_logged_once_and_the_echo_still_goes(caplog):
    caller = Browser(4)
    heard = hold_call(caller, turn(0.3, 4), EchoFilter(then=Halver(breaks=True)))
    assert lowered_db(caller.raw, heard, 3, 3.8) > GONE_DB
    assert ["licence expired" in line for line in logged(caplog)] == [True]


def test_a_failing_engine_gives_silence_and_an_error_and_then_recovers(caplog, monkeypatch):
    process = Microphones.process
    monkeypatch.setattr(Microphones, "process", lambda *args: 1 / 0 if 3 < now() < 3.5 else process(*args))
    caller = Browser(5)
    heard = hold_call(caller, turn(0.3, 6), echo := EchoFilter(suppression="off"))
    assert len(heard.between(3.01, 3.49)) and not heard.between(3.01, 3.49).any()
    assert heard.between(3.6, 4.5).any() and lowered_db(caller.raw, heard, 3.6, 4.5) > GONE_DB
    assert ["division by zero" in line for line in logged(caplog)] == [True]
    assert [found["code"] for found in echo.summary()["warnings"]] == ["missing_audio"]


def test_the_end_of_a_call_logs_its_summary_once_and_leaves_its_files(caplog, tmp_path):
    caplog.set_level(logging.INFO, "echocancel")
    echo = EchoFilter(name="call-42", record=tmp_path, state=tmp_path / "room.npz", keep_seconds=1)
    hold_call(Browser(3), turn(0.3, 3), echo)
    assert logged(caplog) == [f"EchoFilter 'call-42': the call has ended: {json.dumps(echo.summary())}"]
    assert sf.info(tmp_path / "out.wav").duration == pytest.approx(3, abs=0.1)
    assert EchoCanceller.load(tmp_path / "room.npz").stats.delay_ms == pytest.approx(ROUND_TRIP_MS, abs=10)
    echo.dump(tmp_path / "last")
    assert sf.info(tmp_path / "last/mic.wav").duration == 1


def test_a_tap_left_out_of_the_pipeline_is_logged_with_the_line_to_add(caplog):
    hold_call(Browser(5), [], echo := EchoFilter(), tap=False)
    assert [warning["code"] for warning in echo.summary()["warnings"]] == ["silent_far"]
    assert ["transport.output(), echo.playback_tap()" in line for line in logged(caplog)] == [True]


def test_a_microphone_at_another_rate_than_the_transports_is_cancelled():
    caller = Browser(4)
    heard = hold_call(caller, turn(0.3, 4), rates=(48000, 24000))
    assert lowered_db(caller.raw, heard, 3, 4) > GONE_DB


def test_a_second_destination_shares_a_websockets_one_track():
    caller, music = Browser(6), frames.OutputAudioRawFrame(words(1, seed=1), 24000, 1)
    music.transport_destination = "music"
    heard = hold_call(caller, [*turn(0.3, 5), (3, music)], audio_out_destinations=["music"])
    assert lowered_db(caller.raw, heard, 3, 5.5) > GONE_DB


def test_mistakes_are_refused_when_the_filter_is_made():
    with pytest.raises(ValueError, match="tail_ms is 1"):
        EchoFilter(tail_ms=1)
    with pytest.raises(TypeError, match="an instance of a Pipecat BaseAudioFilter"):
        EchoFilter(then=Halver)


def test_the_example_hears_the_caller_and_not_itself(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sf.write("speech.wav", voice(6, -20, 24000), 24000)
    app, caller, starts = runpy.run_path(EXAMPLE)["app"], Browser(9), []
    caller.phone.say(7, 1.5)
    sink = logger.add(lambda _: starts.append(now()), filter=lambda line: "User started" in line["message"])
    run(app(dict(SCOPE), caller.receive, caller.send))
    logger.remove(sink)
    assert caller.raw.between(1, 6).std() > 0.02
    assert starts and 7 < starts[0] < 8
