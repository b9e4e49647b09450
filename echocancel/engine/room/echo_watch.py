"""Decides whether there can be an echo at all. Where there cannot, the suppressor steps aside.

That is so when the far end has been silent for longer than an echo lasts, and when it has played for
seconds and left no trace in the microphone, as with a headset. Then the filters' estimate is left
out as well, since all that they could remove is voice.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel.engine.room.aligning.locator import Locator
from echocancel.engine.room.framing import Framing, ends_step
from echocancel.engine.stages.filter_bank import OVERLAP, energy
from echocancel.filters.subband import SILENCE

_AUDIBLE = 3e-5  # of the far end's peak power: 45 dB below it
_LOUD = 1e-3
_LEAST_POWER = 1e-10
_PEAK_DECAY = 1 - 1 / 3000  # a step, so 30 s
_RING_STEPS = 80  # 0.8 s: how long a room rings after the far end has stopped
_PAUSE_STEPS = 25  # with nothing loud, after which the far end's next sound begins a turn
_FADE = 1 / 30  # a step: stepping aside takes 0.3 s, so that it does not click
_FIRST_PATIENCE = 300  # 3 s of far-end sound: the search needs 0.2 s, but far longer in double talk
_SUSPECTED_STEPS = 250  # of that time, and fading through the last third, an echo is still expected
_PATIENCE = 3000  # 30 s, once an echo has been found: a headset is then the less likely reason
_SUSPICIOUS = 7.0  # a score in the search that is worth the suppressor's attention, before it is proof

_SCALARS = np.dtype(
    [
        ("far_power", "f8"),  # before any delay
        ("far_peak", "f8"),
        ("tried_peak", "f8"),  # the far end's peak when `unproven_steps` began
        ("quiet_steps", "i8"),
        ("pause_steps", "i8"),
        ("turn_steps", "i8"),  # since the far end's turn began
        ("unproven_steps", "i8"),  # of far-end sound since the last sign of an echo
        ("subtracting", "f8"),  # the results, from 0 to 1: how much of the filters' work to use,
        ("engaged", "f8"),  # and how much of the suppressor's
    ]
)


class EchoWatch(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS


def new_echo_watch() -> EchoWatch:
    now = np.zeros(1, _SCALARS)
    now["quiet_steps"] = now["pause_steps"] = now["turn_steps"] = 1 << 30
    return EchoWatch(now)


@inlined
def suspicion(w: EchoWatch) -> float:
    """From 1 to 0: how likely an echo still is, as the far end plays on and none is found."""
    left = (_SUSPECTED_STEPS - w.now[0].unproven_steps) / (_SUSPECTED_STEPS / 3)
    return w.now[0].engaged * min(max(left, 0.0), 1.0)


@inlined
def _note_far(w: EchoWatch, far_power: float) -> None:
    now = w.now[0]
    now.far_power = far_power
    now.far_peak = max(far_power, _PEAK_DECAY * now.far_peak, SILENCE)
    loud = far_power > max(_LOUD * now.far_peak, _LEAST_POWER)
    now.quiet_steps = 0 if far_power > max(_AUDIBLE * now.far_peak, _LEAST_POWER) else now.quiet_steps + 1
    now.turn_steps = 0 if loud and now.pause_steps > _PAUSE_STEPS else now.turn_steps + 1
    now.pause_steps = 0 if loud else now.pause_steps + 1
    now.unproven_steps += loud


@kernel
def watch(w: EchoWatch, f: Framing, loc: Locator) -> None:
    """Take the first hop of each step."""
    if ends_step(f):
        return
    now, echo, search = w.now[0], loc.now[0], loc.ears.search
    _note_far(w, energy(loc.ears.played) / (OVERLAP * f.bank.hop // 2))
    if (echo.found and not echo.absent_hops) or now.far_peak > 10 * now.tried_peak:
        now.unproven_steps, now.tried_peak = 0, now.far_peak  # a much louder far end is a new question
    plausible = now.unproven_steps < (_PATIENCE if echo.found else _FIRST_PATIENCE)
    plausible |= search.now[0].score > _SUSPICIOUS and search.now[0].held > 0
    possible = plausible and now.quiet_steps < search.max_lag // 2 + _RING_STEPS
    now.subtracting = 1.0 if plausible else max(now.subtracting - _FADE, 0.0)
    now.engaged = 1.0 if possible else max(now.engaged - _FADE, 0.0)
