import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from echocancel import Stats
from echocancel.calls.findings import CODES
from echocancel.calls.monitor import Monitor
from tests.signals import noise

RATE = 8_000


def listen(monitor, seconds, dbfs, **figures):
    canceller = SimpleNamespace(sample_rate=RATE, stats=Stats(far_active=True, **figures))
    for block in np.clip(noise(np.random.default_rng(0), seconds * RATE, dbfs), -1, 1).reshape(-1, 400, 1):
        monitor.note(canceller, block)
    return monitor


@pytest.mark.parametrize(
    ("dbfs", "figures", "codes"),
    [
        (-3, {}, ["clipping"]),
        (-150, {"status": "no_echo"}, ["silent_mic"]),
        (-30, {"status": "no_echo"}, ["no_echo"]),
        (-30, {"status": "uncancelled", "uncancelled_delay_ms": -300}, ["far_late"]),
        (-30, {"status": "uncancelled", "uncancelled_delay_ms": 11_000}, ["delay_out_of_range"]),
        (-70, {}, []),
    ],
)
def test_the_meter_names_each_fault_until_it_passes(dbfs, figures, codes):
    monitor = listen(Monitor("live"), 6, dbfs, **figures)
    assert [found.code for found in monitor.present] == codes
    assert listen(monitor, 4, -30, status="cancelling").present == []


def test_only_a_sound_card_that_never_gave_a_sound_is_a_fault():
    assert list(listen(Monitor("live"), 4, -150).warnings) == ["silent_mic"]
    assert not listen(listen(Monitor("live"), 1, -70), 4, -150).warnings
    assert not listen(Monitor("timeline"), 4, -150).warnings


def test_the_manual_has_the_same_codes():
    page = (Path(__file__).parents[2] / "docs/troubleshooting.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == set(CODES)
