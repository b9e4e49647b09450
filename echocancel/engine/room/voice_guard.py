"""Chooses what the suppressor's gains are applied to, so that the filters do not nibble at a voice.

In double talk the quietest candidate is often the one that has cancelled some of the voice. So where
a voice stands well above what the slow filter usually leaves, the slow filter's error is used as it
is. On a clean echo path that takes the damage from 21 dB below the voice to about 28. The network
still reads the subtractor's own result, so its verdict cannot feed back on itself.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, load, power, store, zeros
from echocancel.engine.room.subtractor import Subtractor, hold_below, recent_slow_power
from echocancel.filters.subband import SILENCE

_USUAL_RATE = 0.005  # a hop: one second of the far end alone
_RECENT_RATE = 0.3  # a hop
_MARGIN = 5.0  # the slow filter's error over its usual residue, at which the choice is half made
# The subtractor's result over the slow filter's error, across all bins and 0.1 s. Cancelled voice lowers it
# a little, and a path that has changed a lot.
_BEATEN, _UNBEATEN = 0.45, 0.7


class VoiceGuard(NamedTuple):
    usual: np.ndarray  # (2, blocks, 16): the slow filter's error and echo powers, with the far end alone
    echo: np.ndarray  # (blocks, 16): the recent power of its echo estimate
    result: np.ndarray  # (blocks, 2, 16)


def new_voice_guard(blocks: int) -> VoiceGuard:
    return VoiceGuard(zeros(2, blocks, WIDTH), zeros(blocks, WIDTH), zeros(blocks, 2, WIDTH))


@kernel
def guard(
    g: VoiceGuard, s: Subtractor, mic: np.ndarray, voice: float, alone: bool, subtracting: float
) -> None:
    """Fill `g.result`. As `subtracting` falls from 1 to 0, it fades to the microphone itself."""
    rate = _USUAL_RATE if alone else 0.0
    standing = (s.now[0].error_energy + SILENCE) / (s.now[0].slow_energy + SILENCE)
    trust = voice * min(max((standing - _BEATEN) / (_UNBEATEN - _BEATEN), 0.0), 1.0)
    for block in range(len(mic)):
        slow, heard = load(s.slow.error, block), load(mic, block)
        echo = smooth(load(g.echo, block), power(heard - slow) + SILENCE, _RECENT_RATE)
        usual_error = smooth(load(g.usual, (0, block)), power(slow) + SILENCE, rate)
        usual_echo = smooth(load(g.usual, (1, block)), echo, rate)
        store(g.echo, block, echo)
        store(g.usual, (0, block), usual_error)
        store(g.usual, (1, block), usual_echo)

        recent = recent_slow_power(s, block)
        residue = echo * ((usual_error + SILENCE) / (usual_echo + SILENCE))
        share = trust * recent / (recent + _MARGIN * residue)
        chosen = smooth(load(s.error, block), slow, share)
        store(g.result, block, subtracting * chosen + (1 - subtracting) * heard)
    hold_below(g.result, mic)
