"""The example's metrics, as Prometheus would scrape them."""

import runpy
from http.client import HTTPConnection
from pathlib import Path

from tests.agents.frameworks.virtual_time import require
from tests.agents.server import Call

require("prometheus_client")

EXAMPLE = Path(__file__).parents[3] / "docs" / "examples" / "prometheus_metrics.py"


def test_the_example_serves_the_figures_of_a_good_call_a_bad_one_and_an_empty_one():
    example = runpy.run_path(EXAMPLE)
    example["report"](Call(1).timeline.summary())
    for late in 0, 0.6:
        call = Call(6, suppression="normal")
        call.speak(0.2, 6, late)
        call.run()
        example["report"](call.timeline.summary())
    server, _ = example["serve"](0)
    try:
        connection = HTTPConnection(*server.server_address)
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    finally:
        server.shutdown()
        server.server_close()
    assert {
        'echocancel_calls_total{status="idle"} 1.0',
        'echocancel_calls_total{status="cancelling"} 1.0',
        'echocancel_calls_total{status="uncancelled"} 1.0',
        'echocancel_warnings_total{code="far_late"} 1.0',
        "echocancel_call_seconds_total 12.0",
        'echocancel_echo_removed_db_bucket{le="20.0"} 0.0',
        "echocancel_echo_removed_db_count 1.0",
    } <= set(lines)
