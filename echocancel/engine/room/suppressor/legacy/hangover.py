"""A hand rule: caps the near end's mask at moments when echo that no filter could predict is likely.

The network would take such echo for a voice. So at two moments, the near end is believed no more than it
was just before:

- After a hole in the far end, which is zeros from a tap that ran dry while the loudspeaker played on.
  Playback that is cut off looks the same at first, so holes count only once one has closed again.
- Just before a talk spurt's echo is due, because a playback buffer may have grown shorter in the pause.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.reports import Reports

_KEPT_STEPS = 256  # Holes are remembered for 2.56 s, which is the longest delay at which they are covered.
_LONGEST_HOLE_STEPS = 12  # A gap of more than 0.12 s is a pause.
_HANGOVER_STEPS = 12  # The cap lasts 0.12 s after a hole, while the room still rings with its echo.
_HOLES_EXPECTED_STEPS = 3000  # Zeros count as a hole for 30 s after the last one that closed.
_SOONER_STEPS = 12  # A talk spurt's echo may come up to 0.12 s before it is due.
# Per step. The mean chance of speech must be slow enough to outlast the echo's first sound.
_SPEECH_RATE = 0.1
_MARGIN = 2.0  # The cap is this many times that mean, so that a likely voice is left whole.

_SCALARS = np.dtype(
    [
        ("gap_steps", "i8"),  # of zeros that began in the middle of a sound
        ("expecting_steps", "i8"),  # these two count down
        ("hangover_steps", "i8"),
        ("slipped", "f8"),  # the slips so far, when this talk spurt began
        ("sooner_steps", "f8"),  # by which its echo may come early
        ("speech", "f8"),  # the mean chance of near speech before the cap began
    ]
)


class Hangover(NamedTuple):
    holes: np.ndarray  # (_KEPT_STEPS,): a ring that marks the steps that had no far end
    now: np.ndarray  # (1,) of _SCALARS


def new_hangover() -> Hangover:
    return Hangover(np.zeros(_KEPT_STEPS, np.uint8), np.zeros(1, _SCALARS))


@inlined
def _in_hole(hangover: Hangover, frame: Frame, far_loud: bool) -> bool:
    now = hangover.now[0]
    if frame.far_is_zero and (now.gap_steps or far_loud):
        now.gap_steps += 1
        return now.gap_steps <= _LONGEST_HOLE_STEPS
    closed = 1 < now.gap_steps <= _LONGEST_HOLE_STEPS
    now.expecting_steps = _HOLES_EXPECTED_STEPS if closed else max(now.expecting_steps - 1, 0)
    now.gap_steps = 0
    return False


@inlined
def _hole_is_due(hangover: Hangover, frame: Frame, reports: Reports) -> bool:
    step, delay = frame.hops // 2, max(int(reports.path.delay / (2 * frame.hop)) - 1, 0)
    hangover.holes[step % _KEPT_STEPS] = _in_hole(hangover, frame, reports.far.loud)
    expected = hangover.now[0].expecting_steps > 0 and reports.path.heard and delay < _KEPT_STEPS
    return expected and hangover.holes[(step - delay) % _KEPT_STEPS] > 0


@inlined
def _spurt_is_nearly_due(hangover: Hangover, frame: Frame, reports: Reports) -> bool:
    """A player that has slipped through one talk spurt starts the next on time, and so that much sooner."""
    now, path, step = hangover.now[0], reports.path, 2 * frame.hop
    if not reports.far.spurt_steps:
        now.sooner_steps = _SOONER_STEPS + max(reports.timers.slipped - now.slipped, 0.0) / step
        now.slipped = reports.timers.slipped
    return (
        path.has_path and path.heard and 0 < path.delay / step - reports.far.spurt_steps <= now.sooner_steps
    )


@kernel
def near_cap(hangover: Hangover, frame: Frame, reports: Reports, speech: float) -> float:
    """Take a step, and the last step's chance of near `speech`. Return the most that the near mask may be."""
    now = hangover.now[0]
    hole = _hole_is_due(hangover, frame, reports)
    early = _spurt_is_nearly_due(hangover, frame, reports)
    now.hangover_steps = _HANGOVER_STEPS if hole else max(now.hangover_steps - 1, 0)
    if now.hangover_steps or early:
        return min(_MARGIN * now.speech, 1.0)
    now.speech += _SPEECH_RATE * (speech - now.speech)
    return 1.0
