"""Who may use the server."""

import hmac
from http import HTTPStatus
from urllib.parse import urlsplit

from websockets import Headers

from echocancel.serving.options import Options, is_loopback

_FROM_A_PROXY = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


class Refusal(Exception):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


def check_origin(options: Options, headers: Headers) -> None:
    """Any web page could otherwise reach a server on its reader's own machine."""
    if any(origin not in options.origins for origin in headers.get_all("Origin")):
        raise Refusal(HTTPStatus.FORBIDDEN, "this Origin is not allowed; name it with --allow-origin")


def check_token(options: Options, headers: Headers, query: dict[str, str]) -> None:
    if options.token is None:
        # A tunnel that brings the carrier to /twilio would bring everyone else here.
        hosts = [urlsplit(f"//{host}").hostname or "" for host in headers.get_all("Host")]
        if not all(map(is_loopback, hosts)) or any(name in headers for name in _FROM_A_PROXY):
            message = "this request came through a proxy or by another name, so the server needs --token-file"
            raise Refusal(HTTPStatus.FORBIDDEN, message)
        return
    credentials = (value.partition(" ") for value in headers.get_all("Authorization"))
    given = next(
        (token for scheme, _, token in credentials if scheme.lower() == "bearer"), query.get("token", "")
    )
    if not hmac.compare_digest(given.strip().encode(errors="replace"), options.token.encode()):
        raise Refusal(
            HTTPStatus.UNAUTHORIZED, "the token is missing or wrong; send Authorization: Bearer TOKEN"
        )
