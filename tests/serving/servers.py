"""A real `echocancel serve` on loopback, and a synthetic call to send it."""

import asyncio
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from http.client import HTTPConnection

import numpy as np

from tests.signals import echo, noise, speech

RATE = 8000
FAR = speech(np.random.default_rng(0), 3, RATE, -22)
MIC = echo(np.random.default_rng(1), FAR, RATE, 300, 0.1) + noise(np.random.default_rng(2), len(FAR), -66)


class Server:
    def __init__(self, process, log):
        self.process, self._log = process, log
        self.port = int(self.wait_for(r"listening on ws://127.0.0.1:(\d+)")[1])
        self.url = f"ws://127.0.0.1:{self.port}"

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, pattern, text=lambda server: server.log):
        for _ in range(1000):
            if found := re.search(pattern, text(self)):
                return found
            time.sleep(0.02)
        raise AssertionError(f"{pattern} is not in {text(self)}")

    def wait_for_metric(self, line):
        self.wait_for(re.escape(f"\nechocancel_{line}"), lambda server: server.get("/metrics")[1])

    def get(self, path, **headers):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=20)
        connection.request("GET", path, headers=headers)
        with connection.getresponse() as response:
            return response.status, response.read().decode()


@contextmanager
def serving(folder, *options, setup=""):
    """`setup` is code to run in the server's process first."""
    program = ["-c", f"{setup}\nfrom echocancel.cli import main; main()"] if setup else ["-m", "echocancel"]
    command = [sys.executable, *program, "serve", "--port", "0", *map(str, options)]
    with (folder / "log").open("w") as log, subprocess.Popen(command, stderr=log) as process:
        try:
            yield Server(process, folder / "log")
        finally:
            process.terminate()
            try:
                process.wait(10)
            finally:
                process.kill()


async def paced(packets):
    start = time.monotonic()
    for number, packet in enumerate(packets):
        await asyncio.sleep(start + 0.02 * (number + 1) - time.monotonic())
        yield number, packet
