import numpy as np
import pytest

from echocancel.live.audio.health import CLIPPING, FAR_LATE, NO_ECHO, SILENT, Health
from tests.signals import noise

RATE = 8_000


def listen(health, seconds, dbfs, searching=False, found=False, late=False):
    mic = np.clip(noise(np.random.default_rng(0), seconds * RATE, dbfs), -1, 1)
    for block in mic.reshape(-1, 400, 1):
        health.update(0 * block, block, block / 10, searching=searching, found=found, late=late)
    return health


def test_levels_are_in_dbfs():
    levels = listen(Health(RATE), 2, -30).levels
    assert levels == pytest.approx({"far_dbfs": -120, "mic_dbfs": -30, "out_dbfs": -50}, abs=0.5)


@pytest.mark.parametrize(
    ("dbfs", "searching", "warnings"),
    [(-3, False, [CLIPPING]), (-150, True, [SILENT]), (-30, True, [NO_ECHO]), (-70, False, [])],
)
def test_each_fault_is_named_until_it_passes(dbfs, searching, warnings):
    health = listen(Health(RATE), 6, dbfs, searching)
    assert health.warnings == warnings
    assert listen(health, 4, -30, searching=True, found=True).warnings == []


def test_a_late_far_end_is_named_until_it_passes():
    health = listen(Health(RATE), 1, -30, searching=True, found=True, late=True)
    assert health.warnings == [FAR_LATE]
    assert listen(health, 1, -30, searching=True, found=True).warnings == []
