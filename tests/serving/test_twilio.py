"""The relay, between a mock of Twilio and a mock of an agent."""

import asyncio
import json
import socket
from base64 import b64decode, b64encode
from contextlib import asynccontextmanager

import pytest
from websockets import ConnectionClosed, InvalidStatus
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve

from echocancel.formats.raw import RawFormat
from tests.agents.speakerphone import pieces
from tests.serving.servers import FAR, MIC, RATE, paced, serving
from tests.signals import ratio_db

pytestmark = pytest.mark.slow  # Each starts a server, and talks to it in real time.

MULAW = RawFormat("mulaw", RATE, 1)
PACKETS = pieces(MULAW.encode(MIC), 160)
START = json.dumps({"event": "start", "start": {"callSid": "CA1", "mediaFormat": {"sampleRate": 8000}}})
MARK, DTMF, STOP = '{"event": "mark", "mark": {"name": "ü"}}', '{"event":  "dtmf"}', '{"event": "stop"}'


def media(audio, **fields):
    return json.dumps({"event": "media", "media": {"payload": b64encode(audio).decode(), **fields}})


def inbound(number, timestamp=None):
    timestamp = 20 * number if timestamp is None else timestamp
    return media(PACKETS[number], track="inbound", chunk=str(number + 1), timestamp=str(timestamp))


def audio_of(messages):
    return b"".join(b64decode(json.loads(m)["media"]["payload"]) for m in messages if '"media"' in m)


def without_audio(message):
    return (
        json.loads(message)["media"] | {"payload": len(audio_of([message]))}
        if '"media"' in message
        else message
    )


@pytest.fixture(scope="module")
def agents_socket():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener


@pytest.fixture(scope="module")
def relay(tmp_path_factory, agents_socket):
    url = f"ws://127.0.0.1:{agents_socket.getsockname()[1]}/agent"
    with serving(tmp_path_factory.mktemp("relay"), "--twilio", url) as server:
        server.agents_socket = agents_socket
        yield server


@asynccontextmanager
async def call_through(relay, signature="signed", path="/twilio"):
    """Yield the carrier's end and the agent's."""
    taken = asyncio.Queue()

    def check(connection, request):
        if (request.path, request.headers.get("X-Twilio-Signature")) != ("/agent", "signed"):
            return connection.respond(403, "no")

    async def take(connection):
        taken.put_nowait(connection)
        await connection.wait_closed()

    options = {"proxy": None, "max_queue": None, "additional_headers": {"X-Twilio-Signature": signature}}
    async with (
        asyncio.timeout(30),
        serve(take, sock=relay.agents_socket.dup(), process_request=check, max_queue=None),
        connect(relay.url + path, **options) as carrier,
    ):
        yield carrier, await taken.get()


async def rest_of(connection):
    messages = []
    try:
        while True:
            messages.append(await connection.recv())
    except ConnectionClosed:
        return messages


async def speak(carrier, agent):
    await carrier.send(START)
    assert await agent.recv() == START
    await agent.send(media(MULAW.encode(FAR)))
    assert await carrier.recv() == media(MULAW.encode(FAR))


def test_the_callers_audio_is_cleaned_and_every_message_keeps_its_place(relay):
    sent = []

    async def call():
        async with call_through(relay, path="/twilio?url=ws://elsewhere.invalid") as (carrier, agent):
            await agent.send(MARK)
            assert await carrier.recv() == MARK
            await speak(carrier, agent)
            await agent.send(media(MULAW.encode(FAR[::-1])))
            async for number, _ in paced(PACKETS):
                if not 100 <= number < 105:
                    sent.extend([inbound(number), *{20: [MARK], 22: [DTMF, "not JSON"]}.get(number, [])])
                    for message in sent[-{20: 2, 22: 3}.get(number, 1) :]:
                        await carrier.send(message)
            await carrier.close()
            return await rest_of(agent)

    heard = asyncio.run(call())
    assert list(map(without_audio, heard)) == list(map(without_audio, sent))
    assert ratio_db(MULAW._decode(audio_of(sent)), MULAW._decode(audio_of(heard))) > 20
    relay.wait_for(r"'CA1': the call has ended.*\"lost_seconds\": 0\.1,")


@pytest.mark.parametrize("ending", ["stop", "pause", "close", "cut"])
def test_audio_that_is_held_reaches_the_agent_however_the_carrier_ends(relay, ending):
    async def call():
        async with call_through(relay) as (carrier, agent):
            await speak(carrier, agent)
            async for number, _ in paced(PACKETS[:22]):  # into the first echo
                await carrier.send(inbound(number, timestamp=0))
            if ending == "stop":
                await carrier.send(STOP)
            elif ending == "close":
                await carrier.close(4000, "bye")
                heard = await rest_of(agent)
                assert (agent.close_code, agent.close_reason) == (4000, "bye")
                return heard
            elif ending == "cut":
                carrier.transport.close()
            return [await agent.recv() for _ in range(22)]

    assert len(audio_of(asyncio.run(call()))) == 22 * 160


def test_an_agent_that_hangs_up_has_its_last_words_delivered(relay):
    words = [*(media(packet) for packet in PACKETS), '{"event": "clear"}', MARK]

    async def call():
        async with call_through(relay) as (carrier, agent):
            await carrier.send(START)
            for number, message in enumerate(words):
                await agent.send(message)
                await carrier.send(inbound(number % 100))
            await agent.close()
            return await rest_of(carrier), carrier.close_code

    assert asyncio.run(call()) == (words, 1000)


def test_clear_drops_what_was_queued(relay):
    async def call():
        async with call_through(relay) as (carrier, agent):
            await carrier.send(START.replace("CA1", "CA2"))
            await agent.recv()
            for message in [media(bytes(8000 * 90)), '{"event": "clear"}'] * 7:  # over 600 s in all
                await agent.send(message)
                await carrier.recv()

    asyncio.run(call())
    relay.wait_for(r"'CA2': the call has ended.*\"warnings\": \[\]")


def test_a_call_that_the_agent_refuses_is_refused(relay):
    async def call():
        async with call_through(relay, signature="forged"):
            pass

    with pytest.raises(InvalidStatus, match="403"):
        asyncio.run(call())
    relay.wait_for_metric("calls_open 0.0")


def test_a_call_goes_on_as_it_came_when_the_canceller_fails(agents_socket, tmp_path):
    breaks = """
from echocancel.agents import Timeline
capture = Timeline.capture
Timeline.capture = lambda *a, timestamp: capture(*a, timestamp=timestamp) if timestamp < 3200 else 1 / 0
"""

    async def call(server):
        async with call_through(server) as (carrier, agent):
            await speak(carrier, agent)
            async for number, _ in paced(PACKETS[:30]):
                await carrier.send(inbound(number))
            return [await agent.recv() for _ in range(30)]

    with serving(
        tmp_path, "--twilio", f"ws://127.0.0.1:{agents_socket.getsockname()[1]}/agent", setup=breaks
    ) as server:
        server.agents_socket = agents_socket
        heard = asyncio.run(call(server))
    assert heard[20:] == [inbound(number) for number in range(20, 30)]
    assert "goes on with the microphone as it came: division by zero" in server.log
