"""The relay of `/twilio`, between a Twilio Media Stream and the agent that would otherwise have got it.

Each message goes on in its order. Only the payload of the caller's `media` changes, and it keeps its length.
"""

import asyncio
import json
from base64 import b64decode, b64encode
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from websockets import CloseCode, ConnectionClosed
from websockets.asyncio.client import ClientConnection, connect
from websockets.asyncio.connection import Connection
from websockets.frames import EXTERNAL_CLOSE_CODES

from echocancel.serving.call import Call
from echocancel.serving.limits import Client, ClientError, Watchdog
from echocancel.serving.options import MAX_MESSAGE_BYTES, MAX_NAME_LENGTH, Options

SIGNATURE = "X-Twilio-Signature"
ANSWER_SECONDS, CLOSE_SECONDS = 5, 2
_RATE, _FORMAT = 8_000, {"encoding": "audio/x-mulaw", "sampleRate": 8_000, "channels": 1}  # Twilio's only one
_PAUSE_SECONDS = 0.3  # with no message from the carrier, after which nothing is held for the next
_MOST_WAITING, _MOST_WAITING_BYTES = 500, MAX_MESSAGE_BYTES  # messages behind audio that is held


class _Waiting(NamedTuple):
    raw: str | bytes
    parsed: dict[str, Any]
    size: int  # of the caller's audio in it, or 0


async def dial(url: str, signatures: list[str]) -> ClientConnection:
    """Call the agent as the carrier has called us."""
    return await connect(
        url,
        additional_headers=[(SIGNATURE, signature) for signature in signatures],
        compression=None,
        proxy=None,
        open_timeout=ANSWER_SECONDS,
        close_timeout=CLOSE_SECONDS,
        max_size=MAX_MESSAGE_BYTES,
    )


class Relay:
    def __init__(self, options: Options, agent: ClientConnection) -> None:
        self.call: Call | None = None  # from the stream's start
        self._options, self._agent, self._has_failed = options, agent, False
        self._waiting, self._waiting_bytes, self._cleaned = deque[_Waiting](), 0, b""
        self._least_timestamp = 0

    async def run(self, client: Client, watchdog: Watchdog) -> None:
        outbound = asyncio.create_task(self._pass_outbound(client))
        try:
            await self._pass_inbound(client, watchdog)
            await _hang_up(self._agent, client)
            await outbound
        finally:
            outbound.cancel()

    async def explain(self, client: Client, fault: str) -> None:
        """The carrier's protocol has no message for a fault, but the agent is owed what it was sent."""
        await self._forward(everything=True)
        await self._agent.close(CloseCode.GOING_AWAY)

    def release(self) -> None:
        self._agent.transport.abort()
        self.call = None

    async def _pass_outbound(self, client: Client) -> None:
        with suppress(ConnectionClosed):
            async for raw in self._agent:
                message = _parsed(raw)
                with self._cancelling() as call:
                    if call and message.get("event") == "clear":
                        call.stop_playback()
                    elif call and (audio := _audio_of(message)):
                        call.play(audio)
                await _send(client, raw)
                await asyncio.sleep(0)
        await _hang_up(client, self._agent)

    async def _pass_inbound(self, client: Client, watchdog: Watchdog) -> None:
        while True:
            try:
                raw = await (
                    asyncio.wait_for(client.recv(), _PAUSE_SECONDS) if self._waiting else client.recv()
                )
            except TimeoutError:
                await self._forward(everything=True)
            except ConnectionClosed:
                return await self._forward(everything=True)
            else:
                await self._take(raw, message := _parsed(raw))
                is_full = len(self._waiting) > _MOST_WAITING or self._waiting_bytes > _MOST_WAITING_BYTES
                await self._forward(everything=is_full or message.get("event") == "stop")
                await watchdog.take_turn()

    async def _take(self, raw: str | bytes, message: dict[str, Any]) -> None:
        if message.get("event") == "start" and self.call is None:
            self._start(_part(message, "start"))
        is_callers = _part(message, "media").get("track", "inbound") == "inbound"
        audio = _audio_of(message) if is_callers and self.call and not self._has_failed else b""
        self._waiting.append(_Waiting(raw, message, len(audio)))
        self._waiting_bytes += len(raw)
        with self._cancelling() as call:
            if call and audio:
                self._cleaned += await call.clean(audio, self._timestamp_of(message["media"], len(audio)))

    def _start(self, start: dict[str, Any]) -> None:
        name = str(start.get("callSid") or start.get("streamSid") or "")[:MAX_NAME_LENGTH]
        self.call = Call(self._options, name, "mulaw", (_RATE, _RATE), {})
        with self._cancelling():
            form = _part(start, "mediaFormat")
            if any(str(form.get(key, usual)) != str(usual) for key, usual in _FORMAT.items()):
                raise ValueError(
                    f"the stream's format is {str(form)[:MAX_NAME_LENGTH]}, and not 8 kHz mu-law"
                )

    def _timestamp_of(self, media: dict[str, Any], frames: int) -> int | None:
        """One that does not advance is left out, or the timeline would drop the packet as a duplicate."""
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            if (timestamp := int(media["timestamp"]) * _RATE // 1000) >= self._least_timestamp:
                self._least_timestamp = timestamp + (frames + 1) // 2
                return timestamp
        return None

    async def _forward(self, everything: bool) -> None:
        """Send the messages whose audio is ready. If the canceller has failed, the rest go as they came."""
        with self._cancelling() as call:
            if call and everything:
                self._cleaned += call.flush()
        while self._waiting and (
            everything or self._has_failed or self._waiting[0].size <= len(self._cleaned)
        ):
            raw, message, size = self._waiting.popleft()
            self._waiting_bytes -= len(raw)
            audio, self._cleaned = self._cleaned[:size], self._cleaned[size:]
            if 0 < size == len(audio):
                message["media"]["payload"] = b64encode(audio).decode()
                raw = json.dumps(message, separators=(",", ":"))
            await _send(self._agent, raw)

    @contextmanager
    def _cancelling(self) -> Iterator[Call | None]:
        """Give the call while its canceller works. A failure ends that, and not the call."""
        try:
            yield None if self._has_failed else self.call
        except ClientError:
            raise
        except Exception as error:
            assert self.call is not None
            self._has_failed = True
            self.call.note_failure(error)


def _parsed(raw: str | bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(raw, str) and isinstance(message := json.loads(raw), dict):
            return message
    return {}


def _part(message: dict[str, Any], key: str) -> dict[str, Any]:
    return part if isinstance(part := message.get(key), dict) else {}


def _audio_of(message: dict[str, Any]) -> bytes:
    with suppress(KeyError, TypeError, ValueError):
        if message["event"] == "media":
            return b64decode(message["media"]["payload"])
    return b""


async def _send(connection: Connection, raw: str | bytes) -> None:
    """One that has hung up gets no more, but what it sent before that must still be passed on."""
    with suppress(ConnectionClosed):
        await connection.send(raw)


async def _hang_up(connection: Connection, like: Connection) -> None:
    code = like.close_code or CloseCode.ABNORMAL_CLOSURE
    if code == CloseCode.NO_STATUS_RCVD:
        code = CloseCode.NORMAL_CLOSURE
    can_be_sent = code in EXTERNAL_CLOSE_CODES or code >= 3000
    await connection.close(code if can_be_sent else CloseCode.GOING_AWAY, like.close_reason or "")
