"""Messages between the host and the audio process, over a pair of pipes.

Sending never waits for the other side. Both directions move everything that is pending in one system
call, because each call gives up the GIL, and a busy host may not return it for 50 ms.
"""

import io
import json
import struct
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from echocancel.live.devices import DeviceError

ERRORS: dict[str, type[Exception]] = {  # those that the host raises as the audio process did
    error.__name__: error for error in (DeviceError, ValueError, OSError, RuntimeError)
}
_HEADER = struct.Struct("<IQ")  # lengths of the JSON and of the samples that follow it
_READ_BYTES = 1 << 20


class Message(NamedTuple):
    kind: str
    fields: dict[str, Any]
    samples: bytes


class Sender:
    """Writes to an unbuffered pipe from a thread of its own. Once the reader has gone, messages vanish."""

    def __init__(self, pipe: io.RawIOBase) -> None:
        self._pipe = pipe
        self._pending: deque[bytes] = deque()
        self._due = threading.Event()
        self._writing = threading.Lock()
        threading.Thread(target=self._run, name="echocancel-send", daemon=True).start()

    @property
    def backlog(self) -> int:
        """How many messages are waiting to be written."""
        return len(self._pending)

    def send(self, kind: str, samples: bytes = b"", **fields: Any) -> None:
        text = json.dumps([kind, fields]).encode()
        self._pending.append(_HEADER.pack(len(text), len(samples)) + text + samples)
        self._due.set()

    def flush(self) -> None:
        """Write what is pending, from the calling thread."""
        with self._writing, suppress(OSError, ValueError):  # broken or closed
            batch = memoryview(b"".join([self._pending.popleft() for _ in range(len(self._pending))]))
            while batch:
                batch = batch[self._pipe.write(batch) :]

    def close(self) -> None:
        with self._writing:
            self._pipe.close()
        self._due.set()

    def abandon(self) -> None:
        """Close a forked child's copy of the pipe. The thread is not there, and may have held the locks."""
        self._due, self._writing = threading.Event(), threading.Lock()
        self._pipe.close()

    def _run(self) -> None:
        while not self._pipe.closed:
            self._due.wait()
            self._due.clear()
            self.flush()


def receive(pipe: io.RawIOBase) -> Iterator[Message]:
    """The messages from an unbuffered pipe, until its writer closes it or dies."""
    with io.BufferedReader(pipe, _READ_BYTES) as reader:
        while len(header := reader.read(_HEADER.size)) == _HEADER.size:
            text_bytes, sample_bytes = _HEADER.unpack(header)
            text, samples = reader.read(text_bytes), reader.read(sample_bytes)
            if len(text) + len(samples) < text_bytes + sample_bytes:
                return
            kind, fields = json.loads(text)
            yield Message(kind, fields, samples)
