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
_NEVER = math.inf


def loop_time() -> float:
    try:
        return asyncio.get_running_loop().time()
    except RuntimeError:
        return time.monotonic()


class SteadyClock:
    __slots__ = ("_clock", "_last", "_log", "correction")

    def __init__(self, clock: Callable[[], float], log: CallLog) -> None:
        self.correction = 0.0
        """Add this to the user's time to get this clock's."""
        self._clock, self._log, self._last = clock, log, -math.inf

    def read(self, due: Callable[[float], float] | None = None, seconds: float = 0.0) -> float:
        """Return the time. A step back hides how much has passed, so it is taken to be `due(seconds)`."""
        reading = self._clock()
        if type(reading) is not float or not -_NEVER < reading < _NEVER:
            reading = _checked(reading)
        now = reading + self.correction
        if now > self._last:
            self._last = now
        elif now < self._last - _STEP_SECONDS:
            self._last = max(self._last, due(seconds)) if due else self._last
            self.correction += (step := self._last - now)
            self._log.write(
                logging.INFO, f"the clock stepped back {step:.2f} s, and the call makes up for it"
            )
        return self._last


def _checked(reading: object) -> float:
    if not (isinstance(reading, Real) and math.isfinite(reading)):
        raise ValueError(
            f"the clock gave {reading!r}; give a function that returns seconds, like time.monotonic"
        )
    return float(reading)
