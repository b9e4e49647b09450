"""How loud each end is, so that no other stage depends on absolute level."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, lanes, load, power, store, total, zeros
from echocancel.filters.subband import SILENCE, FarLine, far_at

_PEAK_DECAY = 1 - 1 / 6000  # a hop: 30 s, so that a long pause is not mistaken for quiet speech
_ACTIVE = 1e-3  # of the peak power: the far end counts as active within 30 dB of it
_AUDIBLE = 1e-11  # a mean power 110 dB below full scale, which is under 16-bit dither
_HANGOVER_HOPS = 10
_LEVEL_RATE = 0.015  # a hop, so a third of a second
# Of each end's mean over all bins. A bin that the far end has not yet used takes its prior from these,
# and so from the other bins. With no _MIC_FLOOR, such bins start out sure of having no echo.
_FAR_FLOOR, _MIC_FLOOR = 4e-3, 3e-4

_SCALARS = np.dtype(
    [
        ("far_power", "f8"),
        ("mic_power", "f8"),
        ("far_peak", "f8"),
        ("inactive_hops", "i8"),
        ("silent_hops", "i8"),
        ("far_active", "?"),
    ],
    align=True,
)


class Levels(NamedTuple):
    far: np.ndarray  # (blocks, 16): each bin's mean power while the far end is active
    mic: np.ndarray  # (blocks, 16): the same, over the same hops
    prior: np.ndarray  # (blocks, 16): the echo path's energy if the microphone were all echo
    now: np.ndarray  # (1,) of _SCALARS


def new_levels(blocks: int) -> Levels:
    now = np.zeros(1, _SCALARS)
    now["inactive_hops"] = now["silent_hops"] = 1 << 30
    return Levels(zeros(blocks, WIDTH), zeros(blocks, WIDTH), zeros(blocks, WIDTH), now)


@kernel
def track_levels(levels: Levels, line: FarLine, age: int, mic: np.ndarray) -> None:
    """`age` is the tap at which the far end lines up with its echo."""
    now, blocks, channels = levels.now[0], len(mic), line.spectra.shape[1]
    far_sum, mic_sum, level_sum, mic_level_sum = lanes(0.0), lanes(0.0), lanes(0.0), lanes(0.0)
    for block in range(blocks):
        for channel in range(channels):
            far_sum += power(far_at(line, block, channel, 0))
        mic_sum += power(load(mic, block))
        level_sum += load(levels.far, block)
        mic_level_sum += load(levels.mic, block)
    now.far_power, now.mic_power = total(far_sum) / (blocks * WIDTH), total(mic_sum) / (blocks * WIDTH)
    now.far_peak = max(now.far_power, _PEAK_DECAY * now.far_peak, SILENCE)
    now.silent_hops = 0 if now.far_power > SILENCE else now.silent_hops + 1
    now.inactive_hops = 0 if now.far_power > max(_ACTIVE * now.far_peak, _AUDIBLE) else now.inactive_hops + 1
    now.far_active = now.inactive_hops < _HANGOVER_HOPS
    if not now.far_active or now.mic_power < SILENCE:
        return
    floor = _FAR_FLOOR * total(level_sum) / (blocks * WIDTH) + SILENCE
    for block in range(blocks):
        far_power = lanes(SILENCE)
        for channel in range(channels):
            far_power += power(far_at(line, block, channel, age))
        far_level = smooth(load(levels.far, block), far_power, _LEVEL_RATE)
        mic_level = smooth(load(levels.mic, block), power(load(mic, block)) + SILENCE, _LEVEL_RATE)
        store(levels.far, block, far_level)
        store(levels.mic, block, mic_level)
        store(
            levels.prior,
            block,
            channels
            * (mic_level + _MIC_FLOOR * total(mic_level_sum) / (blocks * WIDTH))
            / (far_level + floor),
        )
