"""The protocol of `/call`, in which a program sends both ends and gets the cleaned microphone back."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import PurePath
from typing import Any

from echocancel._limits import MAX_RATE, MIN_RATE, OPTIONS
from echocancel.serving.call import Call
from echocancel.serving.limits import Client, ClientError, Watchdog
from echocancel.serving.options import MAX_NAME_LENGTH, Options

_PARAMETERS = ("rate", "far_rate", "encoding", "name", "token", *OPTIONS)
_MAX_TEXT_LENGTH = 1000
_EXPECTED = 'send binary "f" or "m" and then audio, or {"type": ...} with "clear", "flush" or "summary"'


class Direct:
    """Raises `ValueError` for a query that is wrong."""

    def __init__(self, options: Options, query: dict[str, str]) -> None:
        if unknown := query.keys() - _PARAMETERS:
            raise ValueError(f"there is no parameter {min(unknown)!r}; use {', '.join(_PARAMETERS)}")
        if len(name := query.get("name", "")) > MAX_NAME_LENGTH:
            raise ValueError(f"name is longer than the limit of {MAX_NAME_LENGTH} characters")
        rate = _rate("rate", query.get("rate", ""))
        rates = rate, _rate("far_rate", query.get("far_rate", str(rate)))
        settings = {setting: _value(query[setting]) for setting in OPTIONS if setting in query}
        self.call: Call | None = Call(options, name, query.get("encoding", "s16le"), rates, settings)

    async def run(self, client: Client, watchdog: Watchdog) -> None:
        assert self.call is not None
        call, warned = self.call, 0
        async for message in client:
            try:
                answer = await _answer(call, message)
            except ValueError as error:
                raise ClientError(str(error)) from None
            if answer:
                await client.send(answer)
            while warned < len(call.warnings):
                await client.send(
                    json.dumps({"type": "warning", **asdict([*call.warnings.values()][warned])})
                )
                warned += 1
            await watchdog.take_turn()

    async def explain(self, client: Client, fault: str) -> None:
        await client.send(json.dumps({"type": "error", "message": fault}))

    def release(self) -> None:
        self.call = None


async def _answer(call: Call, message: bytes | str) -> bytes | str | None:
    match message[:1] if isinstance(message, bytes) else _type_of(message):
        case b"m" if isinstance(message, bytes):
            return await call.clean(message[1:])
        case b"f" if isinstance(message, bytes):
            call.play(message[1:])
        case "clear":
            call.stop_playback()
        case "flush":
            return call.flush()
        case "summary":
            summary = call.summary()
            folder = summary["recording"] and PurePath(summary["recording"]).name  # The rest is the server's.
            return json.dumps({"type": "summary", **summary, "recording": folder})
        case _:
            raise ValueError(f"a message that begins {message[:20]!r} is not known; {_EXPECTED}")
    return None


def _type_of(text: str) -> Any:
    parsed = _value(text)
    return parsed.get("type") if isinstance(parsed, dict) else None


def _value(text: str) -> Any:
    """The value of JSON, or else the text itself."""
    with suppress(ValueError, RecursionError):
        return json.loads(text) if len(text) <= _MAX_TEXT_LENGTH else text
    return text


def _rate(name: str, text: str) -> int:
    if type(rate := _value(text)) is not int or not MIN_RATE <= rate <= MAX_RATE:
        raise ValueError(f"{name} is {text!r}; give a number of Hz from {MIN_RATE} to {MAX_RATE}")
    return rate
