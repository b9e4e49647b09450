"""Feeds each call's summary to Prometheus. A server calls `serve()` once, and `report` as each call ends."""

from prometheus_client import Counter, Histogram, start_http_server

CALLS = Counter("echocancel_calls", "Calls that have ended, by their last status", ["status"])
WARNINGS = Counter("echocancel_warnings", "Calls that had a fault", ["code"])
SECONDS = Counter("echocancel_call_seconds", "The length of those calls")
LOST = Counter("echocancel_lost_seconds", "Microphone audio that never arrived")
REMOVED = Histogram("echocancel_echo_removed_db", "In calls with an echo", buckets=[6, 12, 20, 30, 40])
DELAY = Histogram("echocancel_delay_seconds", "The echo's round trip", buckets=[0, 0.1, 0.2, 0.4, 0.8, 1.4])


def serve(port=9464):
    return start_http_server(port, addr="127.0.0.1")


def report(summary):
    """Take `echo.summary()`. Its name is not a label, because each call would then make a new series."""
    CALLS.labels(summary["status"]).inc()
    SECONDS.inc(summary["seconds"])
    LOST.inc(summary["lost_seconds"])
    for warning in summary["warnings"]:
        WARNINGS.labels(warning["code"]).inc()
    if summary["echo_removed_db"] is not None:
        REMOVED.observe(summary["echo_removed_db"])
    if summary["delay_ms"] is not None:
        DELAY.observe(summary["delay_ms"] / 1000)
