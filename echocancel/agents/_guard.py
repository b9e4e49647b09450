"""What both adapters put between a framework and the timeline, so that no fault goes unreported.

An exception would end Pipecat's input for good, and would make LiveKit pass the echo on.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

from echocancel.agents._timeline import Pcm, Timeline, loop_time

_TAP_DUE_SECONDS = 3  # after the first packet. LiveKit's tap can only be added once the session has started.
_REPEAT_SECONDS = 60  # a fault in every packet would otherwise be logged 50 times a second


def missing_framework(extra: str, error: ImportError) -> ImportError:
    return ImportError(
        f"echocancel.agents.{extra} needs the {extra} extra, echocancel[{extra}] ({error}); "
        f'in a clone of echocancel, run: pip install ".[{extra}]"'
    )


class Guard:
    def __init__(self, timeline: Timeline, name: str, tap_advice: str) -> None:
        self.timeline, self._name, self._tap_advice = timeline, name, tap_advice
        self.has_tap = False
        self._tap_due: float | None = None
        self._logged_at: dict[str, float] = {}

    def clean(self, mic: Pcm, rate: int, channels: int | None = None) -> bytes:
        """Return what `Timeline.capture` does, or silence if it fails."""
        now = loop_time()
        if self._tap_due is None:
            self._tap_due = now + _TAP_DUE_SECONDS
        if not self.has_tap and now > self._tap_due:
            self.log(f"has no playback tap, so it removes no echo. {self._tap_advice}")
        with self.reporting("could not clean the microphone, and passes on silence in its place"):
            return self.timeline.capture(mic, rate, channels=channels)
        return bytes(memoryview(mic).nbytes)

    def play(self, far: Pcm, rate: int, channels: int, at: float) -> None:
        with self.reporting("could not take the agent's audio, so the echo of it stays"):
            self.timeline.playback(far, rate, channels=channels, at=at)

    @contextmanager
    def reporting(self, outcome: str) -> Iterator[None]:
        """Log an exception in place of raising it."""
        try:
            yield
        except Exception as error:
            self.log(outcome, error)

    def log(self, message: str, error: Exception | None = None) -> None:
        now = loop_time()
        if now - self._logged_at.get(message, -math.inf) >= _REPEAT_SECONDS:
            self._logged_at[message] = now
            level, cause = (logging.WARNING, "") if error is None else (logging.ERROR, f": {error}")
            logging.getLogger("echocancel").log(level, "%s %s%s", self._name, message, cause, exc_info=error)
