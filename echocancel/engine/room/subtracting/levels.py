"""How loud each end is, so that no other stage depends on absolute level."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, Lanes, lanes, load, power, store, total, zeros
from echocancel.filters.subband import SILENCE, FarLine, far_at

_PEAK_DECAY = 1 - 1 / 6000  # a hop: 30 s, so that a long pause is not mistaken for quiet speech
_ACTIVE = 1e-3  # of the peak power: the far end counts as active within 30 dB of it
_AUDIBLE = 1e-11  # a mean power 110 dB below full scale, which is under 16-bit dither
_HANGOVER_HOPS = 10
_LEVEL_RATE = 0.015  # a hop, so a third of a second
# Of each end's mean over all bins. A bin that the far end has not yet used takes its prior from these,
# and so from the other bins. With no _MIC_FLOOR, such bins start out sure of having no echo.
_FAR_FLOOR, _MIC_FLOOR = 4e-3, 3e-4
# A block of bins holds no sound below these shares of the peak power, and of its own frame's.
_FAINT, _LEAKAGE = 1e-7, 3e-6

_SCALARS = np.dtype(
    [
        ("mic_power", "f8"),
        ("far_peak", "f8"),
        ("far_level", "f8"),  # the means of the arrays
        ("mic_level", "f8"),
        ("inactive_hops", "i8"),
        ("far_active", "?"),  # at the time of its strongest echo
    ],
    align=True,
)


class Levels(NamedTuple):
    far: np.ndarray  # (blocks, 16): each bin's mean power while the far end is active
    mic: np.ndarray  # (blocks, 16): the same, over the same hops
    prior: np.ndarray  # (blocks, 16): the echo path's energy if the microphone were all echo
    silent_hops: np.ndarray  # (blocks,): since sound last entered each block of the far line
    newest: np.ndarray  # (blocks,) scratch
    now: np.ndarray  # (1,) of _SCALARS


def new_levels(blocks: int) -> Levels:
    now = np.zeros(1, _SCALARS)
    now["inactive_hops"] = 1 << 30
    far, mic, prior = (zeros(blocks, WIDTH) for _ in range(3))
    return Levels(far, mic, prior, np.full(blocks, 1 << 30), zeros(blocks), now)


@inlined
def far_power_at(line: FarLine, block: int, age: int) -> Lanes:
    summed = lanes(0.0)
    for channel in range(line.spectra.shape[1]):
        summed += power(far_at(line, block, channel, age))
    return summed


@inlined
def _note_sound(levels: Levels, line: FarLine) -> None:
    now, blocks, mean = levels.now[0], len(levels.newest), 0.0
    for block in range(blocks):
        levels.newest[block] = total(far_power_at(line, block, 0)) * (1 / WIDTH)
        mean += levels.newest[block]
    mean /= blocks
    now.far_peak = max(mean, _PEAK_DECAY * now.far_peak, SILENCE)
    least = max(_FAINT * now.far_peak, _LEAKAGE * mean, SILENCE)
    for block in range(blocks):
        levels.silent_hops[block] = 0 if levels.newest[block] > least else levels.silent_hops[block] + 1
    now.inactive_hops = 0 if mean > max(_ACTIVE * now.far_peak, _AUDIBLE) else now.inactive_hops + 1


@kernel
def track_levels(levels: Levels, line: FarLine, age: int, mic: np.ndarray) -> None:
    """`age` is the tap at which the far end lines up with its strongest echo."""
    now, blocks, channels = levels.now[0], len(mic), line.spectra.shape[1]
    _note_sound(levels, line)
    far_sum, mic_sum = lanes(0.0), lanes(0.0)
    for block in range(blocks):
        far_sum += far_power_at(line, block, age)
        mic_sum += power(load(mic, block))
    now.mic_power = total(mic_sum) / (blocks * WIDTH)
    if total(far_sum) / (blocks * WIDTH) > max(_ACTIVE * now.far_peak, _AUDIBLE):
        now.inactive_hops = 0
    now.far_active = now.inactive_hops < _HANGOVER_HOPS
    if not now.far_active or now.mic_power < SILENCE:
        return
    now.far_level += _LEVEL_RATE * (total(far_sum) / (blocks * WIDTH) - now.far_level)
    now.mic_level += _LEVEL_RATE * (now.mic_power - now.mic_level)
    far_floor, mic_floor = _FAR_FLOOR * now.far_level + SILENCE, _MIC_FLOOR * now.mic_level + SILENCE
    for block in range(blocks):
        far_level = smooth(load(levels.far, block), far_power_at(line, block, age), _LEVEL_RATE)
        mic_level = smooth(load(levels.mic, block), power(load(mic, block)), _LEVEL_RATE)
        store(levels.far, block, far_level)
        store(levels.mic, block, mic_level)
        store(levels.prior, block, channels * (mic_level + mic_floor) / (far_level + far_floor))
