"""The levels that the meter shows."""

import math

import numpy as np

from echocancel.live.blocks import Block
from echocancel.live.stats import FLOOR_DBFS

_SECONDS = 0.15  # their time constant: steady enough to read, quick enough to show words


class Levels:
    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._powers = {"far_dbfs": 0.0, "mic_dbfs": 0.0, "out_dbfs": 0.0}

    def update(self, far: Block, mic: Block, out: Block) -> None:
        weight = 1 - math.exp(-len(mic) / self._rate / _SECONDS)
        for name, block in zip(self._powers, (far, mic, out), strict=True):
            power = float(np.vdot(block, block)) / block.size
            if math.isfinite(power):
                self._powers[name] += weight * (power - self._powers[name])

    @property
    def dbfs(self) -> dict[str, float]:
        floor = 10 ** (FLOOR_DBFS / 10)
        return {name: 10 * math.log10(max(power, floor)) for name, power in self._powers.items()}
