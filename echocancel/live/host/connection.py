"""The host's side of a session: it starts the audio process, sends it audio, and keeps what comes back.

Audio stays in `bytes` here. NumPy gives up the GIL for all but the smallest operations, and in a busy host
each of those could cost 50 ms.
"""

import io
import logging
import math
import os
import subprocess
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from echocancel.live.blocks import Block
from echocancel.live.config import MAX_PLAY_SECONDS, MAX_UNREAD_SECONDS, LiveConfig
from echocancel.live.messages import ERRORS, Message, Sender, receive
from echocancel.live.stats import LiveStats

_START_SECONDS = 120  # a small board is slow to import NumPy, and a Bluetooth device to open
_END_SECONDS = 10  # to save the state and close the devices
_ANSWER_SECONDS = 0.25  # to a `stop`. It comes within a period, unless the devices have stalled.
_SAMPLE_BYTES = 4


@dataclass(frozen=True)
class Opened:
    """What the audio process made of the configuration."""

    mic: str
    far: str
    out: str | None
    plays: bool
    sample_rate: int
    far_channels: int
    mic_channels: int
    out_channels: int
    latency_samples: int
    suppression: str


class Connection:
    """Any thread may call any method. The constructor returns once audio flows."""

    def __init__(self, config: LiveConfig) -> None:
        if config.state is not None:
            check_writable(Path(config.state))
        self.ended = False
        self.tail = b""
        """The output that the engine's latency still held at the end."""
        self.listeners: set[Callable[[], None]] = set()
        """Called from the receiving thread after each message."""
        self._config = config
        self._changed = threading.Condition()
        self._opened: Opened | None = None
        self._error: Exception | None = None
        self._stats = LiveStats()
        self._unread = bytearray()
        self._lost_frames = self._overruns = 0
        self._overrunning = False
        self._commands_sent = self._last_stop = 0
        self._in_transit: deque[tuple[int, float]] = deque()  # number and seconds of each `play`
        self._transit_seconds = self._queued_there = 0.0
        self._dropped: dict[int, float | None] = {}  # the answer to each `stop` that is waiting for one
        self._process = _spawn()
        self._sender = Sender(cast(io.RawIOBase, self._process.stdin))
        _connections.add(self)
        self._receiver = threading.Thread(target=self._receive, name="echocancel-receive", daemon=True)
        self._receiver.start()
        try:
            self._sender.send("open", **asdict(config))
            self.wait_for(lambda: self._opened is not None, _START_SECONDS)
            if self._opened is None:
                self.raise_error()
                raise RuntimeError("the sound devices did not start; restart the sound server")
        except BaseException:
            self._sender.close()  # as if the host had died: it tidies up and ends
            self._receiver.join(_END_SECONDS)
            raise
        self.opened: Opened = self._opened

    @property
    def stats(self) -> LiveStats:
        with self._changed:
            dropouts = self._stats.dropouts + self._overruns
            return replace(self._stats, dropouts=dropouts, lost_frames=self._lost_frames)

    @property
    def queued_seconds(self) -> float:
        with self._changed:
            return 0.0 if self.ended else self._queued_there + self._transit_seconds

    @property
    def unread_frames(self) -> int:
        return len(self._unread) // self._frame_bytes

    def play(self, samples: np.ndarray, rate: int) -> None:
        """Queue int16 or float samples, (frames, channels)."""
        seconds = len(samples) / rate
        with self._changed:
            if self.queued_seconds + seconds > MAX_PLAY_SECONDS:
                raise ValueError(
                    f"at most {MAX_PLAY_SECONDS} s can be queued; play it in parts as queued_seconds falls"
                )
            self._commands_sent += 1
            self._in_transit.append((self._commands_sent, seconds))
            self._transit_seconds += seconds
            layout = {"dtype": samples.dtype.name, "channels": samples.shape[1], "rate": rate}
            self._sender.send("play", samples.tobytes(), **layout)

    def set_paused(self, paused: bool) -> None:
        with self._changed:
            self._commands_sent += 1
            self._sender.send("pause", paused=paused)
        self._sender.flush()

    def stop_playback(self) -> float:
        """Return the seconds dropped. The audio process is asked, as the figure here lags in a busy host."""
        with self._changed:
            estimate = self.queued_seconds
            self._commands_sent += 1
            command = self._last_stop = self._commands_sent
            self._dropped[command] = None
            self._in_transit.clear()
            self._transit_seconds = self._queued_there = 0.0
            self._sender.send("stop")
        self._sender.flush()
        with self._changed:
            self.wait_for(lambda: not estimate or self._dropped[command] is not None, _ANSWER_SECONDS)
            answer = self._dropped.pop(command)
        return estimate if answer is None else answer

    def wait_for(self, condition: Callable[[], bool], timeout: float | None) -> bool:
        """Wait until `condition` holds or the session has ended. Returns False on a timeout."""
        with self._changed:
            return self._changed.wait_for(lambda: self.ended or condition(), timeout)

    def take(self, frames: int, timeout: float | None = 0) -> Block:
        """That many frames, or what there is after `timeout` if the session has ended. Otherwise none."""
        with self._changed:
            arrived = self.wait_for(lambda: self.unread_frames >= frames, timeout)
            size = frames * self._frame_bytes if arrived else 0
            taken = self._unread[:size]
            del self._unread[:size]
            self._overrunning &= not taken
        return np.frombuffer(taken, np.float32).reshape(-1, self._frame_bytes // _SAMPLE_BYTES)

    def raise_error(self) -> None:
        """Raise what ended the session, if anything went wrong."""
        if self._error is not None:
            raise self._error

    def ask_to_end(self) -> None:
        self._sender.send("close")

    def close(self) -> None:
        """End the session and its process. What has not been read stays readable."""
        self.ask_to_end()
        self._receiver.join(_END_SECONDS)
        if self._receiver.is_alive():
            self._process.kill()
            self._receiver.join()

    def abandon(self) -> None:
        """End a forked child's copy, which has no threads, and leave the session to the parent."""
        self._changed = threading.Condition()
        self._sender.abandon()
        cast(io.RawIOBase, self._process.stdout).close()
        if not self.ended:
            self._error = RuntimeError(
                "a live session belongs to the process that opened it, and this is a forked child; "
                "open a LiveCanceller after the fork"
            )
        self.ended = True

    @property
    def _frame_bytes(self) -> int:
        opened = cast(Opened, self._opened)
        inputs = opened.far_channels + opened.mic_channels if self._config.send_inputs else 0
        return _SAMPLE_BYTES * (opened.out_channels + inputs)

    def _receive(self) -> None:
        said_goodbye = False
        for message in receive(cast(io.RawIOBase, self._process.stdout)):
            said_goodbye = message.kind == "end"
            self._handle(message)
            self._notify()
        status = self._process.wait()
        self._sender.close()
        if not said_goodbye:
            self._error = RuntimeError(f"the audio process died with status {status}; start again")
        self.ended = True
        self._notify()

    def _notify(self) -> None:
        with self._changed:
            self._changed.notify_all()
        for listener in tuple(self.listeners):
            with suppress(RuntimeError):  # its event loop has closed
                listener()

    def _handle(self, message: Message) -> None:
        kind, fields, samples = message
        if kind == "audio":
            with self._changed:
                self._keep(samples, fields["skipped_frames"])
                self._track_queue(fields["commands_taken"], fields["queued_seconds"])
                self._stats = LiveStats(**fields["stats"] | {"warnings": tuple(fields["stats"]["warnings"])})
        elif kind == "stopped":
            with self._changed:
                if fields["command"] in self._dropped:
                    self._dropped[fields["command"]] = fields["seconds"]
        elif kind == "ready":
            self._opened = Opened(**fields)
        elif kind == "tail":
            self.tail = samples
        elif kind == "log":
            logging.getLogger("echocancel").log(fields["level"], "%s", fields["text"], extra=fields["extra"])
        elif "error" in fields:
            self._error = ERRORS[fields["error"]](fields["text"])

    def _keep(self, samples: bytes, skipped_frames: int) -> None:
        self._unread += samples
        limit = math.ceil(MAX_UNREAD_SECONDS * cast(Opened, self._opened).sample_rate)
        excess = max(self.unread_frames - limit, 0)
        if excess or skipped_frames:
            del self._unread[: excess * self._frame_bytes]
            self._lost_frames += excess + skipped_frames
            self._overruns += not self._overrunning
            self._overrunning = True

    def _track_queue(self, commands_taken: int, queued_seconds: float) -> None:
        while self._in_transit and self._in_transit[0][0] <= commands_taken:
            self._transit_seconds -= self._in_transit.popleft()[1]
        if not self._in_transit:
            self._transit_seconds = 0.0
        self._queued_there = queued_seconds if commands_taken >= self._last_stop else 0.0


_connections = weakref.WeakSet[Connection]()


def _abandon_all() -> None:
    for connection in _connections:
        connection.abandon()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_all)


def check_writable(path: Path) -> None:
    """Refuse now a file that could not be written later."""
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder; give a file name")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist; create it")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: permission denied; choose another path")


def _spawn() -> subprocess.Popen[bytes]:
    """A fresh interpreter. `multiprocessing` would run the host's script again, or fork its threads."""
    # PyInstaller, cx_Freeze and py2exe set `frozen`. Nuitka gives each module a `__compiled__`.
    compiled = getattr(globals().get("__compiled__"), "standalone", False)
    if getattr(sys, "frozen", False) or compiled or not sys.executable:
        raise RuntimeError(
            "live audio runs in a second Python interpreter, and a frozen or embedding application has none"
            " to start; ship a whole Python with it, or call EchoCanceller from your own audio callback"
        )
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    searched = [entry for entry in sys.path if entry and isinstance(entry, str)]  # as `import` ignores a Path
    environment["PYTHONPATH"] = os.pathsep.join([*searched, str(Path(__file__).parents[3])])
    # Outside the terminal's process group, Ctrl-C and Ctrl-Z reach only the host.
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    command = [sys.executable, "-P", "-c", "from echocancel.live.audio.lifetime import main; main()"]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe, env=environment, **apart)
