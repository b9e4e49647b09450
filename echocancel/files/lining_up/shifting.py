"""When the far end must be moved to keep its echo in the engine's range, and a reader that moves it."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from echocancel.files.lining_up.pieces import MOST_DRIFT, ROUGH_MS, Piece
from echocancel.files.lining_up.tape import Tape
from echocancel.formats.reader import Reader

_LEAST_STEP_MS = 20.0  # a smaller step may be only another reflection becoming the strongest
_MARGIN_MS = 100.0  # a new shift leaves this much delay, as room for drift and for sound before the peak
_LEAST_RANGE_MS = 15.0  # in which an echo can be kept, with a margin on either side
_LEAST_MARGIN_MS = 10.0  # once the far end has been moved, it is moved again before less than this is left
# The echo of far end that is skipped cannot be cancelled, so in mid-sound a shift makes only this much room.
_ROOM_TO_DRIFT_MS = 200.0


@dataclass(frozen=True)
class Step:
    """A jump in the delay between the files. Its fields are keys in `--json`."""

    at_seconds: float  # in the microphone
    step_ms: float  # negative if the microphone lost audio or the far end gained some


class Shift(NamedTuple):
    since: float  # seconds into the microphone
    ms: float  # how much later the far end is played from then on


NO_SHIFT = (Shift(0.0, 0.0),)


def is_step(before: Piece, after: Piece) -> bool:
    errors = sum(ROUGH_MS for piece in (before, after) if not piece.exact)
    drift_ms = 1000 * MOST_DRIFT * (after.start - before.end)
    return abs(after.first_ms - before.last_ms) > _LEAST_STEP_MS + errors + drift_ms


def find_steps(pieces: Sequence[Piece]) -> tuple[Step, ...]:
    return tuple(
        Step(round(after.since, 2), round(after.first_ms - before.last_ms, 1))
        for before, after in pairwise(pieces)
        if is_step(before, after)
    )


def plan_shifts(pieces: Sequence[Piece], returns: Sequence[Piece], max_delay_ms: float) -> tuple[Shift, ...]:
    """The far end is moved only when the echo would leave the range. The first shift holds from the start."""
    shifts, before, range_ms = list(NO_SHIFT), None, min([max_delay_ms, *_leads(pieces, returns)])
    for run in _runs(pieces):
        for index, piece in enumerate(run):
            shift = shifts[-1].ms
            # Before the first echo, a shift costs nothing. So it is made then, if drift will call for one.
            longest_ms = range_ms if shift else max_delay_ms
            if not all(_fits(one, shift, longest_ms) for one in ([piece] if before else run)):
                if before is None:
                    shifts = [Shift(0.0, _covering(run, range_ms, range_ms))]
                else:
                    ahead = run[index:]
                    shifts.append(_next_shift(shifts[-1], before, ahead, not index, range_ms))
            before = piece
    return tuple(shifts)


def _leads(pieces: Sequence[Piece], returns: Sequence[Piece]) -> Iterator[float]:
    """How far each return lies before the echo beside it. A longer delay would bring it in range."""
    starts = [piece.start for piece in pieces]
    for back in returns if pieces else ():
        index = bisect_right(starts, back.start)
        echo_ms = pieces[index - 1].last_ms if index else pieces[0].first_ms
        if (lead_ms := echo_ms - back.first_ms) > _LEAST_RANGE_MS:
            yield lead_ms


def shift_at(shifts: Sequence[Shift], times: Iterable[float]) -> list[float]:
    """The shift in ms at each of `times`, which are above 0."""
    starts = [shift.since for shift in shifts]
    return [shifts[bisect_right(starts, time) - 1].ms for time in times]


def _runs(pieces: Sequence[Piece]) -> Iterator[Sequence[Piece]]:
    """The pieces between one step and the next."""
    steps = [index + 1 for index, pair in enumerate(pairwise(pieces)) if is_step(*pair)]
    return (pieces[start:end] for start, end in pairwise([0, *steps, len(pieces)]))


def _fits(piece: Piece, shift_ms: float, max_delay_ms: float) -> bool:
    """A delay that is out of range by less than its error may be within it."""
    margin = min(_LEAST_MARGIN_MS, max_delay_ms / 4) if shift_ms else -piece.error_ms
    return all(margin <= ms - shift_ms <= max_delay_ms - margin for ms in (piece.first_ms, piece.last_ms))


def _next_shift(
    last: Shift, before: Piece, ahead: Sequence[Piece], stepped: bool, max_delay_ms: float
) -> Shift:
    """At a step the far end is moved by just as much, so that the engine's filter fits on as it is."""
    piece = ahead[0]
    ms = last.ms + piece.first_ms - before.last_ms
    if not (stepped and _fits(piece, ms, max_delay_ms)):
        ms = _covering(ahead, max_delay_ms, _ROOM_TO_DRIFT_MS)
    # The far end goes ahead of its echo, so it changes over that much sooner.
    since = (piece.since if stepped else before.end) - max(piece.first_ms - ms, 0) / 1000
    return Shift(max(since, last.since), ms)


def _covering(pieces: Sequence[Piece], max_delay_ms: float, room_ms: float) -> float:
    """A shift that fits the first piece, and those after it until their delays span `room_ms`."""
    margin = min(_MARGIN_MS, max_delay_ms / 4)
    low, high = sorted((pieces[0].first_ms, pieces[0].last_ms))
    for piece in pieces:
        delays = low, high, piece.first_ms, piece.last_ms
        if max(delays) - min(delays) > min(room_ms, max_delay_ms - 2 * margin):
            break
        low, high = min(delays), max(delays)
    return low - min(margin, max(max_delay_ms - (high - low), 0) / 2)


class ShiftedReader:
    """The far end on the microphone's clock, from the frame `start` of that. `reader` is read only once."""

    def __init__(self, reader: Reader, channels: int, rate: int, shifts: Sequence[Shift], start: int) -> None:
        self._reader, self._position = reader, start
        self._tape = Tape((np.float32, (channels,)))
        self._lags = [round(shift.ms * rate / 1000) for shift in shifts]
        starts = [start, *(round(shift.since * rate) for shift in shifts[1:])]
        self._ends = [*starts[1:], np.iinfo(np.int64).max]
        # For each shift, the earliest frame of the far end that a later one goes back to.
        firsts = [at - lag for at, lag in zip(starts[1:], self._lags[1:], strict=True)]
        self._needed = np.minimum.accumulate([self._ends[-1], *firsts[::-1]])[::-1].tolist()

    def read(self, frames: int) -> np.ndarray:
        parts, end = list[np.ndarray](), self._position + frames
        while self._position < end or not parts:
            index = bisect_right(self._ends, self._position)
            first, self._position = self._position - self._lags[index], min(end, self._ends[index])
            parts.append(self._cut(first, self._position - self._lags[index], self._needed[index]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _cut(self, first: int, last: int, needed: int) -> np.ndarray:
        tape = self._tape
        while True:
            tape.drop_before(min(first, needed))
            if tape.end >= last or not len(audio := self._reader.read_some(last - tape.end)):
                return tape.cut(first, last)
            tape.add(audio)
