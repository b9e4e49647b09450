"""What every command shares: printing in which users' text stays text, and errors as exit codes.

`main` runs each command inside `reporting_errors`, so a command only raises: `ValueError` for bad
input (exit 2), `OSError` or `RuntimeError` for a failure while running (exit 1).
Python's development mode shows their tracebacks.
"""

import logging
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn, TextIO

from echocancel._text import printable

if TYPE_CHECKING:
    from rich.console import Console

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # the shell's code for Ctrl-C
PIPE_CLOSED = 141  # and for a program whose output nobody reads any more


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
    """Turn every error into one line and an exit code. One that ends another thread gets its line too."""
    thread_hook = threading.excepthook
    if not sys.flags.dev_mode:
        threading.excepthook = lambda ended: note(f"error: {_unexpected(ended.exc_value or Exception())}")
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
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        fail(_unexpected(error), FAILED)
    finally:
        threading.excepthook = thread_hook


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


def _unexpected(error: BaseException) -> str:
    """Name the package that raised it, since a new version of a library is the likeliest cause."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = (name.partition(".")[0] for name in reversed(modules))
    package = next((name for name in packages if name and name not in sys.stdlib_module_names), "echocancel")
    where = f"{package} {getattr(sys.modules.get(package), '__version__', '')}".strip()
    return (
        f"unexpected {type(error).__name__} in {where} ({error}); try another version of it, or set"
        " PYTHONDEVMODE=1 to get a traceback for a bug report"
    )


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
