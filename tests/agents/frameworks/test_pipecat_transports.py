"""EchoFilter on transports that are not websockets: Pipecat's base classes, around a model of a device."""

# ruff: noqa: E402
import asyncio

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.agents.frameworks.virtual_time import now, require, run, until
from tests.agents.server import GONE_DB, logged
from tests.agents.speakerphone import Ear, lowered_db, pcm, samples, words
from tests.signals import noise

require("pipecat")

from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams

from echocancel.agents.pipecat import EchoFilter
from tests.agents.frameworks.pipecat_call import Listener, run_pipeline, turn

RATE, PACKET = 24000, 480
AIR = RATE // 100  # samples from the loudspeaker to the microphone


class Device:
    """A write returns once all but `buffer` seconds have played. Before `connected`, it is refused."""

    def __init__(self, seconds, *, buffer=0.01, connected=0, clears=False, room=(0.3,)):
        self.room = room
        self.seconds, self.buffer, self.connected, self.clears = seconds, buffer, connected, clears
        self.sound, self.ends, self.raw = np.zeros((seconds + 10) * RATE), {}, Ear()

    async def write(self, frame):
        if now() < self.connected:
            return False
        track = frame.transport_destination
        start = max(self.ends.get(track, 0), round(now() * RATE) + AIR)
        self.ends[track] = end = start + frame.num_frames
        self.sound[start:end] += samples(frame.audio)
        await until((end - AIR) / RATE - self.buffer)
        return True

    def interrupt(self):
        if self.clears:
            self.ends = {}
            self.sound[round(now() * RATE) + AIR :] = 0

    async def listen(self, push, users):
        """`users` gives the participants who send a packet at each time. Only "other" has no echo."""
        hiss, ringing = (
            noise(np.random.default_rng(0), len(self.sound), -70),
            np.zeros(max(len(self.room) - 1, 1)),
        )
        for stop in range(PACKET, self.seconds * RATE, PACKET):
            await until(stop / RATE + 0.001)
            echo, ringing = lfilter(self.room, [1, -0.5], self.sound[stop - PACKET : stop], zi=ringing)
            self.raw.hear(now(), packet := pcm(echo + hiss[stop - PACKET : stop]))
            for user in users(now()):
                audio = bytes(len(packet)) if user == "other" else packet
                await push(
                    frames.UserAudioRawFrame(user_id=user, audio=audio, sample_rate=RATE, num_channels=1)
                )


class Input(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Output(BaseOutputTransport):
    device = None

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InterruptionFrame):
            self.device.interrupt()

    async def _write(self, frame):
        return isinstance(frame, frames.OutputAudioRawFrame) and await self.device.write(frame)

    if hasattr(BaseOutputTransport, "write_frame"):  # from Pipecat 1.19 on
        write_frame = _write
    else:
        write_audio_frame = _write


class OwnOutput(FrameProcessor):
    """Plays audio without being a transport, so the tap gets each chunk only after it has played."""

    device = None

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if not isinstance(frame, frames.OutputAudioRawFrame):
            return await self.push_frame(frame, direction)
        for start in range(0, len(frame.audio), RATE // 5):
            await self.device.write(
                chunk := frames.OutputAudioRawFrame(frame.audio[start:][: RATE // 5], RATE, 1)
            )
            await self.push_frame(chunk)


def hold_call(
    device, script, *, chunk_ms=40, users=lambda _: ["caller"], output=None, nested=False, **settings
):
    """Return what the agent heard, and the filter."""
    echo, listener = EchoFilter(suppression="off", **settings), Listener()
    params = TransportParams(
        audio_in_enabled=True,
        audio_out_enabled=True,
        audio_in_filter=echo,
        audio_out_destinations=["music"],
        audio_out_10ms_chunks=chunk_ms // 10,
    )

    async def call():
        source, sink = Input(params), output or Output(params)
        sink.device = device
        listening = asyncio.create_task(device.listen(lambda frame: source.push_audio_frame(frame), users))
        stages = [source, listener, Pipeline([sink]) if nested else sink, echo.playback_tap()]
        await run_pipeline(stages, script, device.seconds, RATE, RATE)
        await listening

    run(call())
    device.heard_of = listener.ears
    return listener.ear, echo


@pytest.mark.parametrize(("chunk_ms", "nested"), [(10, False), (40, True), (200, False)])
def test_writes_that_block_are_dated_from_their_start_and_cost_no_latency(chunk_ms, nested, caplog):
    device = Device(6)
    heard, echo = hold_call(device, turn(0.3, 3) + turn(4.013, 3), chunk_ms=chunk_ms, nested=nested)
    assert lowered_db(device.raw, heard, 4, 4.6) > GONE_DB
    assert echo.stats.delay_ms == pytest.approx(6, abs=5)
    assert echo.summary()["hold_ms"] == 0 and echo.summary()["longest_hold_ms"] <= 21
    assert not logged(caplog)


def test_an_output_that_is_no_transport_is_cancelled_by_holding_the_microphone():
    # Its reverberation proves that the far end is the cause. A bare delay would take 10 s.
    decay = np.random.default_rng(0).standard_normal(RATE // 10) * np.exp(
        -np.arange(RATE // 10) / (RATE / 40)
    )
    device = Device(7, room=np.r_[0.3, 0.015 * decay])
    heard, echo = hold_call(device, turn(0.3, 4) + turn(5, 3), output=OwnOutput())
    assert lowered_db(device.raw, heard, 5.3, 6.8) > GONE_DB
    assert 80 <= echo.summary()["hold_ms"] <= 110


def test_an_interruption_keeps_what_the_device_plays_out():
    device = Device(5)
    heard, _ = hold_call(device, [*turn(0.3, 6), (3.31, frames.InterruptionFrame())], chunk_ms=500)
    assert device.raw.between(3.4, 3.8).std() > 0.01
    assert lowered_db(device.raw, heard, 3.4, 3.8) > GONE_DB


def test_an_interruption_drops_a_long_queue():
    device = Device(6, buffer=2, clears=True)
    heard, _ = hold_call(device, [*turn(0.3, 6), (3.5, frames.InterruptionFrame()), *turn(4, 3)])
    assert lowered_db(device.raw, heard, 4, 5) > GONE_DB


def test_audio_that_the_transport_refuses_does_not_delay_the_next_turn():
    device = Device(4, connected=0.5)
    heard, _ = hold_call(device, turn(0.3, 6) + turn(0.6, 4))
    assert lowered_db(device.raw, heard, 3, 4) > GONE_DB


@pytest.mark.parametrize("first", ["caller", "other"])
def test_each_participant_gets_a_canceller_and_a_recording(first, caplog, tmp_path):
    device = Device(7)
    hold_call(
        device, turn(0.3, 7), users=lambda time: ["caller", "other"] if time > 2 else [first], record=tmp_path
    )
    assert lowered_db(device.raw, device.heard_of["caller"], 5.5, 6.8) > GONE_DB
    assert not device.heard_of["other"].between().any()
    assert len(list(tmp_path.glob("**/mic.wav"))) == 2
    assert not logged(caplog)


def test_participants_beyond_the_limit_are_passed_on_and_named_in_the_summary():
    _, echo = hold_call(device := Device(1), [], users=lambda _: map(str, range(17)))
    assert [found["code"] for found in echo.summary()["warnings"]] == ["echo_left"]
    assert np.array_equal(device.heard_of["16"].between(), device.raw.between())


def test_a_caller_who_comes_back_under_a_new_id_keeps_the_room(caplog):
    device = Device(6)
    hold_call(device, turn(0.3, 6), users=lambda time: ["first"] * (time < 3) + ["second"] * (time > 4.5))
    assert lowered_db(device.raw, device.heard_of["second"], 4.5, 5.2) > GONE_DB
    assert not logged(caplog)


def test_a_second_destination_that_plays_at_the_same_time_is_cancelled(caplog):
    device, music = Device(6), frames.OutputAudioRawFrame(words(3, seed=1), RATE, 1)
    music.transport_destination = "music"
    heard, _ = hold_call(device, [*turn(0.3, 4), (3, music)])
    assert min(lowered_db(device.raw, heard, time, time + 1) for time in (3, 4.5)) > GONE_DB
    assert not logged(caplog)
