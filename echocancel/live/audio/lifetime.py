"""The audio process: its start, its end, and its tie to the host. The host has a new interpreter call `main`.

From the host, on stdin: `open` with a `LiveConfig`, then any of `play`, `pause` and `stop`, then `close`.
To the host, on stdout: any `log`, then `ready`, `audio` for each block and `stopped` for each `stop`,
`tail`, and always `end`.
"""

import atexit
import io
import logging
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress

from echocancel.live.config import LiveConfig
from echocancel.live.messages import ERRORS, Message, Sender, receive

_SWITCH_SECONDS = 0.0005  # how long a callback may wait for the GIL; Python's 5 ms is half a period
_GRACE_SECONDS = 4.0  # to tidy up once the host has gone
_NICENESS = -10  # ahead of ordinary programs, and just behind PulseAudio and PipeWire
_LEAVE_SECONDS = 1.0  # for PortAudio's exit handler
_PARENT_POLL_SECONDS = 0.5


def main() -> None:
    atexit.register(os._exit, 0)  # runs last, and skips a teardown that callbacks could still run into
    with suppress(AttributeError, OSError):  # Windows has no `nice`, and elsewhere it takes a permission
        os.nice(_NICENESS)
    host, messages = _take_over_pipes()
    sys.setswitchinterval(_SWITCH_SECONDS)
    logger = logging.getLogger("echocancel")
    logger.setLevel(logging.INFO)
    logger.addHandler(_Forwarder(host))
    ending = threading.Event()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the host to handle
    signal.signal(signal.SIGTERM, lambda *_: ending.set())
    try:
        _serve(host, messages, ending)
    except Exception as error:
        name = next((name for name, kind in ERRORS.items() if isinstance(error, kind)), None)
        text = str(error) if name else f"the audio process failed: {error!r}"
        host.send("end", error=name or "RuntimeError", text=text)
    else:
        host.send("end")
    host.flush()
    # PortAudio's exit handler takes leave of JACK, which would stall otherwise. It hangs if JACK has died.
    threading.Thread(target=_exit_after, args=[_LEAVE_SECONDS], daemon=True).start()


def _exit_after(seconds: float) -> None:
    time.sleep(seconds)
    os._exit(0)


def _serve(host: Sender, messages: Iterator[Message], ending: threading.Event) -> None:
    config = LiveConfig(**next(messages).fields)
    commands: deque[Message] = deque()
    orphaned = threading.Event()

    def listen() -> None:
        for message in messages:
            if message.kind == "close":
                ending.set()
            else:
                commands.append(message)
        orphaned.set()

    def watch(parent: int | None) -> None:
        # A child that the host forked keeps the pipe open after the host's death, so the parent counts too.
        while not orphaned.wait(_PARENT_POLL_SECONDS) and _parent() == parent:
            pass
        ending.set()
        _exit_after(_GRACE_SECONDS)

    threading.Thread(target=listen, daemon=True).start()
    threading.Thread(target=watch, args=[_parent()], daemon=True).start()

    from echocancel.live.audio.cleaning import CleaningLoop  # slow, so the host is watched meanwhile

    with ExitStack() as cleanup:
        CleaningLoop(config, host, cleanup).run(commands, ending)


def _parent() -> int | None:
    """Windows has no fork, and goes on naming a parent that has died, so there the pipe alone tells."""
    return None if sys.platform == "win32" else os.getppid()


def _take_over_pipes() -> tuple[Sender, Iterator[Message]]:
    """Keep the pipes for messages alone. ALSA and JACK print freely, even when all is well."""
    incoming, outgoing = io.FileIO(os.dup(0), "r"), io.FileIO(os.dup(1), "w")
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1, 2):
        os.dup2(nowhere, descriptor)
    return Sender(outgoing), receive(incoming)


class _Forwarder(logging.Handler):
    def __init__(self, host: Sender) -> None:
        super().__init__()
        self._host = host

    def emit(self, record: logging.LogRecord) -> None:
        extra = {name: getattr(record, name, None) for name in ("call", "code")}
        self._host.send("log", level=record.levelno, text=record.getMessage(), extra=extra)
