"""An event loop whose clock skips every wait, so that a call is quick and does not depend on the machine."""

import asyncio
import importlib
import os
import selectors
from unittest import mock

import pytest

LONGEST_CALL_SECONDS = 120
PATIENCE_SECONDS = 20  # of real time, for a thread


def require(module):
    """Skip the file that needs a missing framework, or fail it in CI."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    if os.environ.get("CI"):
        importlib.import_module(module)
    pytest.importorskip(module)


class _Skipping(selectors.DefaultSelector):
    now, holds = 0.0, 0

    def select(self, timeout=None):
        if timeout is None or (self.holds and timeout):
            events = super().select(PATIENCE_SECONDS)
            assert events, "the call waits for something that never comes"
            return events
        events = super().select(0)
        if not events:
            assert self.now < LONGEST_CALL_SECONDS, "the call hangs"
            self.now += timeout + 1e-6
        return events


class Loop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._skipping = _Skipping()
        super().__init__(self._skipping)

    def time(self):
        return self._skipping.now

    def stall(self, seconds):
        """As if a callback had blocked."""
        self._skipping.now += seconds

    def hold_clock_for(self, future):
        """No time passes while another thread works towards `future`."""
        self._skipping.holds += 1
        future.add_done_callback(self._release)
        return future

    def _release(self, _):
        self._skipping.holds -= 1

    def run_in_executor(self, *job):
        return self.hold_clock_for(super().run_in_executor(*job))


def now():
    return asyncio.get_running_loop().time()


async def until(time):
    await asyncio.sleep(time - now())


def run(coroutine):
    with asyncio.Runner(loop_factory=Loop) as runner:
        clock = runner.get_loop().time
        with mock.patch.multiple("time", monotonic=clock, time=lambda: 1e9 + clock()):
            return runner.run(coroutine)
