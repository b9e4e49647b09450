"""One call's timeline, with the limits on its audio, its recording, its metrics and its line in the log."""

import asyncio
import json
import logging
import secrets
import time
from typing import Any

from echocancel.agents import Timeline
from echocancel.calls.findings import Finding
from echocancel.serving.limits import Allowance, ClientError
from echocancel.serving.metrics import Metrics
from echocancel.serving.options import MAX_QUEUED_BYTES, Options

# Seconds of microphone: a burst after a stall, and then its pace, with room for a clock that is fast.
_MIC_SECONDS = 60, 1.1
_PIECE_SECONDS = 0.2  # of a long packet, between which the other calls have their turn


class Call(Timeline):
    """Its audio is mono. `settings` are the client's, which override the operator's."""

    _log_source = "serve"

    def __init__(
        self,
        options: Options,
        name: str | None,
        encoding: str,
        rates: tuple[int, int],
        settings: dict[str, Any],
    ) -> None:
        # A client's name for the call never becomes part of a path.
        folder = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"
        record = None if options.record is None else options.record / folder
        super().__init__(name=name or folder, encoding=encoding, record=record, **options.settings | settings)
        self._rate, self._far_rate = rates
        self._sample_bytes = 2 if encoding == "s16le" else 1
        self._piece_bytes = round(_PIECE_SECONDS * self._rate) * self._sample_bytes
        self._allowance, self._is_recorded = Allowance(*_MIC_SECONDS), record is not None

    def play(self, far: bytes) -> None:
        queued = max(self._far.end - self._clock.read(), 0) * self._far_rate + len(far) / self._sample_bytes
        if 2 * queued > MAX_QUEUED_BYTES:
            raise ClientError(
                f"over {MAX_QUEUED_BYTES >> 20} MB of far end would wait; send it nearer to when it plays"
            )
        self.playback(far, self._far_rate)

    async def clean(self, mic: bytes, timestamp: int | None = None) -> bytes:
        if not self._allowance.covers(len(mic) / (self._sample_bytes * self._rate)):
            raise ClientError(
                f"the microphone is over {_MIC_SECONDS[0]} s ahead of real time; send it as it is recorded, "
                "and use echocancel process for files"
            )
        parts = [self.capture(mic[: self._piece_bytes], self._rate, timestamp=timestamp)]
        for start in range(self._piece_bytes, len(mic), self._piece_bytes):
            await asyncio.sleep(0)
            parts.append(self.capture(mic[start : start + self._piece_bytes], self._rate))
        return b"".join(parts)

    @property
    def warnings(self) -> dict[str, Finding]:
        return self._monitor.warnings

    def note_failure(self, error: Exception) -> None:
        message = f"the canceller has failed, and the call goes on with the microphone as it came: {error}"
        self.warnings["echo_left"] = Finding("echo_left", message, "the log has the traceback")
        self._log.write(logging.ERROR, message, code="echo_left", error=error)

    async def end(self, metrics: Metrics, fault: str | None) -> None:
        summary = self.summary()
        metrics.note_end(summary)
        how = "has ended" if fault is None else f"was dropped ({fault})"
        self._log.write(logging.INFO, f"the call {how}: {json.dumps(summary)}")
        if self._is_recorded:
            await asyncio.to_thread(self.close)
