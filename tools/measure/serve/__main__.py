"""How many calls one core of `echocancel serve` carries, and whether calls that come and go leave anything.

The clients run in this process, on bare sockets, and the server in another. Run it on an idle machine.
"""

import re
import selectors
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import psutil

from echocancel._samples import to_int16
from echocancel.agents import Timeline
from tools import script
from tools.measure.timing import RATE, sample_call

_PACKET_SECONDS, _MOST_WAIT_SECONDS = 0.02, 0.02
# The calls begin one after another in the first half of the untimed part, and find their echo in the second.
_SECONDS, _UNTIMED_SECONDS = 8, 2
_CLOSING_SECONDS = 2.5  # that the server may take over a call that has gone
_HANDSHAKE = (
    f"GET /call?rate={RATE} HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
).encode()
_BINARY, _CLOSE = 0x82, b"\x88\x80\0\0\0\0"

_FAR, _MIC = (
    to_int16(end[: _SECONDS * RATE]).reshape(-1, round(_PACKET_SECONDS * RATE)) for end in sample_call(RATE)
)


def _frame(prefix: bytes, audio: np.ndarray) -> bytes:
    """A mask of zeros leaves the bytes as they are."""
    data = prefix + audio.tobytes()
    size = struct.pack(">BH", 0xFE, len(data)) if len(data) < 1 << 16 else struct.pack(">BQ", 0xFF, len(data))
    return bytes([_BINARY]) + size + bytes(4) + data


@contextmanager
def _server() -> Iterator[tuple[psutil.Process, int]]:
    command = [sys.executable, "-m", "echocancel", "serve", "--port", "0", "--max-calls", "1000"]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        process = subprocess.Popen(command, stderr=log)
        try:
            while not (found := re.search(r"listening on \S+:(\d+)", text := Path(log.name).read_text())):
                if process.poll() is not None:
                    raise OSError(f"the server did not start: {text}")
                time.sleep(0.05)
            yield psutil.Process(process.pid), int(found[1])
        finally:
            process.kill()
            process.wait()


def _call(port: int) -> socket.socket:
    call = socket.create_connection(("127.0.0.1", port))
    call.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    call.sendall(_HANDSHAKE)
    if b" 101 " not in call.recv(4096):
        raise OSError("the server refused a call")
    return call


def _timelines_alone(count: int = 64) -> float:
    """The calls that fill a core with no server around them."""
    now, start = 0.0, 0.0
    timelines = [Timeline(clock=lambda: now) for _ in range(count)]
    for timeline in timelines:
        timeline.playback(_FAR.tobytes(), RATE)
    for number, packet in enumerate(_MIC):
        now = (number + 1) * _PACKET_SECONDS
        start = time.process_time() if now <= _UNTIMED_SECONDS else start
        for timeline in timelines:
            timeline.capture(packet.tobytes(), RATE)
    return count * (_SECONDS - _UNTIMED_SECONDS) / (time.process_time() - start)


def _load(count: int) -> tuple[float, float]:
    """The wait that 99% of the packets stay under, and the server's bytes for each call."""
    frames, waits = [_frame(b"m", packet) for packet in _MIC], list[float]()
    answer_bytes = _MIC[0].nbytes
    with _server() as (server, port), ExitStack() as stack, selectors.DefaultSelector() as selector:
        with closing(_call(port)) as first:  # What all calls share is loaded by the first.
            first.sendall(frames[0])
            first.recv(4096)
        before = server.memory_info().rss
        calls = [stack.enter_context(_call(port)) for _ in range(count)]
        sent, unread = {call: deque[float]() for call in calls}, dict.fromkeys(calls, b"")
        for call in calls:
            selector.register(call, selectors.EVENT_READ, call)
        start = time.monotonic()

        def listen(until: float) -> None:
            for key, _ in selector.select(max(until - time.monotonic(), 0)):
                data, now = unread[key.data] + key.data.recv(1 << 16), time.monotonic()
                while len(data) >= 4 and len(data) >= (size := 4 + int.from_bytes(data[2:4])):
                    times = [sent[key.data].popleft() for _ in range((size - 4) // answer_bytes)]
                    waits.extend(now - at for at in times if at > start + _UNTIMED_SECONDS)
                    data = data[size:]
                unread[key.data] = data

        for turn in range(len(frames)):
            for place, call in enumerate(calls):  # The calls' packets are spread evenly.
                number = turn - round(place / count * _UNTIMED_SECONDS / 2 / _PACKET_SECONDS)
                due = start + (turn + 1 + place / count) * _PACKET_SECONDS
                if number < 0:
                    continue
                listen(due)
                while time.monotonic() < due:
                    listen(due)
                if number % 50 == 0:  # The far end comes a second at a time, and a second ahead.
                    call.sendall(_frame(b"f", _FAR[number + 50 * bool(number) : number + 100]))
                sent[call].append(time.monotonic())
                call.sendall(frames[number])
        waits += [time.monotonic() - at for times in sent.values() for at in times]
        return float(np.quantile(waits, 0.99)), (server.memory_info().rss - before) / count


def _churn(total: int) -> Iterator[list[object]]:
    """Calls of half a second, ten at a time. A third are reset in the middle of a message."""
    audio = _frame(b"f", _FAR[:100]) + b"".join(_frame(b"m", packet) for packet in _MIC[:25])
    with _server() as (server, port):
        for done in range(10, total + 1, 10):
            calls = [_call(port) for _ in range(10)]
            for number, call in enumerate(calls):
                with call:
                    if (done + number) % 3:
                        call.sendall(audio + _CLOSE)
                        while call.recv(1 << 16):
                            pass
                    else:
                        call.sendall(audio[:-100])
                        call.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            if done % max(total // 50 * 10, 10) == 0:
                time.sleep(_CLOSING_SECONDS)
                yield [done, f"{server.memory_info().rss / 1e6:.1f}", server.num_fds()]


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("--churn", type=int, default=2000, metavar="N", help="calls that come and go")
    churn = parser.parse_args().churn
    alone, rows = _timelines_alone(), []
    for share in np.arange(0.3, 1, 0.1):
        wait, size = _load(count := round(share * alone))
        rows.append([count, f"{share:.0%}", f"{1000 * wait:.1f}", f"{size / 1e6:.2f}"])
        script.note(f"{count} calls")
        if wait > _MOST_WAIT_SECONDS:
            break
    script.print_table(["Calls", f"Of Timeline's {alone:.0f}", "99% wait under, ms", "MB for each"], rows)
    script.print_table(["Calls so far", "MB", "Descriptors"], _churn(churn))


if __name__ == "__main__":
    script.run(main, "benchmark")
