"""The timeline as both adapters use it, so that no fault goes unreported and none reaches the framework.

An exception would end Pipecat's input for good, and would make LiveKit pass the echo on.
"""

import asyncio
import copy
import json
import logging
import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from echocancel.agents._packets import Pcm
from echocancel.agents._steady_clock import loop_time
from echocancel.agents._timeline import PathName, Timeline
from echocancel.calls.findings import Finding
from echocancel.engine import Stats

_TAP_DUE_SECONDS = 3  # after the first packet. LiveKit's tap can only be added once the session has started.
_REPEAT_SECONDS = 60  # a fault in every packet would otherwise be logged 50 times a second


def missing_framework(extra: str, error: ImportError) -> ImportError:
    return ImportError(
        f"echocancel.agents.{extra} needs the {extra} extra, echocancel[{extra}] ({error}); "
        f'in a clone of echocancel, run: pip install ".[{extra}]"'
    )


class Guard(Timeline):
    _where = "adapter"

    def __init__(self, source: str, tap_advice: str, jitter_ms: float, settings: dict[str, Any]) -> None:
        if settings.get("beamform"):
            raise ValueError("an adapter has no beamform, since a frame keeps its channels; use Timeline")
        self._log_source, self._tap_advice = source, tap_advice
        super().__init__(clock=loop_time, jitter_ms=jitter_ms, **settings)
        self.has_tap = False
        self._tap_due: float | None = None
        self._logged_at: dict[str, float] = {}
        self._ended_at_seconds: float | None = None
        self._has_files = any(settings.get(name) is not None for name in ("record", "state"))

    @property
    def recording(self) -> str | None:
        return self._kept.recording

    def unplayed_seconds(self, source: Hashable) -> float:
        return self._far.end_of(source) - self._clock.read()

    def allow_jitter(self, jitter_ms: float) -> None:
        self._far.allow_jitter(jitter_ms / 1000)

    def join(self, other: "Guard") -> None:
        """Start in the middle of a call, with the far end that `other` has been given."""
        self._far = self._mic.far = copy.deepcopy(other._far)
        self._far.untie()
        self.has_tap = True  # The other reports a missing one.

    def clean(self, mic: Pcm, rate: int, channels: int | None = None) -> bytes:
        """Return what `capture` does, or silence if it fails."""
        if not self.has_tap:
            self._miss_tap()
        with self.reporting(
            "could not clean the microphone, and passes on silence in its place", "missing_audio"
        ):
            return self.capture(mic, rate, channels=channels)
        return bytes(memoryview(mic).nbytes)

    def _miss_tap(self) -> None:
        now = loop_time()
        if self._tap_due is None:
            self._tap_due = now + _TAP_DUE_SECONDS
        if now > self._tap_due:
            self.warn("silent_far", "there is no playback tap, so no echo is removed", self._tap_advice)

    def play(self, far: Pcm, rate: int, channels: int, source: Hashable, at: float | None = None) -> bool:
        """Return whether the audio was taken."""
        with self.reporting("could not take the agent's audio, so the echo of it stays", "echo_left"):
            self.playback(far, rate, channels=channels, at=at, source=source)
            return True
        return False

    def withdraw(self, source: Hashable, seconds: float) -> None:
        """The last of the audio that was noted has not been sent after all."""
        if seconds:
            with self._lock:
                self._far.stop(source, self._far.end_of(source) - seconds)

    def end_call(self) -> "asyncio.Future[None] | None":
        """Log the summary and close. On an event loop, another thread waits for the disk."""
        seconds = self._mic.received_seconds
        if seconds == self._ended_at_seconds:
            return None
        self._ended_at_seconds = seconds
        with self.reporting("could not close the call"):
            self._log.write(logging.INFO, f"the call has ended: {json.dumps(self.summary())}")
            if self._has_files:
                try:
                    return asyncio.get_running_loop().run_in_executor(None, self._close_quietly)
                except RuntimeError:  # there is no loop, or it is shutting down
                    self.close()
        return None

    def _close_quietly(self) -> None:
        with self.reporting("could not close the call"):
            self.close()

    def warn(self, code: str, message: str, remedy: str) -> None:
        """Log a fault once, and keep it for the summary."""
        with self._lock:
            self._monitor.warn(code, message=message, remedy=remedy)

    @contextmanager
    def reporting(self, outcome: str, code: str | None = None) -> Iterator[None]:
        """Log an exception in place of raising it. With a `code`, it is in the summary too."""
        try:
            yield
        except Exception as error:
            now = loop_time()
            if now - self._logged_at.get(outcome, -math.inf) >= _REPEAT_SECONDS:
                self._logged_at[outcome] = now
                self._log.write(logging.ERROR, f"{outcome}: {error}", code=code, error=error)
            if code is not None:
                found = Finding(code, f"the adapter {outcome}: {error}", "the log has the traceback")
                self._monitor.warnings.setdefault(code, found)


class Adapter:
    """What both adapters show of their timeline."""

    _guards: list[Guard]  # one for each participant

    @property
    def _guard(self) -> Guard:
        return self._guards[0]

    @property
    def stats(self) -> Stats:
        """The canceller's. Its delay is about the round trip to the caller."""
        return self._guard.stats

    def summary(self) -> dict[str, Any]:
        """Return the call's figures so far, as `Timeline.summary` does.

        They are the first participant's, with the warnings of all.
        """
        summaries = [guard.summary() for guard in self._guards]
        return summaries[0] | {"warnings": [found for each in summaries for found in each["warnings"]]}

    def dump(self, folder: PathName) -> Path:
        """Write the call's last `keep_seconds` to a folder, as `Timeline.dump` does."""
        return self._guard.dump(folder)
