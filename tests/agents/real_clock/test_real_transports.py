"""EchoFilter on Pipecat's own transports, in real time, with real peers. Nothing leaves the loopback.

They need a core to themselves: on an overloaded machine the transports themselves fall behind real time.
"""

# ruff: noqa: E402
import asyncio
import os
from contextlib import asynccontextmanager
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.agents.frameworks.virtual_time import now, require
from tests.agents.server import logged
from tests.agents.speakerphone import Ear, lowered_db, pcm, samples, words
from tests.live.rig import PATIENCE, PulseServer
from tests.signals import noise, room

for module in "pipecat", "aiortc", "pyaudio":
    require(module)

import aioice.ice
import av
from aiortc import MediaStreamTrack, RTCConfiguration, RTCPeerConnection, RTCSessionDescription
from pipecat.frames import frames
from pipecat.transports.base_transport import TransportParams
from pipecat.transports.local.audio import LocalAudioTransport, LocalAudioTransportParams
from pipecat.transports.smallwebrtc.connection import SmallWebRTCConnection
from pipecat.transports.smallwebrtc.transport import SmallWebRTCTransport

from echocancel.agents.pipecat import EchoFilter
from tests.agents.frameworks.pipecat_call import Listener, run_pipeline

TURNS, TURN_SECONDS, PAUSE_SECONDS = 5, 2, 1.013
GONE_DB = 20  # in the median turn. A busy machine can break up the audio of one or two.
OPUS_RATE = 48000


class OverheardFilter(EchoFilter):
    def __init__(self):
        super().__init__()
        self.raw = Ear()

    async def filter(self, audio):
        self.raw.hear(now(), audio)
        return await super().filter(audio)


class Speakerphone(MediaStreamTrack):
    """Sends back each frame that it receives, through a room. Load on the machine cannot move that path."""

    kind = "audio"

    def __init__(self):
        super().__init__()
        self.speaker, self._rng = asyncio.Future(), np.random.default_rng(0)
        self._path = 0.5 * room(self._rng, OPUS_RATE, 0.02)
        self._ringing, self._sent = np.zeros(len(self._path) - 1), 0

    async def recv(self):
        played = samples((await (await self.speaker).recv()).to_ndarray().tobytes())[::2]
        echo, self._ringing = lfilter(self._path, 1, played, zi=self._ringing)
        heard = np.frombuffer(pcm(echo + noise(self._rng, len(echo), -70)), np.int16)
        frame = av.AudioFrame.from_ndarray(heard[None], layout="mono")
        frame.sample_rate, frame.pts, frame.time_base = OPUS_RATE, self._sent, Fraction(1, OPUS_RATE)
        self._sent += len(heard)
        return frame


@asynccontextmanager
async def webrtc_transport(**params):
    caller, phone = RTCPeerConnection(RTCConfiguration(iceServers=[])), Speakerphone()
    caller.on("track", phone.speaker.set_result)
    caller.addTrack(phone)
    caller.createDataChannel("messages")
    await caller.setLocalDescription(await caller.createOffer())
    connection = SmallWebRTCConnection(ice_servers=[])
    await connection.initialize(caller.localDescription.sdp, "offer")
    await caller.setRemoteDescription(RTCSessionDescription(connection.get_answer()["sdp"], "answer"))
    try:
        async with asyncio.timeout(PATIENCE):
            while caller.connectionState != "connected":
                await asyncio.sleep(0.03)
        yield SmallWebRTCTransport(connection, TransportParams(**params))
    finally:
        await caller.close()


@asynccontextmanager
async def local_transport(**params):
    yield LocalAudioTransport(LocalAudioTransportParams(**params))


def hold_call(make_transport, chunk_ms):
    """Return the dB removed from each turn, and the summary."""
    echo, listener = OverheardFilter(), Listener()
    params = {"audio_in_enabled": True, "audio_out_enabled": True, "audio_out_10ms_chunks": chunk_ms // 10}

    async def call():
        async with make_transport(audio_in_filter=echo, audio_out_end_silence_secs=0, **params) as transport:
            starts = now() + 2 + (TURN_SECONDS + PAUSE_SECONDS) * np.arange(TURNS + 1)
            script = [
                (at, frames.OutputAudioRawFrame(words(TURN_SECONDS, seed=seed), 24000, 1))
                for seed, at in enumerate(starts[:-1])
            ]
            script.append((starts[-1], frames.EndFrame()))  # a cancel could close PyAudio in mid-write
            stages = [transport.input(), listener, transport.output(), echo.playback_tap()]
            await run_pipeline(stages, script, None, 16000, 24000)
        return starts

    turns = list(pairwise(asyncio.run(call())))
    assert np.median([echo.raw.between(*turn).std() for turn in turns]) > 0.01, "the microphone has no echo"
    removed = [round(float(lowered_db(echo.raw, listener.ear, *turn)), 1) for turn in turns]
    print("dB removed from each turn:", removed, echo.summary())
    return removed, echo.summary()


@pytest.fixture
def loopback_only(monkeypatch):
    monkeypatch.setattr(aioice.ice, "get_host_addresses", lambda *_, **__: ["127.0.0.1"])


@pytest.fixture
def pulseaudio(monkeypatch):
    """Its microphone hears its loudspeaker at once, and a faint hiss."""
    if reason := PulseServer.missing():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    with PulseServer() as server, server.playing("speaker", noise(np.random.default_rng(0), 60 * 16000, -66)):
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        yield


@pytest.mark.parametrize("chunk_ms", [40, 100])
@pytest.mark.parametrize(
    ("make_transport", "setting"), [(webrtc_transport, "loopback_only"), (local_transport, "pulseaudio")]
)
def test_a_call_is_cancelled(make_transport, setting, chunk_ms, request, caplog):
    request.getfixturevalue(setting)
    removed, summary = hold_call(make_transport, chunk_ms)
    assert np.median(removed) > GONE_DB
    assert (summary["status"], logged(caplog)) == ("cancelling", [])
