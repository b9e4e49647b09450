"""Detects keypad tones (DTMF) within milliseconds, so that they are spared before the echo is known.

The newest samples are projected on each key's two tones, with a key in each lane. A key is down if its tones
hold nearly all of their energy. It counts as the near end's unless the far end has lately played that key.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from echocancel._limits import MIN_RATE
from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    add_product,
    if_greater,
    lanes,
    largest,
    load,
    maximum,
    minimum,
    pack,
    power,
    store,
    zeros,
)
from echocancel._native.layout import shared

KEYS_HZ = np.array([(low, high) for low in (697, 770, 852, 941) for high in (1209, 1336, 1477, 1633)])
NO_KEY = -1
_LOW, _HIGH = range(2)
_FAR_PURITY = 0.8  # A loudspeaker can make its echo purer than the far end was.
_LEAST_SHARE = 0.12  # for each tone. Telephones send them within 8 dB of each other.
_AUDIBLE = 1e-6  # -60 dBFS, which is far below what any receiver decodes.
_ECHO_HOPS = 100  # A far key can ring on for 0.5 s after the longest delay.


class Keypad(NamedTuple):
    bases: np.ndarray  # (samples, 2, 2, 16): orthonormal waves for each key's two tones, in both phases
    far_hops: np.ndarray  # (16,): for which each key may still come back as an echo
    numbers: np.ndarray  # (16,): each lane's own
    stride: int  # The tones are low, so it reads the audio at 8 to 16 kHz.
    echo_hops: float
    purity: float


def new_keypad(rate: int, window_ms: float, purity: float, max_delay_hops: int) -> Keypad:
    """A key must hold the share `purity` of a window's energy. A longer one is surer, and slower."""
    stride = rate // MIN_RATE
    bases, numbers = _tables(rate / stride, window_ms)
    return Keypad(bases, zeros(WIDTH), numbers, stride, float(max_delay_hops + _ECHO_HOPS), purity)


@lru_cache(maxsize=8)
def _tables(rate: float, window_ms: float) -> tuple[np.ndarray, np.ndarray]:
    angles = (
        2 * np.pi * KEYS_HZ[:, np.newaxis] * np.arange(round(window_ms * rate / 1000))[:, np.newaxis] / rate
    )
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    bases = np.linalg.qr(waves.reshape(WIDTH, -1, 4)).Q.reshape(waves.shape)
    return shared((pack(bases)[0], pack(np.arange(WIDTH))[0]))


@inlined
def _purities(keypad: Keypad, samples: np.ndarray) -> Lanes:
    """Return the share of the newest samples' energy that each key holds, or 0 if it lacks a tone."""
    low = high = lanes(0j)
    energy = 0.0
    for n in range(len(keypad.bases)):
        sample = samples[len(samples) - 1 - n * keypad.stride]
        low = add_product(low, sample, load(keypad.bases, (n, _LOW)))
        high = add_product(high, sample, load(keypad.bases, (n, _HIGH)))
        energy += sample * sample
    unit = 1 / max(energy, _AUDIBLE * len(keypad.bases))
    weaker = minimum(power(low), power(high)) * unit
    return if_greater(weaker, _LEAST_SHARE, (power(low) + power(high)) * unit, 0.0)


@kernel
def note_far_keys(keypad: Keypad, far: np.ndarray, hops: int) -> None:
    """Take the far end's newest samples, `hops` after the last time."""
    left = maximum(load(keypad.far_hops, 0) - hops, 0.0)
    store(keypad.far_hops, 0, if_greater(_purities(keypad, far), _FAR_PURITY, keypad.echo_hops, left))


@kernel
def near_key(keypad: Keypad, mic: np.ndarray) -> int:
    """Return the row of KEYS_HZ that the near end is pressing in the newest samples, or NO_KEY."""
    purities = if_greater(load(keypad.far_hops, 0), 0, 0.0, _purities(keypad, mic))
    best = largest(purities)
    if best < keypad.purity:
        return NO_KEY
    return int(largest(if_greater(best, purities, 0.0, load(keypad.numbers, 0))))
