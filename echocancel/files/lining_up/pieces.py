"""The stretches in which the two ends hold the same sound, and which of them are proven to be echo."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from echocancel.engine.reach.causality import Likeness, far_is_cause, look_swapped
from echocancel.engine.reach.matching import RATE

EXACT_MS, ROUGH_MS = 2.0, 20.0  # the error of a delay that the waveforms show, and of one that they do not
MOST_DRIFT = 1e-3  # by which the delay may also have moved, while there was no echo to follow

_MOST_UNSEEN_DRIFT_MS = 10.0  # More could carry an echo's delay to that of a voice that comes back.
_RECENT_RUNS = 8  # of which a piece may be the next. A call has few delays at any one time.
_STEP = RATE // 32  # of an end, for each of its levels that is kept
LEVEL_SECONDS = _STEP / RATE


@dataclass(frozen=True, slots=True)
class Piece:
    """Seconds of the microphone that hold the far end's sound, with no step in its delay."""

    start: float
    end: float
    since: float  # the likeliest time of the step before it, if there is one
    first_ms: float  # the delay at its start, between the files as they are
    last_ms: float
    exact: bool
    far_power: float
    mic_power: float

    @property
    def error_ms(self) -> float:
        return EXACT_MS if self.exact else ROUGH_MS


@dataclass(eq=False)
class Run:
    """Pieces at one delay, but for drift. They are all echo, or none is."""

    pieces: list[Piece] = field(default_factory=list)
    likeness: Likeness = field(default_factory=Likeness)
    present: float = 0.0  # the amount of the far end's sound that the microphone holds

    def goes_on_with(self, piece: Piece) -> bool:
        last = self.pieces[-1]
        drift_ms = min(1000 * MOST_DRIFT * (piece.start - last.end), _MOST_UNSEEN_DRIFT_MS)
        return abs(piece.first_ms - last.last_ms) <= last.error_ms + piece.error_ms + drift_ms

    def starts_within(self, max_delay_ms: float) -> bool:
        first = next((piece for piece in self.pieces if piece.exact), self.pieces[0])
        return -first.error_ms <= first.first_ms <= max_delay_ms


def run_for(piece: Piece, runs: list[Run]) -> Run:
    """Add `piece` to the run that it goes on with, or to a new one. The latest is kept last in `runs`."""
    run = next((run for run in runs[: -_RECENT_RUNS - 1 : -1] if run.goes_on_with(piece)), None)
    if run:
        runs.remove(run)
    runs.append(run := run or Run())
    run.pieces.append(piece)
    return run


def amounts(audio: np.ndarray, step: int) -> np.ndarray:
    """Of sound in each step. By amplitude, a background counts for little and a quiet voice for some.

    It is pre-emphasised, since an offset or a room's rumble says nothing of whose sound there is.
    """
    changes = np.diff(audio, prepend=audio[:1])
    return np.abs(changes[: len(audio) // step * step]).reshape(-1, step).sum(axis=1)


class Sounding:
    """When an end sounds. It takes 460 kB for an hour."""

    def __init__(self) -> None:
        self._amounts = array("f")

    def add(self, audio: np.ndarray) -> None:
        """Take whole seconds, or the last of the audio."""
        self._amounts.frombytes(amounts(audio, _STEP).tobytes())

    @property
    def levels(self) -> np.ndarray:
        return np.frombuffer(self._amounts, np.float32)

    def amount(self, start: float, end: float, delay_ms: float) -> float:
        """Of the sound whose echo is due between these times, at this delay."""
        first, last = (max(round((time - delay_ms / 1000) * RATE / _STEP), 0) for time in (start, end))
        return float(self.levels[first:last].sum(dtype=float))


class Verdict(NamedTuple):
    echoes: list[Run]
    others: list[Run]  # which may be the near voice, as the far end has it too
    swapped: bool


def judge(runs: Sequence[Run], far: Sounding, mic_seconds: float, max_delay_ms: float) -> Verdict:
    if not runs:
        return Verdict([], [], False)
    runs = sorted(runs, key=lambda run: run.pieces[0].start)
    main = max(runs, key=lambda run: run.present)
    share = _share(
        [run for run in runs if run is main or run.likeness.has_path_of(main.likeness)], far, mic_seconds
    )
    echoes = set[Run]()
    for ordered in runs, runs[::-1]:  # The echo on either side of a step vouches for that on the other.
        known: Run | None = None
        for run in ordered:
            proven = far_is_cause(run.likeness, share * (run is main), known.likeness if known else None)
            if proven or run in echoes or _needs_no_proof(run, known, max_delay_ms, bool(echoes)):
                echoes.add(known := run)
    swapped = not echoes and look_swapped(main.likeness, share)
    return Verdict(
        [run for run in runs if run in echoes], [run for run in runs if run not in echoes], swapped
    )


def _needs_no_proof(run: Run, known: Run | None, max_delay_ms: float, any_known: bool) -> bool:
    """The engine follows such a delay by itself, if the far end has not been moved for another."""
    unmoved = known.starts_within(max_delay_ms) if known else not any_known
    return unmoved and run.starts_within(max_delay_ms)


def _share(runs: list[Run], far: Sounding, mic_seconds: float) -> float:
    """How much of the far end's sound, while the microphone was recorded, these runs have found in it."""
    pieces = sorted((piece for run in runs for piece in run.pieces), key=lambda piece: piece.start)
    first, last = pieces[0], pieces[-1]
    due = far.amount(0, first.start, first.first_ms) + far.amount(last.end, mic_seconds, last.last_ms)
    due += sum(far.amount(piece.start, piece.end, piece.first_ms) for piece in pieces)
    for before, after in pairwise(pieces):
        due += min(far.amount(before.end, after.start, ms) for ms in (before.last_ms, after.first_ms))
    return sum(run.present for run in runs) / due if due else 0.0
