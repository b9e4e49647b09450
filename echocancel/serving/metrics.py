"""The server's Prometheus metrics. A call's name is no label, because each would then make a new series."""

import os
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, multiprocess

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"  # the variable by which workers find each other's figures


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        own: dict[str, Any] = {"namespace": "echocancel", "registry": self._registry}
        if SHARED_FOLDER in os.environ:
            multiprocess.MultiProcessCollector(self._registry)
            own["registry"] = None
        self.open_calls = Gauge("calls_open", "Calls in progress", multiprocess_mode="livesum", **own)
        self.refused = Counter("refused", "Requests that were refused, by HTTP status", ["code"], **own)
        self.dropped = Counter("dropped", "Calls that the server ended for a fault of the client's", **own)
        self._calls = Counter("calls", "Calls that have ended, by their last status", ["status"], **own)
        self._warnings = Counter("warnings", "Calls that had a fault", ["code"], **own)
        self._seconds = Counter("call_seconds", "The length of the calls that have ended", **own)
        self._lost = Counter("lost_seconds", "Microphone audio that never arrived", **own)
        self._removed = Histogram(
            "echo_removed_db", "In calls with an echo", buckets=[6, 12, 20, 30, 40], **own
        )
        self._delay = Histogram(
            "delay_seconds", "The echo's round trip", buckets=[0, 0.1, 0.2, 0.4, 0.8, 1.4], **own
        )

    def note_end(self, summary: dict[str, Any]) -> None:
        self._calls.labels(summary["status"]).inc()
        self._seconds.inc(summary["seconds"])
        self._lost.inc(summary["lost_seconds"])
        for warning in summary["warnings"]:
            self._warnings.labels(warning["code"]).inc()
        if summary["echo_removed_db"] is not None:
            self._removed.observe(summary["echo_removed_db"])
        if summary["delay_ms"] is not None:
            self._delay.observe(summary["delay_ms"] / 1000)

    def text(self) -> str:
        return generate_latest(self._registry).decode()
