"""What a canceller reports about itself."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["idle", "searching", "cancelling", "no_echo", "uncancelled"]


@dataclass(frozen=True, kw_only=True)
class Stats:
    """A snapshot. With several microphones, the figures are the first one's."""

    delay_ms: float | None = None
    """From the far end to its strongest echo in the microphone. None while no echo is found."""

    drift_ppm: float = 0.0
    """How fast that delay grows: positive when the microphone's clock is the faster. 0 until measured."""

    erle_db: float = 0.0
    """Microphone over output, across the last second or two in which the far end talked alone."""

    converged: bool = False
    """Whether the filter has learned the echo path."""

    far_active: bool = False
    """Whether the far end is making sound."""

    near_active: bool = False
    """Whether someone is speaking at the near end, on any microphone."""

    status: Status = "idle"
    """What is known of the echo. It lasts through the far end's pauses.

    "idle": the far end has not sounded yet. "searching": it has, and there is no verdict yet.
    "cancelling": an echo was found, and is being removed. "no_echo": the microphone does not hold the far
    end, as with a headset. "uncancelled": it does, and the echo is beyond the canceller's reach.
    """

    far_late: bool = False
    """Whether the far end arrives after its own echo, which then stays. The near voice coming back
    in the far end does not count.
    """

    bad_samples: int = 0
    """Samples that were NaN, infinite or huge, and were replaced with silence."""

    far_underruns: int = 0
    """Frames for which `capture` had no far end queued, and assumed silence."""

    uncancelled_delay_ms: float | None = None
    """From the far end to its echo while `status` is "uncancelled", and None otherwise.

    It is negative if the far end arrives after its own echo, and else longer than 10 s.
    """

    near_probability: float = 0.0
    """The chance, from 0 to 1, that someone has been speaking at the near end for the last 40 ms.

    `near_active` turns on when it passes 0.8. The line profile gives only 0 or 1.
    """

    gain_db: float = 0.0
    """The gain that `gain_control` gives the near voice, and 0 without it."""
