"""The prior on the echo path: the energy that it would have in each bin, if the microphone were all echo.

It sets the filters' first covariance, so that they converge alike at any level of either end.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, lanes, load, power, store, total, zeros
from echocancel.filters.subband import SILENCE

_LEVEL_RATE = 0.015  # Per hop, so the levels are averaged over a third of a second.
# Each end's level in a bin is raised by this fraction of its mean over all bins. So a bin that the far end
# has not used yet takes its prior from the others. With no _MIC_FLOOR it would start out sure of no echo.
_FAR_FLOOR, _MIC_FLOOR = 4e-3, 3e-4

_SCALARS = np.dtype([("far_mean", "f8"), ("mic_mean", "f8")])  # the means of the two levels over all bins


class Prior(NamedTuple):
    far_level: np.ndarray  # (blocks, 16): each bin's mean power while the far end is active
    mic_level: np.ndarray  # (blocks, 16): the same, over the same hops
    path_energy: np.ndarray  # (blocks, 16): the result
    now: np.ndarray  # (1,) of _SCALARS


def new_prior(blocks: int) -> Prior:
    return Prior(zeros(blocks, WIDTH), zeros(blocks, WIDTH), zeros(blocks, WIDTH), np.zeros(1, _SCALARS))


@kernel
def update_prior(
    prior: Prior, far_power: np.ndarray, channels: int, mic: np.ndarray, mic_mean: float
) -> None:
    """Take an active hop. `far_power` is lined up with its echo, and `mic_mean` is `mic`'s mean power."""
    now, far_sum = prior.now[0], lanes(0.0)
    for block in range(len(mic)):
        far_sum += load(far_power, block)
    now.far_mean += _LEVEL_RATE * (total(far_sum) / (len(mic) * WIDTH) - now.far_mean)
    now.mic_mean += _LEVEL_RATE * (mic_mean - now.mic_mean)
    far_floor, mic_floor = _FAR_FLOOR * now.far_mean + SILENCE, _MIC_FLOOR * now.mic_mean + SILENCE
    for block in range(len(mic)):
        far_level = smooth(load(prior.far_level, block), load(far_power, block), _LEVEL_RATE)
        mic_level = smooth(load(prior.mic_level, block), power(load(mic, block)), _LEVEL_RATE)
        store(prior.far_level, block, far_level)
        store(prior.mic_level, block, mic_level)
        store(prior.path_energy, block, channels * (mic_level + mic_floor) / (far_level + far_floor))
