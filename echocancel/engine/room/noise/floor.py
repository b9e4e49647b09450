"""The one estimate of the noise floor: the valleys of the error's power in each band, by minimum tracking."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, if_greater, lanes, load, minimum, store, total, zeros
from echocancel.engine.room.suppressor.band_powers import BandPowers, step_error
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.filters.subband import SILENCE

# A steady noise's mean power and its usual peaks, over the floor.
MEAN_OVER_FLOOR, PEAKS_OVER_FLOOR = 2.0, 5.0
_SMOOTHING = 0.2  # Per step, so the power whose valleys are followed spans 50 ms.
_RISE = 1.008  # Per step: 3.5 dB a second, which is too slow to follow speech.
# After digital silence the floor starts 20 dB high, because the first frames are partly empty.
_RESTART = 100


class NoiseFloor(NamedTuple):
    smoothed: np.ndarray  # (BANDS,): the error's power
    power: np.ndarray  # the result


def new_noise_floor() -> NoiseFloor:
    return NoiseFloor(zeros(BANDS), zeros(BANDS))


@kernel
def track_floor(floor: NoiseFloor, powers: BandPowers) -> None:
    """Take a step."""
    for at in range(0, BANDS, WIDTH):
        error, before = step_error(powers, at), load(floor.power, at)
        smoothed = smooth(load(floor.smoothed, at), error + SILENCE, _SMOOTHING)
        store(floor.smoothed, at, if_greater(before, 10 * SILENCE, smoothed, error))
        store(
            floor.power,
            at,
            if_greater(before, 10 * SILENCE, minimum(before * _RISE, smoothed), _RESTART * error),
        )


@inlined
def over_noise(floor: NoiseFloor) -> float:
    """Return the error's power over the noise's mean power, both summed over the bands."""
    error, noise = lanes(0.0), lanes(SILENCE)
    for at in range(0, BANDS, WIDTH):
        error += load(floor.smoothed, at)
        noise += load(floor.power, at)
    return total(error) / (MEAN_OVER_FLOOR * total(noise))
