"""What the operator chooses for a server, checked before it listens, and the limits that every client has."""

import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8765
DEFAULT_CALLS_PER_WORKER, DEFAULT_IDLE_SECONDS = 100, 60
MAX_WORKERS, MAX_CALLS, MAX_IDLE_SECONDS = 256, 100_000, 86_400
MAX_MESSAGE_BYTES = 4 << 20  # 87 s of speech at 24 kHz
MAX_QUEUED_BYTES = 32 << 20  # of far end, as 16-bit PCM: all of a timeline's 600 s at 24 kHz
MAX_NAME_LENGTH = 200
_MAX_TOKEN_BYTES = 1024


@dataclass(frozen=True)
class Options:
    host: str = DEFAULT_HOST
    port: int = DEFAULT_PORT
    workers: int = 1
    max_calls: int = DEFAULT_CALLS_PER_WORKER  # of all the workers together
    idle_seconds: float = DEFAULT_IDLE_SECONDS
    token: str | None = field(default=None, repr=False)
    origins: tuple[str, ...] = ()  # of the web pages that may connect
    twilio: str | None = None  # the agent's address
    record: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # the engine's

    def __post_init__(self) -> None:
        for flag, value, low, high in (
            ("port", self.port, 0, 65_535),
            ("workers", self.workers, 1, MAX_WORKERS),
            ("max-calls", self.max_calls, 1, MAX_CALLS),
            ("idle-seconds", self.idle_seconds, 1, MAX_IDLE_SECONDS),
        ):
            if not low <= value <= high:
                raise ValueError(f"--{flag} is {value}; give a number from {low} to {high}")
        if self.token is None and not is_loopback(self.host):
            raise ValueError(
                f'other machines can reach the host "{self.host}", so it needs a token; put a long random '
                "one in a file, and give that as --token-file"
            )
        for origin in self.origins:
            if not re.fullmatch(r"[a-z][a-z0-9+.-]*://[^/*\s]+", origin):
                raise ValueError(
                    f'--allow-origin is "{origin}"; give one with no path, like https://example.org'
                )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def read_token(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_TOKEN_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read the token file {path}: {error.strerror}") from None
    token = data.decode("utf-8-sig", "replace").strip()
    if len(data) > _MAX_TOKEN_BYTES or not re.fullmatch(r"[!-~]+", token):
        raise ValueError(
            f"cannot use the token file {path}: it must hold one word of up to {_MAX_TOKEN_BYTES} ASCII "
            "characters, saved as UTF-8 and not UTF-16"
        )
    return token
