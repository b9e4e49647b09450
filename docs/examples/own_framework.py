"""A websocket server that reads speech.wav to each caller, and records them: python own_framework.py"""

import asyncio

import soundfile
from websockets.asyncio.server import serve

from echocancel.agents import Timeline

speech, rate = soundfile.read("speech.wav", dtype="int16")  # mono, in place of a speech service


async def call(socket):
    timeline = Timeline()  # one for each call
    timeline.playback(speech.tobytes(), rate)  # as it is sent
    await socket.send(speech.tobytes())
    with soundfile.SoundFile(f"{socket.id}.wav", "w", 16000, channels=1) as recording:
        async for packet in socket:  # the caller's microphone, as 16-bit PCM at 16 kHz
            recording.buffer_write(timeline.capture(packet, 16000), "int16")  # as it arrives


async def main():
    async with serve(call, "localhost", 8765) as server:
        await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
