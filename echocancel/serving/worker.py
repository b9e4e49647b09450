"""One event loop's share of the server: it answers requests, admits calls, and sees each to its end."""

import asyncio
import gc
import logging
import socket
from collections.abc import MutableSequence
from contextlib import suppress
from http import HTTPStatus
from urllib.parse import parse_qsl, urlsplit

from websockets import CloseCode, ConnectionClosed, InvalidStatus, Request, Response, WebSocketException
from websockets.asyncio.server import ServerConnection, serve

from echocancel.calls.log import CallLog
from echocancel.serving import twilio
from echocancel.serving.access import Refusal, check_origin, check_token
from echocancel.serving.direct import Direct
from echocancel.serving.limits import Client, ClientError, watching
from echocancel.serving.metrics import Metrics
from echocancel.serving.options import MAX_MESSAGE_BYTES, Options

_UNREAD_MESSAGES = 8  # of one client, after which it has to wait
_REASON_BYTES = 123  # of a WebSocket's closing frame
_FLOODED = "it sent more messages or bytes than the limit"


class Worker:
    """`open_calls` has a count for each worker, and this one keeps the one at `number`."""

    def __init__(self, options: Options, open_calls: MutableSequence[int], number: int) -> None:
        self._options, self._open_calls, self._number = options, open_calls, number
        self._metrics, self._log = Metrics(), CallLog("serve", None)
        self._admitted: dict[ServerConnection, Direct | twilio.Relay] = {}

    async def run(self, listener: socket.socket, ending: asyncio.Event) -> None:
        """Take calls until `ending` is set, and then let the open ones finish."""
        quiet = logging.Logger("echocancel.websockets")  # It logs a traceback for every port scan.
        quiet.addHandler(logging.NullHandler())
        quiet.setLevel(logging.CRITICAL)
        gc.freeze()  # A full collection would otherwise stall every call.
        server = await serve(
            self._hold_call,
            sock=listener,
            process_request=self._answer_pages,
            process_response=self._admit,
            create_connection=Client,
            compression=None,
            server_header=None,
            open_timeout=2 * twilio.ANSWER_SECONDS,
            close_timeout=twilio.CLOSE_SECONDS,
            max_size=MAX_MESSAGE_BYTES,
            max_queue=_UNREAD_MESSAGES,
            logger=quiet,
        )
        await ending.wait()
        server.close(close_connections=False)
        await server.wait_closed()

    def _answer_pages(self, client: ServerConnection, request: Request) -> Response | None:
        """Return None to let the WebSocket's handshake go on."""
        try:
            path, query = _address_of(request)
            if path == "/healthz":
                return client.respond(HTTPStatus.OK, "ok\n")
            check_origin(self._options, request.headers)
            if path == "/twilio" and self._options.twilio is not None:
                return None  # The agent checks the signature.
            if path not in ("/call", "/metrics"):
                raise Refusal(HTTPStatus.NOT_FOUND, "use /call, /healthz, /metrics, or /twilio with --twilio")
            check_token(self._options, request.headers, query)
        except (Refusal, ValueError) as error:
            return self._refuse(client, error)
        return client.respond(HTTPStatus.OK, self._metrics.text()) if path == "/metrics" else None

    async def _admit(self, client: ServerConnection, request: Request, response: Response) -> Response | None:
        if response.status_code != HTTPStatus.SWITCHING_PROTOCOLS:
            return None
        # The task that runs this goes on to hold the call, so its end covers a handshake that fails too.
        task = asyncio.current_task()
        assert task is not None
        task.add_done_callback(lambda _: self._release(client))
        self._count(+1)
        path, query = _address_of(request)
        try:
            if sum(self._open_calls) > self._options.max_calls:
                limit = f"the server has its limit of {self._options.max_calls} calls; try again later"
                raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, limit)
            self._admitted[client] = (
                Direct(self._options, query) if path == "/call" else await self._relay(request)
            )
        except (Refusal, ValueError) as error:
            return self._refuse(client, error)
        return None

    async def _relay(self, request: Request) -> twilio.Relay:
        try:
            agent = await twilio.dial(str(self._options.twilio), request.headers.get_all(twilio.SIGNATURE))
        except (OSError, WebSocketException) as error:
            self._log.write(logging.WARNING, f"the agent did not take a call: {error}")
            is_denied = isinstance(error, InvalidStatus) and error.response.status_code in (401, 403)
            status = HTTPStatus.FORBIDDEN if is_denied else HTTPStatus.BAD_GATEWAY
            raise Refusal(status, "the agent did not take the call") from None
        return twilio.Relay(self._options, agent)

    def _refuse(self, client: ServerConnection, error: Exception) -> Response:
        status = error.status if isinstance(error, Refusal) else HTTPStatus.BAD_REQUEST
        self._metrics.refused.labels(status.value).inc()
        return client.respond(status, f"{error}\n")

    def _count(self, change: int) -> None:
        self._open_calls[self._number] += change
        self._metrics.open_calls.inc(change)

    def _release(self, client: ServerConnection) -> None:
        self._count(-1)
        if admitted := self._admitted.pop(client, None):
            admitted.release()

    async def _hold_call(self, client: ServerConnection) -> None:
        assert isinstance(client, Client)
        admitted, fault, code = self._admitted[client], None, CloseCode.POLICY_VIOLATION
        try:
            async with watching(self._options.idle_seconds) as watchdog:
                await admitted.run(client, watchdog)
        except ConnectionClosed:
            pass
        except ClientError as error:
            fault = str(error)
        except Exception as error:
            self._log.write(logging.ERROR, f"a call has failed: {error!r}", error=error)
            fault, code = "the server has failed; its log has the cause", CloseCode.INTERNAL_ERROR
        finally:
            if fault := _FLOODED if client.has_flooded else fault:
                self._metrics.dropped.inc()
                await _drop(client, admitted, fault, code)
            if admitted.call is not None:
                await admitted.call.end(self._metrics, fault)


def _address_of(request: Request) -> tuple[str, dict[str, str]]:
    parts = urlsplit(request.path)
    return parts.path.rstrip("/"), dict(parse_qsl(parts.query, keep_blank_values=True))


async def _drop(client: Client, admitted: Direct | twilio.Relay, fault: str, code: int) -> None:
    """Say why, unless it does not read."""
    with suppress(ConnectionClosed, TimeoutError):
        async with asyncio.timeout(twilio.CLOSE_SECONDS):
            await admitted.explain(client, fault)
            await client.close(code, fault.encode()[:_REASON_BYTES].decode(errors="ignore"))
    client.transport.abort()
