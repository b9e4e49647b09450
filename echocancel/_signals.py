"""The signals that ask a program to end. Only the package's own processes handle them, never a user's."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# Each of these ends a process at once by default. Python itself handles SIGINT, SIGPIPE and SIGXFSZ.
_NAMES = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGALRM", "SIGUSR1", "SIGUSR2", "SIGBREAK")
ENDING_SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))
_TIDYING_SECONDS = 2.0  # a terminal that closes sends SIGHUP twice, and the second must not cut that short


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Let those signals raise `SystemExit`, so that the program removes what it had half written.

    A signal that is already ignored, as SIGHUP is under nohup, or already handled, is left as it is.
    """
    raised_at = -math.inf

    def unwind(number: int, _: object) -> None:
        nonlocal raised_at
        if time.monotonic() > raised_at + _TIDYING_SECONDS:
            raised_at = time.monotonic()
            raise SystemExit(128 + number)  # the shell's code for that signal

    taken = [number for number in ENDING_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, unwind)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def ending_on_signals(end: Callable[[int], None]) -> Iterator[None]:
    """Turn Ctrl-C and those signals into a request to finish. If one comes again later, it acts as before."""
    asked_at = math.inf

    def ask(number: int, frame: FrameType | None) -> None:
        nonlocal asked_at
        asked_at = min(asked_at, time.monotonic())
        if time.monotonic() > asked_at + _TIDYING_SECONDS and callable(handler := before[number]):
            handler(number, frame)
        end(number)

    # nohup ignores SIGHUP on purpose.
    numbers = [signal.SIGINT, *(n for n in ENDING_SIGNALS if signal.getsignal(n) != signal.SIG_IGN)]
    before = {number: signal.signal(number, ask) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
