"""Tells the suppressor to spare a keypad's tones. With no latency, it must know of them at once."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lanes import zeros
from echocancel.engine.config import Config
from echocancel.engine.stages.keypad import NO_KEY, Keypad, near_key, new_keypad

# In five minutes of speech, no window had this share of its energy in a key. At 0.85, 19 had.
_WINDOW_MS, _PURITY = 6, 0.9
_INTERVAL_MS = 1  # between looks, while the suppressor is turning a sound down
_HOLD_MS = 10  # A peak of echo can hide a key for this long.

_SCALARS = np.dtype([("place", "i8"), ("until_look", "i8"), ("held", "i8")])


class Keys(NamedTuple):
    keypad: Keypad
    errors: np.ndarray  # the filter's newest, in a ring that is written twice
    now: np.ndarray  # (1,) of _SCALARS
    interval: int
    hold: int


def new_keys(config: Config, hop: int) -> Keys:
    keypad = new_keypad(config.sample_rate, _WINDOW_MS, _PURITY, config.samples(config.max_delay_ms) // hop)
    errors, now = zeros(2 * len(keypad.bases) * keypad.stride), np.zeros(1, _SCALARS)
    return Keys(keypad, errors, now, config.samples(_INTERVAL_MS), config.samples(_HOLD_MS))


@inlined
def is_pressed(keys: Keys, error: float, at_risk: bool) -> bool:
    """Take a sample of the filter's error, which is `at_risk` if a key in it would be turned down."""
    now, size = keys.now[0], len(keys.errors) // 2
    keys.errors[now.place] = keys.errors[now.place + size] = error
    now.place = now.place + 1 if now.place + 1 < size else 0
    now.until_look, now.held = max(now.until_look - 1, 0), max(now.held - 1, 0)
    if not now.until_look and (at_risk or now.held):
        now.until_look = keys.interval
        if near_key(keys.keypad, keys.errors[: now.place + size]) != NO_KEY:
            now.held = keys.hold
    return now.held > 0
