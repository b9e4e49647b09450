"""The user's clock, checked, and kept from running backwards."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from numbers import Real

from echocancel.calls.log import CallLog

# A reading that is behind by less is stale, and the clock will catch up: an event loop may cache its time.
_STEP_SECONDS = 0.05


def loop_time() -> float:
    try:
        return asyncio.get_running_loop().time()
    except RuntimeError:
        return time.monotonic()


class SteadyClock:
    def __init__(self, clock: Callable[[], float], log: CallLog) -> None:
        self.correction = 0.0
        """Add this to the user's time to get this clock's."""
        self._clock, self._log, self._last = clock, log, -math.inf

    def read(self, expected: float = -math.inf) -> float:
        """Return the time. A step back hides how much has passed, so it is then taken to be `expected`."""
        reading = self._clock()
        if not (isinstance(reading, (float, Real)) and math.isfinite(reading)):
            raise ValueError(
                f"the clock gave {reading!r}; give a function that returns seconds, like time.monotonic"
            )
        now = float(reading) + self.correction
        if now < self._last - _STEP_SECONDS:
            step = max(self._last, expected) - now
            self.correction, now = self.correction + step, now + step
            self._log.write(
                logging.INFO, f"the clock stepped back {step:.2f} s, and the call makes up for it"
            )
        if now > self._last:
            self._last = now
        return self._last
