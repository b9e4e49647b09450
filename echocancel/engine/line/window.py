"""Keeps the line filter's window of the far end over the echo, by delaying the far end whole samples."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel.engine.line.hybrid_filter import LineFilter, reach, restart, take_far

# Room for an echo around its strongest point. G.168's hybrids ring for up to 16 ms, and the search
# can be a hop out.
_BEFORE_MS, _AFTER_MS = 8, 24

_SCALARS = np.dtype(
    [
        ("position", "i8"),  # of the newest sample
        ("offset", "i8"),  # samples from the newest to the window's first tap
        ("delay", "i8"),  # samples from the far end to its strongest echo by the search, or -1
    ]
)


class Window(NamedTuple):
    far: np.ndarray  # a ring of the far end as it came, with no high-pass
    now: np.ndarray  # (1,) of _SCALARS
    before: int
    after: int
    max_offset: int


def new_window(sample_rate: int, taps: int, max_offset: int) -> Window:
    now = np.zeros(1, _SCALARS)
    now["delay"] = -1
    before, after = (min(sample_rate * ms // 1000, taps // 3) for ms in (_BEFORE_MS, _AFTER_MS))
    return Window(np.zeros(max_offset + 4 * taps, np.float32), now, before, after, max_offset)


@inlined
def _past(w: Window, age: int) -> float:
    place = w.now[0].position - age
    return w.far[place if place >= 0 else place + len(w.far)]


@inlined
def delayed(w: Window, sample: float) -> float:
    """Take in a far sample, and return the one that is now at the window's first tap."""
    now = w.now[0]
    now.position = now.position + 1 if now.position + 1 < len(w.far) else 0
    w.far[now.position] = sample
    return _past(w, now.offset)


@kernel
def follow(w: Window, f: LineFilter, delay: int) -> None:
    """The search has found the echo at `delay`. Move the window if it does not cover that well."""
    now, taps = w.now[0], len(f.main)
    now.delay = delay
    if delay <= taps - w.after:
        offset = 0  # a line can have earlier, weaker reflections
    elif now.offset > 0 and w.before <= delay - now.offset <= taps // 2:
        return
    else:
        offset = min(delay - max(taps // 8, 3 * w.before // 2), w.max_offset)
    if offset == now.offset:
        return
    for tap in range(taps):  # the weights stay where they are in time
        source = tap + offset - now.offset
        f.candidate[tap] = f.main[source] if 0 <= source < taps else 0.0
    for tap in range(taps):
        f.main[tap] = f.candidate[tap]
    now.offset = offset
    for age in range(reach(f)):
        take_far(f, _past(w, offset + reach(f) - 1 - age))
    restart(f, f.main)
    f.now[0].silent_samples = 0
