"""`echocancel serve --twilio` in front of a real Pipecat agent, which has no canceller of its own."""

# ruff: noqa: E402
import asyncio
import json
import socket
from base64 import b64decode, b64encode

from tests.agents.frameworks.virtual_time import now, require, until
from tests.agents.speakerphone import Ear, Speakerphone, lowered_db, pcm, samples
from tests.serving.servers import serving

require("pipecat")

import uvicorn
from fastapi import FastAPI, WebSocket
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from websockets.asyncio.client import connect

from echocancel.formats.raw import RawFormat
from tests.agents.frameworks.pipecat_call import Listener, run_pipeline, turn

MULAW = RawFormat("mulaw", 8000, 1)


def test_the_agent_hears_the_caller_and_not_itself(tmp_path):
    app, listener, phone, raw, times = FastAPI(), Listener(), Speakerphone(6, 8000, 8000), Ear(), {}
    phone.say(4.7, 1)

    @app.websocket("/ws")
    async def agent(carrier: WebSocket):
        await carrier.accept()
        start = [await carrier.receive_json() for _ in range(2)][-1]
        options = TwilioFrameSerializer.InputParams(auto_hang_up=False)
        serializer = TwilioFrameSerializer(start["streamSid"], params=options)
        params = FastAPIWebsocketParams(audio_in_enabled=True, audio_out_enabled=True, serializer=serializer)
        transport = FastAPIWebsocketTransport(carrier, params)
        stages = [transport.input(), listener, transport.output()]
        await run_pipeline(stages, turn(times["zero"] + 1, 3), times["zero"] + 6.5, 8000, 8000)

    async def loudspeaker(relay):
        async for text in relay:
            if (message := json.loads(text))["event"] == "media":
                phone.play(pcm(MULAW._decode(b64decode(message["media"]["payload"]))), now() - times["zero"])

    async def call(url, listening):
        server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
        running = asyncio.create_task(server.serve([listening]))
        async with connect(f"{url}/twilio", proxy=None) as relay:
            times["zero"], playing = now(), asyncio.create_task(loudspeaker(relay))
            await relay.send('{"event": "connected"}')
            await relay.send('{"event": "start", "streamSid": "MZ0", "start": {"streamSid": "MZ0"}}')
            for arrival, part in phone.arrivals():
                await until(times["zero"] + arrival)
                raw.hear(now(), packet := phone.record(part))
                media = {
                    "timestamp": str(part.start // 8),
                    "payload": b64encode(MULAW.encode(samples(packet))).decode(),
                }
                await relay.send(json.dumps({"event": "media", "media": media}))
            await playing
        server.should_exit = True
        await running

    with socket.create_server(("127.0.0.1", 0)) as listening:
        agents_url = f"ws://127.0.0.1:{listening.getsockname()[1]}/ws"
        with serving(tmp_path, "--twilio", agents_url) as relay:
            asyncio.run(asyncio.wait_for(call(relay.url, listening), 60))
    assert lowered_db(raw, listener.ear, times["zero"] + 1, times["zero"] + 4.3) > 20
    assert abs(lowered_db(raw, listener.ear, times["zero"] + 4.5, times["zero"] + 6.5)) < 2
