"""What every kind of search for echo that stays has in common."""

from dataclasses import dataclass
from typing import Literal

Cause = Literal["far_late", "delay_out_of_range", "too_far_apart", "no_far_end", "unknown"]

LITTLE_REMOVED = 0.1  # of the microphone's energy. If more than this is left, the output may hold echo.
AUDIBLE = 0.03  # of the echo's power, so 15 dB down. Less is a pause, or the background.
LEAST_SECONDS = 1.5  # of echo in one span. The engine may need nearly that to learn a room.
PAUSE_SECONDS = 5.0  # echo on both sides of a shorter pause is one span
_MAX_SPANS = 1_000  # of each cause. The last then grows, so that an endless pipe takes no more room.


@dataclass
class Span:
    """Seconds of the output in which echo stays."""

    start: float
    end: float
    cause: Cause
    sounding: float  # the seconds of it in which the echo sounds
    delay_ms: float | None = None  # after the far end as the engine got it, at the end

    def overlaps(self, start: float, end: float) -> bool:
        return start < self.end and self.start < end


def add_span(spans: list[Span], new: Span) -> None:
    """Join `new` to the last of `spans`, unless a long pause lies between them."""
    if spans and new.start - spans[-1].end > PAUSE_SECONDS and spans[-1].sounding < LEAST_SECONDS:
        spans.pop()
    if not spans or (new.start - spans[-1].end > PAUSE_SECONDS and len(spans) < _MAX_SPANS):
        spans.append(new)
    else:
        spans[-1].end, spans[-1].delay_ms = new.end, new.delay_ms
        spans[-1].sounding += new.sounding
