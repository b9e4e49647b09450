"""Chooses the lead: the first microphone, unless it is dead or clips where most of the others do not."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import WIDTH, lanes, largest, load, maximum

_LEVEL_RATE, _CLIPPING_RATE = 0.05, 0.005  # Per hop, so 0.1 s and 1 s.
_MOST_LAG = 100.0  # A level is at most this many times its newest frame's, so that a death shows at once.
_DEAD = 3e-3  # This is 25 dB under the others. No talker is so much nearer to them.
# A hop clips if its peak is this near to the highest that the microphone has given. Sound that does not clip
# is seldom there, and a steady tone is there in all the microphones alike.
_AT_CEILING, _CLIPPING_SHARE, _CLIPS_MORE = 0.98, 0.05, 4.0

_MIC = np.dtype([("level", "f8"), ("ceiling", "f8"), ("clipping", "f8")])


class Health(NamedTuple):
    mics: np.ndarray  # of _MIC


def new_health(mics: int) -> Health:
    return Health(np.zeros(mics, _MIC))


@inlined
def note_hop(health: Health, mic: int, samples: np.ndarray, energy: float) -> None:
    """Take one microphone's hop as it came in, and the energy of its frame."""
    now, peaks = health.mics[mic], lanes(0.0)
    for start in range(0, len(samples), WIDTH):
        x = load(samples, min(start, len(samples) - WIDTH))
        peaks = maximum(peaks, maximum(x, 0 - x))
    peak = largest(peaks)
    now.level = min(now.level + _LEVEL_RATE * (energy - now.level), _MOST_LAG * energy)
    now.clipping += _CLIPPING_RATE * (
        (_AT_CEILING * peak < now.ceiling < peak / _AT_CEILING) - now.clipping + 1e-9
    )
    now.ceiling = max(now.ceiling, peak)


@inlined
def _is_faulty(health: Health, mic: int) -> bool:
    own, better = health.mics[mic], 0
    for other in range(len(health.mics)):
        is_alive = health.mics[other].level > _DEAD * own.level
        clips_more = own.clipping > max(_CLIPPING_SHARE, _CLIPS_MORE * health.mics[other].clipping)
        better += own.level < _DEAD * health.mics[other].level or (is_alive and clips_more)
    return 2 * better >= len(health.mics)


@kernel
def best_lead(health: Health, lead: int) -> int:
    """A sound lead is kept, since a new one's path has to be learned."""
    if _is_faulty(health, lead):
        for mic in range(len(health.mics)):
            if not _is_faulty(health, mic):
                return mic
    return lead
