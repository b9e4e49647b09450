"""Counts how long the microphone stays still once the far end has first sounded.

That rules out every shorter delay. Longer ones are rare, so the sound that ends a long stillness is far more
likely a user on a headset than an echo. In its first syllable the network cannot tell which.
The delay search can within about 40 ms, long before it is sure of a delay, and that ends the doubt.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel.engine.room.aligning.locator import Locator
from echocancel.engine.room.echo_watch import EchoWatch
from echocancel.engine.room.framing import Framing
from echocancel.engine.stages.filter_bank import energy
from echocancel.engine.stages.history import ends_in_zeros

_USUAL_STEPS, _RARE_STEPS = 60, 85  # delays: the odds grow from the first to the second
_CHANCE_SCORE, _ECHO_SCORE = 1.85, 2.2  # in the delay search: the most that a voice gets, and an echo's first
_ONSET_STEPS = 20  # in which the far end's first sound reaches its level
_NEW_SOUND = 30.0  # times that level's power: what came before was only the far end's own background
_STIRRED = 8.0  # times the microphone's background
_LEVEL_RATE, _BACKGROUND_RISE = 0.3, 1.008  # a step

_SCALARS = np.dtype(
    [
        ("level", "f8"),  # the microphone's smoothed energy,
        ("background", "f8"),  # and its valleys
        ("first_peak", "f8"),  # of the far end's power
        ("steps", "i8"),
        ("ended", "?"),
    ]
)


class Stillness(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS


def new_stillness() -> Stillness:
    return Stillness(np.zeros(1, _SCALARS))


@kernel
def doubt_of_echo(s: Stillness, f: Framing, loc: Locator, w: EchoWatch) -> float:
    """Take a step. Return from 0 to 1 how unlikely the stillness makes an echo."""
    now, far, heard = s.now[0], w.now[0], energy(f.heard)
    if loc.now[0].found:
        now.steps, now.ended = 0, True
        return 0.0
    now.level = heard if f.clock[0] <= 4 else now.level + _LEVEL_RATE * (heard - now.level)
    now.background = now.level if f.clock[0] <= 4 else min(now.level, _BACKGROUND_RISE * now.background)
    if far.far_peak > _NEW_SOUND * now.first_peak:
        now.steps, now.ended = 0, False
    if now.steps < _ONSET_STEPS:
        now.first_peak = far.far_peak
    if far.unproven_steps and not now.ended:
        now.ended = now.level > _STIRRED * now.background or ends_in_zeros(f.mic)
        now.steps += 1
    rare = (now.steps - _USUAL_STEPS) / (_RARE_STEPS - _USUAL_STEPS)
    unlike = (_ECHO_SCORE - loc.ears.search.now[0].score) / (_ECHO_SCORE - _CHANCE_SCORE)
    return max(min(rare, unlike, 1.0), 0.0)
