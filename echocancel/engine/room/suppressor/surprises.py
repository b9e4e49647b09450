"""Notices echo that the filters cannot have predicted, and that would pass for a voice.

It comes at three moments, and in each the near end is believed no more than it was just before:

- After a hole in the far end: zeros from a tap that ran dry while the loudspeaker played on. Playback that is
  cut off looks the same at first, so holes count only once one has closed again.
- After the path's gain has leapt, as on unmuting.
- Just before a turn's echo is due, because a playback buffer may have grown shorter in the pause.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel.engine.room.aligning.locator import Locator, hears_echo
from echocancel.engine.room.echo_watch import EchoWatch
from echocancel.engine.room.framing import Framing
from echocancel.engine.room.subtracting.path_gain import PathGain
from echocancel.engine.stages.history import ends_in_zeros

_KEPT_STEPS = 256  # of the far end's past, and so the longest delay at which this works
_LONGEST_STEPS = 12  # a longer gap is a pause
_RING_STEPS = 12  # after such an echo, while the room still rings with it
_WARY_STEPS = 3000  # 30 s from the last hole
_LEAP, _GAIN_DECAY = 2.0, 0.97  # times the path's recent gain, which halves in a quarter of a second
_SOONER_STEPS = 12  # by which a turn's echo may come early
_BELIEF_RATE = 0.1  # a step: slow enough to outlast the echo's first sound
_LIFT = 2.0  # on the chance of near speech, so that a likely voice is left whole

_SCALARS = np.dtype(
    [
        ("gap_steps", "i8"),  # of zeros that began in the middle of a sound
        ("wary_steps", "i8"),  # these two count down
        ("ringing_steps", "i8"),
        ("belief", "f8"),  # in a near voice, before that echo came
        ("gain", "f8"),  # the path's recent peak
    ]
)


class Surprises(NamedTuple):
    missing: np.ndarray  # (_KEPT_STEPS,): a ring of the steps that had no far end
    now: np.ndarray  # (1,) of _SCALARS


def new_surprises() -> Surprises:
    return Surprises(np.zeros(_KEPT_STEPS, np.uint8), np.zeros(1, _SCALARS))


@inlined
def _in_hole(h: Surprises, f: Framing, w: EchoWatch) -> bool:
    now = h.now[0]
    if ends_in_zeros(f.far) and (now.gap_steps or not w.now[0].pause_steps):
        now.gap_steps += 1
        return now.gap_steps <= _LONGEST_STEPS
    now.wary_steps = _WARY_STEPS if 1 < now.gap_steps <= _LONGEST_STEPS else max(now.wary_steps - 1, 0)
    now.gap_steps = 0
    return False


@inlined
def _hole_is_due(h: Surprises, f: Framing, loc: Locator, w: EchoWatch) -> bool:
    step, late = f.clock[0] // 2, max(int(loc.now[0].delay / (2 * f.bank.hop)) - 1, 0)
    h.missing[step % _KEPT_STEPS] = _in_hole(h, f, w)
    return h.now[0].wary_steps > 0 and late < _KEPT_STEPS and h.missing[(step - late) % _KEPT_STEPS] > 0


@kernel
def near_ceiling(h: Surprises, f: Framing, loc: Locator, g: PathGain, w: EchoWatch, speaking: float) -> float:
    """Take a step, and the last one's chance of near speech. Return a limit for the near end's share."""
    now, path = h.now[0], g.now[0]
    leapt = path.steady_hops <= 2 and path.gain > _LEAP * now.gain
    now.gain = max(path.gain, _GAIN_DECAY * now.gain)
    surprised = (_hole_is_due(h, f, loc, w) and hears_echo(loc)) or (leapt and path.proven)
    now.ringing_steps = _RING_STEPS if surprised else max(now.ringing_steps - 1, 0)
    early = 0 < loc.now[0].delay / (2 * f.bank.hop) - w.now[0].turn_steps <= _SOONER_STEPS
    if now.ringing_steps or (early and path.proven and hears_echo(loc)):
        return min(_LIFT * now.belief, 1.0)
    now.belief += _BELIEF_RATE * (speaking - now.belief)
    return 1.0
