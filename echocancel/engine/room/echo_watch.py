"""Decides whether there can be an echo at all. Where there cannot, the suppressor steps aside.

That is so when the far end has been silent for longer than an echo lasts, and when it has played for
seconds and left no trace in the microphone, as with a headset. Then the filters' estimate is left
out as well, since all that they could remove is voice.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel.engine.room.alignment import Alignment
from echocancel.engine.room.framing import Framing
from echocancel.engine.stages.filter_bank import OVERLAP, energy
from echocancel.filters.subband import SILENCE

_AUDIBLE = 3e-5  # of the far end's peak power: 45 dB below it
_LEAST_POWER = 1e-10
_PEAK_DECAY = 1 - 1 / 6000  # a hop, so 30 s
_RING_HOPS = 160  # 0.8 s: how long a room rings after the far end has stopped
_FADE = 1 / 60  # a hop: stepping aside takes 0.3 s, so that the background swells and does not click
_FIRST_PATIENCE = 600  # 3 s of far-end sound: the search needs 0.2 s, but far longer in double talk
_PATIENCE = 6000  # 30 s, once an echo has been found: a headset is then the less likely reason

_SCALARS = np.dtype(
    [
        ("far_power", "f8"),  # before any delay
        ("far_peak", "f8"),
        ("tried_peak", "f8"),  # the far end's peak when `unproven_hops` began
        ("quiet_hops", "i8"),
        ("unproven_hops", "i8"),  # of far-end sound since the last sign of an echo
        ("subtracting", "f8"),  # the results, from 0 to 1: how much of the filters' work to use,
        ("engaged", "f8"),  # and how much of the suppressor's
    ]
)


class EchoWatch(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS


def new_echo_watch() -> EchoWatch:
    now = np.zeros(1, _SCALARS)
    now["quiet_hops"] = 1 << 30
    return EchoWatch(now)


@kernel
def watch(w: EchoWatch, f: Framing, a: Alignment) -> None:
    now, found, evidence = w.now[0], a.now[0].found, a.now[0].evidence
    far_power = energy(f.played) / (OVERLAP * f.bank.hop // 2)
    delay_hops = a.now[0].lag if found else a.search.now[0].max_lag  # the longest that it can be
    now.far_power = far_power
    now.far_peak = max(far_power, _PEAK_DECAY * now.far_peak, SILENCE)
    audible = far_power > max(_AUDIBLE * now.far_peak, _LEAST_POWER)
    now.quiet_hops = 0 if audible else now.quiet_hops + 1
    now.unproven_hops += far_power > max(1e-3 * now.far_peak, _LEAST_POWER)
    if evidence or now.far_peak > 10 * now.tried_peak:  # a much louder far end is a new question
        now.unproven_hops, now.tried_peak = 0, now.far_peak
    plausible = now.unproven_hops < (_PATIENCE if found else _FIRST_PATIENCE)
    possible = plausible and now.quiet_hops < delay_hops + _RING_HOPS
    now.subtracting = 1.0 if plausible else max(now.subtracting - _FADE, 0.0)
    now.engaged = 1.0 if possible else max(now.engaged - _FADE, 0.0)
