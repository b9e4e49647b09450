"""Passes a keypad's tones as they came, unless the filters show them to be echo.

A steady tone is easy to predict, so the filters cancel some of it by chance. And before the echo is known,
the suppressor cannot tell it from one. A receiver then decodes one key as two, or as none.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, smooth
from echocancel._native.lanes import load, maximum, minimum, store
from echocancel._native.layout import shared
from echocancel.engine.room.framing import Frame, Framing
from echocancel.engine.stages.filter_bank import OVERLAP, FilterBank, energy
from echocancel.engine.stages.keypad import KEYS_HZ, NO_KEY, Keypad, near_key, new_keypad, note_far_keys

_WINDOW_MS, _PURITY = 10, 0.82  # The output lags by 20 ms, so a key is known before it is heard.
_HOLD_STEPS = OVERLAP // 2 + 1  # until it has left the frame
_UNEXPLAINED = 0.25  # The main filter leaves less than this of a tone that is echo.
_REACH_BINS, _BLOCKS = 3.5, 3  # A tone fills the bins this near to it, and all keys lie below 2.4 kHz.

_SCALARS = np.dtype([("key", "i8"), ("steps", "i8")])


class Keys(NamedTuple):
    keypad: Keypad
    tones: np.ndarray  # (16, 2): of each key, in radians a sample
    now: np.ndarray  # (1,) of _SCALARS


def new_keys(bank: FilterBank, rate: int, max_delay: int) -> Keys:
    keypad = new_keypad(rate, _WINDOW_MS, _PURITY, max_delay // bank.hop)
    return Keys(keypad, shared(2 * np.pi * KEYS_HZ / rate), np.zeros(1, _SCALARS))


@inlined
def listen_for_keys(
    keys: Keys, framing: Framing, frame: Frame, main_error: np.ndarray, at_risk: bool
) -> None:
    """Take a step. Nothing can harm a key unless it is `at_risk`."""
    now = keys.now[0]
    now.steps = max(now.steps - 1, 0)
    if frame.hops % OVERLAP == 0 and not frame.far_is_zero:  # A key lasts two frames at least.
        note_far_keys(keys.keypad, framing.far.samples[0], OVERLAP)
    if now.steps or (at_risk and energy(main_error) > _UNEXPLAINED * energy(frame.mic)):
        key = near_key(keys.keypad, frame.mic_samples)
        if key != NO_KEY:
            now.key, now.steps = key, _HOLD_STEPS


@inlined
def is_pressed(keys: Keys) -> bool:
    return keys.now[0].steps > 0


@kernel
def spare_key(keys: Keys, bank: FilterBank, mic: np.ndarray, out: np.ndarray) -> None:
    """Put the microphone back in the bins around the key's two tones."""
    low, high = keys.tones[keys.now[0].key, 0], keys.tones[keys.now[0].key, 1]
    for block in range(_BLOCKS):
        at = load(bank.frequencies, block)
        bins = minimum(maximum(at - low, low - at), maximum(at - high, high - at)) * (
            len(bank.frame) / (2 * np.pi)
        )
        store(out, block, smooth(load(out, block), load(mic, block), clamp(_REACH_BINS - bins, 0, 1)))
