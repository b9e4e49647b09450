"""Keeps one client from costing the others anything: how much it may send, and how long it may stall."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from websockets.asyncio.server import ServerConnection

# Each is a burst, and then a rate for each second. A call sends 100 frames and up to 0.4 MB a second, and a
# speech service runs ten or twenty times as fast as it speaks.
_FRAMES, _BYTES = (20_000, 2_000), (64 << 20, 4 << 20)
_READ_BYTES = 16 << 10  # at a time. The usual 256 kB of tiny frames take 0.2 s to parse.


class ClientError(ValueError):
    """The client has broken the protocol or a limit."""


class Allowance:
    """A token bucket."""

    __slots__ = ("_burst", "_left", "_rate", "_time")

    def __init__(self, burst: float, rate: float) -> None:
        self._burst, self._rate, self._left, self._time = burst, rate, burst, time.monotonic()

    def covers(self, amount: float) -> bool:
        now = time.monotonic()
        self._left = min(self._left + (now - self._time) * self._rate, self._burst) - amount
        self._time = now
        return self._left >= 0


class Client(ServerConnection):
    """A connection that is cut when it floods. Pings and fragments count too, which no handler sees."""

    has_flooded = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._frames, self._bytes = Allowance(*_FRAMES), Allowance(*_BYTES)
        transport.max_size = _READ_BYTES  # type: ignore[attr-defined]

    def process_event(self, event: Any) -> None:
        if not (self._frames.covers(1) and self._bytes.covers(len(getattr(event, "data", b"")))):
            self.has_flooded = True
            self.transport.abort()
        if not self.has_flooded:
            super().process_event(event)


class Watchdog:
    """Ends a call in which no message has been dealt with for a while."""

    def __init__(self, timeout: asyncio.Timeout, seconds: float) -> None:
        self._timeout, self._seconds, self._due = timeout, seconds, 0.0
        self._clock = asyncio.get_running_loop().time

    async def take_turn(self) -> None:
        """Note a message, and let the other calls have their turn, even if this one's are queued."""
        if (now := self._clock()) > self._due:  # A new timer for every packet would show in the speed.
            self._due = now + self._seconds / 10
            self._timeout.reschedule(self._due + self._seconds)
        await asyncio.sleep(0)


@asynccontextmanager
async def watching(seconds: float) -> AsyncIterator[Watchdog]:
    try:
        async with asyncio.timeout(seconds) as timeout:
            yield Watchdog(timeout, seconds)
    except TimeoutError:
        raise ClientError(
            f"idle for {seconds:g} s; keep sending audio, and reading what comes back"
        ) from None
