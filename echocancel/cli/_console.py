"""What every command shares: printing in which users' text stays text, and errors as exit codes.

`main` runs each command inside `reporting_errors`, so a command only raises: `ValueError` for bad
input (exit 2), `OSError` or `RuntimeError` for a failure while running (exit 1).
"""

import logging
import signal
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn, TextIO

if TYPE_CHECKING:
    from rich.console import Console

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # the shell's code for Ctrl-C
PIPE_CLOSED = 141  # and for a program whose output nobody reads any more


def printable(text: str) -> str:
    """Spell out control characters and undecodable bytes, so that a name cannot steer the terminal."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def say(line: str = "") -> None:
    """Print one line of results on stdout."""
    _write(line, sys.stdout)


def note(line: str) -> None:
    """Print one line about the run on stderr."""
    _write(line, sys.stderr)


def warn(message: str) -> None:
    note(f"warning: {message}")


def fail(message: str, code: int) -> NoReturn:
    note(f"error: {message}")
    raise SystemExit(code)


def terminal() -> "Console":
    """A rich console on stderr, for bars and meters. It reads no markup in what it is given."""
    from rich.console import Console

    return Console(stderr=True, markup=False, emoji=False, highlight=False)


@contextmanager
def reporting_errors() -> Iterator[None]:
    """Turn the errors that users can meet into one line and an exit code."""
    try:
        yield
    except ValueError as error:
        fail(str(error), BAD_INPUT)
    except (OSError, RuntimeError) as error:
        fail(str(error), FAILED)
    except MemoryError:
        fail("out of memory; use fewer channels or a shorter tail", FAILED)
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None


@contextmanager
def ending_on_sigterm() -> Iterator[None]:
    """Let `kill` unwind the program as Ctrl-C does, so that it removes what it had half written."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def ending_on_closed_pipe() -> Iterator[None]:
    """End without a word when the next program has had enough, as other filters do."""
    try:
        yield
    except BrokenPipeError:
        raise SystemExit(PIPE_CLOSED) from None


@contextmanager
def showing_log() -> Iterator[None]:
    """Show the package's log from INFO up."""
    logger, handler = logging.getLogger("echocancel"), _NoteHandler()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        (warn if record.levelno >= logging.WARNING else note)(record.getMessage())


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
