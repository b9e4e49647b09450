import numpy as np
import pytest

from echocancel.live.audio.health import CLIPPING, FAR_LATE, NO_ECHO, OUT_OF_RANGE, SILENT, Health
from tests.signals import noise

RATE = 8_000


def listen(health, seconds, dbfs, searching=False, found=False, uncancelled_ms=None):
    mic = np.clip(noise(np.random.default_rng(0), seconds * RATE, dbfs), -1, 1)
    for block in mic.reshape(-1, 400, 1):
        health.update(
            0 * block, block, block / 10, searching=searching, found=found, uncancelled_ms=uncancelled_ms
        )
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


def test_only_a_microphone_that_never_gave_a_sound_is_dead():
    assert listen(Health(RATE), 4, -150).is_dead
    assert not listen(listen(Health(RATE), 1, -70), 4, -150).is_dead


@pytest.mark.parametrize(("delay_ms", "warning"), [(-300, FAR_LATE), (4000, OUT_OF_RANGE)])
def test_an_echo_out_of_reach_is_named_until_it_passes(delay_ms, warning):
    health = listen(Health(RATE), 6, -30, searching=True, uncancelled_ms=delay_ms)
    assert health.warnings == [warning]
    assert listen(health, 1, -30, searching=True, found=True).warnings == []
