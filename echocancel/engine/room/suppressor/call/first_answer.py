"""Times how long the microphone stays quiet after the far end's first sound.

That quiet rules out every shorter delay, and long delays are rare. So in a call's first syllable, before any
search has an answer, it is the best evidence of whether a sound is the echo or a voice on a headset.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel.engine.room.far_end import FarActivity
from echocancel.engine.room.framing import Frame

_ONSET_STEPS = 20  # The far end's first sound reaches its level within 0.2 s.
_NEW_SOUND = 30.0  # After a rise in its power by this factor, what came before was only its own background.
_SOUND = 8.0  # The quiet ends when the error has this many times the mean power of its noise.

_SCALARS = np.dtype(
    [
        ("first_peak", "f8"),  # the power of the far end's first sound
        ("quiet_steps", "i8"),  # the results
        ("answered", "?"),
    ],
    align=True,
)


class FirstAnswer(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS


def new_first_answer() -> FirstAnswer:
    return FirstAnswer(np.zeros(1, _SCALARS))


@inlined
def time_answer(first: FirstAnswer, frame: Frame, far: FarActivity, over_noise: float) -> None:
    """Take a step. `over_noise` is the error's power over its noise's."""
    now = first.now[0]
    if far.peak > _NEW_SOUND * now.first_peak:
        now.quiet_steps, now.answered = 0, False
    if now.quiet_steps < _ONSET_STEPS:
        now.first_peak = far.peak
    if (far.loud or now.quiet_steps) and not now.answered:
        now.answered = over_noise > _SOUND or frame.mic_is_zero
        now.quiet_steps += 1
