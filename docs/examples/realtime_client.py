"""A realtime speech client that truncates an interrupted reply: python realtime_client.py URL [DEVICE]"""

import asyncio
import json
import sys
from base64 import b64decode, b64encode
from collections import Counter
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


async def truncate(service, items, dropped):
    """What was dropped is the end of the audio that came, so it is taken from the last item backwards."""
    for item, seconds in reversed(items.items()):
        if dropped > 0:
            heard = {
                "item_id": item,
                "content_index": 0,
                "audio_end_ms": int(1000 * max(seconds - dropped, 0)),
            }
            await service.send(json.dumps({"type": "conversation.item.truncate", **heard}))
        dropped -= seconds


async def play_replies(audio, service):
    items, response, interrupted = Counter(), None, None  # `items` has the seconds received of each
    async for message in service:
        event = json.loads(message)
        reply = event.get("response_id", event.get("item_id"))
        if event["type"] == "response.output_audio.delta" and reply != interrupted:
            response = reply
            audio.play(pcm := b64decode(event["delta"]))
            items[event["item_id"]] += len(pcm) / 2 / RATE
        elif event["type"] == "input_audio_buffer.speech_started":
            interrupted = response  # the rest of it may still be on its way
            await truncate(service, items, audio.stop_playback())
            items.clear()
        elif event["type"] == "error":
            print(f"The service reports an error: {event['error']!r}")


async def main(url, device=None):
    audio = await LiveCanceller.open(RATE, mic=device, speaker=device, gain_control=True)
    async with audio, connect(url) as service:  # give connect the service's key in additional_headers
        await asyncio.gather(send_microphone(audio, service), play_replies(audio, service))


asyncio.run(main(*sys.argv[1:]))
