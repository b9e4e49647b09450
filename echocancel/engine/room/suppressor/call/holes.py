"""Notices holes in the far end: zeros from a tap that ran dry, while the loudspeaker played on.

No filter can predict a hole's echo, so the network is told when one is due. Playback that is cut off looks
the same at first, so it is also told whether such gaps have lately closed again.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.reports import Reports

_KEPT_STEPS = 256  # Holes are remembered for 2.56 s, which is the longest delay at which they are reported.
_LONGEST_HOLE_STEPS = 12  # A gap of more than 0.12 s is a pause.
_EXPECTED_STEPS = 3000  # More holes are expected for 30 s after the last one that closed.

_SCALARS = np.dtype(
    [
        ("gap_steps", "i8"),  # of zeros that began in the middle of a sound
        ("expecting_steps", "i8"),  # counts down
    ]
)


class Holes(NamedTuple):
    marks: np.ndarray  # (_KEPT_STEPS,): a ring that marks the steps that had no far end
    now: np.ndarray  # (1,) of _SCALARS


def new_holes() -> Holes:
    return Holes(np.zeros(_KEPT_STEPS, np.uint8), np.zeros(1, _SCALARS))


@inlined
def _in_hole(holes: Holes, frame: Frame, far_loud: bool) -> bool:
    now = holes.now[0]
    if frame.far_is_zero and (now.gap_steps or far_loud):
        now.gap_steps += 1
        return now.gap_steps <= _LONGEST_HOLE_STEPS
    closed = 1 < now.gap_steps <= _LONGEST_HOLE_STEPS
    now.expecting_steps = _EXPECTED_STEPS if closed else max(now.expecting_steps - 1, 0)
    now.gap_steps = 0
    return False


@inlined
def hole_is_due(holes: Holes, frame: Frame, reports: Reports) -> bool:
    """Take a step, and return whether the echo of a hole is about to reach the microphone."""
    step, delay = frame.hops // 2, max(int(reports.path.delay / (2 * frame.hop)) - 1, 0)
    holes.marks[step % _KEPT_STEPS] = _in_hole(holes, frame, reports.far.loud)
    return reports.path.heard and delay < _KEPT_STEPS and holes.marks[(step - delay) % _KEPT_STEPS] > 0


@inlined
def expects_holes(holes: Holes) -> bool:
    return holes.now[0].expecting_steps > 0
