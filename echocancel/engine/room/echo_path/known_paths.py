"""Remembers the last two echo paths that worked, so that one which returns need not be learned again.

The path in use is among them. That is how the filter follows a long jump in delay: its own path is recognised
at the new delay.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel.engine.room.delay.estimator import DelayEstimator, search_report
from echocancel.engine.room.echo_path.signatures import (
    Signatures,
    match_signature,
    new_signatures,
    similarity,
    take_signature,
)
from echocancel.engine.room.subtractor.snapshots import (
    Snapshots,
    new_snapshots,
    restore_snapshot,
    take_snapshot,
)
from echocancel.engine.room.subtractor.subtractor import Subtractor, active_hops

PATHS = 2
NO_PATH = -1
_SAME_PATH = 0.7  # A path replaces a known one whose signature it resembles this much.

_PATH = np.dtype(
    [
        ("drift", "f8"),  # each route has its own clock
        ("last_used", "i8"),  # in active hops, or 0 if this place is empty
    ]
)
_SCALARS = np.dtype(
    [
        ("in_use", "i8"),  # the path that the filter holds, or NO_PATH
        ("unsaved", "?"),  # the filter has worked since it was last remembered
    ],
    align=True,
)


class KnownPaths(NamedTuple):
    snapshots: Snapshots
    signatures: Signatures  # with one more place, for the path that is being compared with the others
    paths: np.ndarray  # (PATHS,) of _PATH
    now: np.ndarray  # (1,) of _SCALARS

    def restore(self, has_weights: bool) -> None:
        """A saved state's path is worth remembering, even if this call never sees it work."""
        self.now["unsaved"] = has_weights


class Match(NamedTuple):
    path: int  # or NO_PATH
    lag: float  # of its strongest echo, in hops from the newest far frame
    start: float  # the lag at which the window must then start
    drift: float
    in_use: bool


def new_known_paths(sub: Subtractor) -> KnownPaths:
    now = np.zeros(1, _SCALARS)
    now["in_use"] = NO_PATH
    return KnownPaths(new_snapshots(sub, PATHS), new_signatures(PATHS + 1), np.zeros(PATHS, _PATH), now)


@inlined
def note_progress(known: KnownPaths) -> None:
    """The filter is working, so it is now better than its snapshot."""
    known.now[0].unsaved = True


@inlined
def leave_path(known: KnownPaths) -> None:
    """The filter has been cleared."""
    known.now[0].in_use = NO_PATH


@inlined
def _place_for(known: KnownPaths, sub: Subtractor) -> int:
    """Return the known path that the filter resembles, or else the one that has lain unused for longest."""
    take_signature(known.signatures, PATHS, sub)
    oldest = 0
    for path in range(PATHS):
        if similarity(known.signatures, PATHS, path) > _SAME_PATH:
            return path
        if known.paths[path].last_used < known.paths[oldest].last_used:
            oldest = path
    return oldest


@kernel
def remember_path(known: KnownPaths, sub: Subtractor, drift: float) -> None:
    """Keep the main filter, if it has worked since it was last kept."""
    now = known.now[0]
    if now.unsaved:
        path = _place_for(known, sub)
        take_signature(known.signatures, path, sub)
        take_snapshot(known.snapshots, path, sub)
        known.paths[path].drift, known.paths[path].last_used = drift, active_hops(sub) + 1
        now.in_use, now.unsaved = path, False


@kernel
def recognise_path(known: KnownPaths, estimator: DelayEstimator, least: float) -> Match:
    """Return the path that is most like the phase search's best lag, if its correlation is above `least`."""
    searches, best, chosen, lag = search_report(estimator), least, NO_PATH, 0.0
    for path in range(PATHS):
        if not known.paths[path].last_used:
            continue
        for tried in range(
            max(searches.phase_lag - 1, 0), min(searches.phase_lag + 2, len(estimator.phase.scores))
        ):
            correlation, peak = match_signature(known.signatures, path, estimator, tried)
            if correlation > best:
                best, chosen, lag = correlation, path, searches.first_lag + peak
    if chosen == NO_PATH:
        return Match(chosen, 0.0, 0.0, 0.0, False)
    start = lag - known.snapshots.strongest_taps[chosen]
    return Match(chosen, lag, start, known.paths[chosen].drift, chosen == known.now[0].in_use)


@inlined
def recall_path(known: KnownPaths, path: int, sub: Subtractor) -> None:
    """Make a known path the main filter's."""
    restore_snapshot(known.snapshots, path, sub)
    known.paths[path].last_used = active_hops(sub) + 1
    known.now[0].in_use, known.now[0].unsaved = path, False
