import numpy as np
import pytest

from echocancel.live.audio.levels import Levels
from tests.signals import noise


def test_levels_are_in_dbfs():
    levels = Levels(8_000)
    for block in noise(np.random.default_rng(0), 16_000, -30).reshape(-1, 400, 1):
        levels.update(0 * block, block, block / 10)
    assert levels.dbfs == pytest.approx({"far_dbfs": -120, "mic_dbfs": -30, "out_dbfs": -50}, abs=0.5)
