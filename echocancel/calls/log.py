"""The lines that one call writes to the `echocancel` logger."""

import logging

from echocancel._text import printable

_logger = logging.getLogger("echocancel")


class CallLog:
    """Each line starts with what wrote it and the call's name. Its record has `call` and `code` as well."""

    def __init__(self, source: str, name: object) -> None:
        self.name = None if name is None else str(name)
        # A name may come from a caller. `repr` keeps it on one line, and out of the terminal's control.
        self._prefix = source if self.name is None else f"{source} {self.name!r}"

    def write(
        self, level: int, text: str, *, code: str | None = None, error: Exception | None = None
    ) -> None:
        line = text if code is None else f"{text} [{code}]"
        _logger.log(
            level,
            "%s: %s",
            self._prefix,
            printable(line),
            exc_info=error,
            extra={"call": self.name, "code": code},
        )
