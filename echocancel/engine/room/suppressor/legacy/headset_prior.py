"""A hand rule: the longer the microphone stays quiet after the far end's first sound, the likelier a headset.

That quiet rules out every shorter delay. Longer delays are rare, so the sound that ends it is far more likely
a user's voice than an echo. In its first syllable the network cannot tell which. The phase search can within
about 40 ms, long before it is sure of a delay, and its score withdraws the prior.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.suppressor.legacy.inputs import diluted_score

_USUAL_STEPS, _RARE_STEPS = 60, 85  # The prior grows from 0 after 0.6 s of quiet to 1 after 0.85 s.
# In a call's first sound, a voice scores at most the first in the phase search, and an echo at least the
# second.
_VOICE_SCORE, _ECHO_SCORE = 1.85, 2.2
_ONSET_STEPS = 20  # The far end's first sound reaches its level within 0.2 s.
_NEW_SOUND = 30.0  # After a rise in its power by this factor, what came before was only its own background.
_SOUND = 8.0  # The quiet ends when the error has this many times the mean power of its noise.

_SCALARS = np.dtype(
    [
        ("first_peak", "f8"),  # the power of the far end's first sound
        ("quiet_steps", "i8"),
        ("ended", "?"),
    ],
    align=True,
)


class HeadsetPrior(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS


def new_headset_prior() -> HeadsetPrior:
    return HeadsetPrior(np.zeros(1, _SCALARS))


@kernel
def headset_chance(prior: HeadsetPrior, frame: Frame, reports: Reports, over_floor: float) -> float:
    """Take a step, and return the prior, from 0 to 1. `over_floor` is the error's power over its noise's."""
    now, far = prior.now[0], reports.far
    if reports.path.found:
        return 0.0
    if far.peak > _NEW_SOUND * now.first_peak:
        now.quiet_steps, now.ended = 0, False
    if now.quiet_steps < _ONSET_STEPS:
        now.first_peak = far.peak
    if reports.timers.unheard_steps and not now.ended:
        now.ended = over_floor > _SOUND or frame.mic_is_zero
        now.quiet_steps += 1
    rare = (now.quiet_steps - _USUAL_STEPS) / (_RARE_STEPS - _USUAL_STEPS)
    unlike = (_ECHO_SCORE - diluted_score(reports)) / (_ECHO_SCORE - _VOICE_SCORE)
    return max(min(rare, unlike, 1.0), 0.0)
