"""Notices holes in the far end: zeros from a tap that ran dry while the loudspeaker played on.

No filter can predict the echo of what is missing, and it sounds like a voice. So while that echo arrives, the
near end is believed no more than it was just before. Playback that is cut off looks the same at first, so
nothing is done until the far end has had a hole that closed again.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel.engine.room.aligning.locator import Locator, hears_echo
from echocancel.engine.room.echo_watch import EchoWatch
from echocancel.engine.room.framing import Framing
from echocancel.engine.stages.history import ends_in_zeros

_KEPT_STEPS = 256  # of the far end's past, and so the longest delay at which this works
_LONGEST_STEPS = 12  # a longer gap is a pause
_RING_STEPS = 12  # after a hole's echo, while the room still rings with it
_WARY_STEPS = 3000  # 30 s from the last hole
_LIFT = 2.0  # on the chance of near speech, so that a likely voice is left whole

_SCALARS = np.dtype(
    [
        ("gap_steps", "i8"),  # of zeros that began in the middle of a sound
        ("wary_steps", "i8"),  # these two count down
        ("ringing_steps", "i8"),
        ("belief", "f8"),  # in a near voice, before the hole's echo came
    ]
)


class Holes(NamedTuple):
    missing: np.ndarray  # (_KEPT_STEPS,): a ring of the steps that had no far end
    now: np.ndarray  # (1,) of _SCALARS


def new_holes() -> Holes:
    return Holes(np.zeros(_KEPT_STEPS, np.uint8), np.zeros(1, _SCALARS))


@inlined
def _in_hole(h: Holes, f: Framing, w: EchoWatch) -> bool:
    now = h.now[0]
    if ends_in_zeros(f.far) and (now.gap_steps or not w.now[0].pause_steps):
        now.gap_steps += 1
        return now.gap_steps <= _LONGEST_STEPS
    now.wary_steps = _WARY_STEPS if 1 < now.gap_steps <= _LONGEST_STEPS else max(now.wary_steps - 1, 0)
    now.gap_steps = 0
    return False


@kernel
def near_ceiling(h: Holes, f: Framing, loc: Locator, w: EchoWatch, speaking: float) -> float:
    """Take a step, and the last one's chance of near speech. Return a limit for the near end's share."""
    now, step = h.now[0], f.clock[0] // 2
    h.missing[step % _KEPT_STEPS] = _in_hole(h, f, w)
    late = max(int(loc.now[0].delay / (2 * f.bank.hop)) - 1, 0)
    if not now.ringing_steps:
        now.belief = min(_LIFT * speaking, 1.0)
    due = now.wary_steps and hears_echo(loc) and late < _KEPT_STEPS and h.missing[(step - late) % _KEPT_STEPS]
    now.ringing_steps = _RING_STEPS if due else max(now.ringing_steps - 1, 0)
    return now.belief if now.ringing_steps else 1.0
