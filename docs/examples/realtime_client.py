"""A realtime speech client that truncates an interrupted reply: python realtime_client.py URL [DEVICE]"""

import asyncio
import json
import sys
from base64 import b64decode, b64encode
from contextlib import suppress

from websockets import ConnectionClosed
from websockets.asyncio.client import connect

from echocancel import LiveCanceller

RATE = 24000  # of the service's 16-bit PCM, both ways


async def send_microphone(audio, service):
    with suppress(ConnectionClosed):
        async for block in audio.blocks(dtype="int16"):
            event = {"type": "input_audio_buffer.append", "audio": b64encode(block.tobytes()).decode()}
            await service.send(json.dumps(event))


async def play_replies(audio, service):
    item, received, interrupted = None, 0.0, None
    async for message in service:
        event = json.loads(message)
        if event["type"] == "response.output_audio.delta" and event["item_id"] != interrupted:
            if event["item_id"] != item:
                item, received = event["item_id"], 0.0
            audio.play(pcm := b64decode(event["delta"]))
            received += len(pcm) / 2 / RATE
        elif event["type"] == "input_audio_buffer.speech_started" and item != interrupted:
            interrupted = item  # the rest of it may still be on its way
            if dropped := audio.stop_playback():
                heard = {
                    "item_id": item,
                    "content_index": 0,
                    "audio_end_ms": max(int(1000 * (received - dropped)), 0),
                }
                await service.send(json.dumps({"type": "conversation.item.truncate", **heard}))


async def main(url, device=None):
    audio = await LiveCanceller.open(
        RATE, mic=device, speaker=device, gain_control=True, keep_background=True
    )
    async with audio, connect(url) as service:  # give connect the service's key in additional_headers
        await asyncio.gather(send_microphone(audio, service), play_replies(audio, service))


asyncio.run(main(*sys.argv[1:]))
