"""Follows an echo through a recording of any length, across steps of up to a minute in its lag.

It works on the wide search's fingerprints, a section at a time, and all its times and lags count them.
The lag that is being followed is cheap to check. Only the blocks that it fails to explain are searched
widely, for other candidates. The Viterbi algorithm then says which candidate holds when, if any does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from echocancel.engine.reach.causality import present
from echocancel.engine.stages.wide_search import FINGERPRINT, Correlation, compare_in_step, correlate
from echocancel.files.lining_up.tape import Tape

MAX_STEP_SECONDS = 60

_REACH = 4_200  # 67 s either way, since the echo's own delay comes on top of the offset
_SECTION = 2_048  # 33 s: long enough to show a faint echo, short enough that drift does not blur it
_LOOK_AHEAD = 1_024  # so that a step at a section's end is judged with what follows it
_BLOCK = 128  # 2 s, in which a clear echo scores twice what certainty needs
_CLEAR_PART = 192  # 3 s, in which a delay can be measured. More would let drift blur a step's size.
_NEARBY = 16  # lags this close to an echo's may hold its reverberation
_SHORT_STEP = 64  # 1 s. So few lags are this near that they need no more proof than the last one.
_LONG_STEP = 256  # after this much, the section ends early, so that the reach is counted from the new lag
_RIVAL = 0.5  # of the best peak. A far end that repeats itself gives a peak for each repeat.
_MAX_RIVALS = 4

# A fingerprint's vote is 0 by chance, 2.5 in a clear echo, and about 1 under a voice that is as loud.
_CLEAR_VOTE = 1.0
_NEUTRAL_SHARE = 0.17  # of the greatest vote. Less than this counts against an echo.
_WAITING_COST = (
    0.1  # for each fingerprint, so that a stretch does not cross a long silence to a chance likeness
)
_AGREEMENT_WEIGHT = 0.05  # votes are blunt, so a little of the agreement decides between nearby lags
# What a stretch must gain to count. A second of clear echo gains 130. At one lag, unrelated speech or music
# gains the first in one section of 1,000. At any lag, it would gain the second about once a day.
_KNOWN_COST, _NEW_COST = 80.0, 160.0
_FAINT_SCORE = 7.0  # An echo that is too faint to gain anything needs this score over a whole section.
# A lag is still there if its votes are this many deviations above chance, and this share of its rival's.
_SURVIVING_SCORE, _SURVIVING_SHARE = 3.0, 0.15

_Path = list[tuple[int, int, int]]  # the candidate, start and end of each stretch


class Stretch(NamedTuple):
    """From `start` to `end`, the microphone's fingerprint n echoes the far end's n - `lag`."""

    start: int
    end: int
    lag: int
    since: int  # the likeliest time at which this lag took over from the one before, up to `start`
    sounding: int = 0  # the fingerprints in it in which both ends have sound
    present: bytes = b""  # for each, whether the far end is in the microphone there
    clear: tuple[tuple[int, int], ...] = ()  # the first and the last part in which its echo is plain


class EchoTracker:
    """Add to `far` and `mic` as far as `wanted` says, or to their ends, and then call `advance`."""

    def __init__(self, usual_lag: int) -> None:
        """Of a sound's repeats, one from 0 to `usual_lag` is taken for the echo, until one has been found."""
        self.far, self.mic = Tape(FINGERPRINT), Tape(FINGERPRINT)
        self.position = 0  # all before this has been judged
        self._usual_lag, self._lag = usual_lag, 0
        self._found = self._within_stretch = False

    @property
    def wanted(self) -> tuple[int, int]:
        """How far the next section looks into the far end, and into the microphone."""
        end = self.position + _SECTION + _LOOK_AHEAD
        return end - self._lag + _REACH, end

    @property
    def far_position(self) -> int:
        """The far end before this will not be looked at again."""
        return self.position - self._lag - _REACH

    def due(self, start: int, end: int) -> np.ndarray:
        """The far end's fingerprints whose echo would lie there, at the lag that is being followed."""
        return self.far.cut(start - self._lag, end - self._lag)

    def advance(self) -> list[Stretch]:
        """Judge the next section. A stretch that goes on past it is cut, and resumes in the next."""
        start, length = self.position, min(_SECTION + _LOOK_AHEAD, self.mic.end - self.position)
        far = self.far.cut(self.far_position, self.far_position + length + 2 * _REACH)
        mic, latest = self.mic.cut(start, start + length), self._lag + _REACH
        section = _Section(far, mic, self._found)
        found = section.stretches(self._within_stretch, range(latest - self._usual_lag, latest + 2))
        judged = _section_end(found, length)
        found = [one for one in found if one.start < judged]
        self._within_stretch = bool(found) and found[-1].end > judged
        if found:
            self._found, self._lag = True, latest - section.place_at_end(found[-1], judged)
        self.position += judged
        self.mic.drop_before(self.position)
        self.far.drop_before(self.far_position)
        cut = (section.described(one._replace(end=min(one.end, judged))) for one in found)
        return [
            one._replace(
                start=start + one.start,
                end=start + one.end,
                lag=latest - one.lag,
                since=start + one.since,
                clear=tuple((start + first, start + last) for first, last in one.clear),
            )
            for one in cut
        ]


def _section_end(found: list[Stretch], length: int) -> int:
    """It is moved rather than cut a sliver off a stretch, since a sliver is too short to measure."""
    end = _SECTION if length == _SECTION + _LOOK_AHEAD else length
    for one in found:
        if one.start < end < one.end:
            end = (
                one.end
                if one.end - end < _CLEAR_PART
                else one.start
                if end - one.start < _CLEAR_PART
                else end
            )
    return min([end, *(one.end for one in found if abs(one.lag - _REACH) > _LONG_STEP)])


class _Section:
    """Its lags are places: where the microphone's start lies in `far`. The one being followed is `_REACH`."""

    def __init__(self, far: np.ndarray, mic: np.ndarray, following: bool) -> None:
        self._far, self._mic, self._following = far, mic, following
        places = [_REACH] if following else []
        for place in self._search():
            if all(abs(place - other) > 1 for other in places):
                places.append(place)
        self._compared = {place: compare_in_step(far[place : place + len(mic)], mic) for place in places}

    def stretches(self, resuming: bool, usual: range) -> list[Stretch]:
        if not (places := list(self._compared)):
            return []
        gains = np.array([_gains(compared) for compared in self._compared.values()])
        costs = np.full(len(places), _NEW_COST)
        near = np.abs(np.subtract.outer(places, places)) <= _SHORT_STEP
        if self._following:
            costs[near[0]] = _KNOWN_COST
            gains[0, 0] += _KNOWN_COST * resuming
        found: list[Stretch] = []
        before, ended = _REACH if self._following else None, 0
        for index, start, end in self._with_faint_echoes(_best_path(gains, costs, near)):
            place, since = self._preferred(places[index], slice(start, end), before, usual), start
            if before is not None:
                lead = (self._compared[before].votes - self._compared[place].votes)[ended:start]
                since = ended + int(np.r_[0, np.cumsum(lead)].argmax())
            found.append(Stretch(start, end, place, since))
            before, ended = place, end
        return found

    def place_at_end(self, stretch: Stretch, judged: int) -> int:
        """Where drift has taken its echo by the time the next section is under way."""
        end = min(stretch.end, judged + _LOOK_AHEAD)
        first, last = max(stretch.lag - 2, 0), min(stretch.lag + 2, 2 * _REACH)
        near = self._correlate(max(stretch.start, end - _SECTION), end, first, last)
        return first + int(near.agreement.argmax())

    def described(self, stretch: Stretch) -> Stretch:
        """A stretch that the section cuts may start or end in a pause, where there is nothing to measure."""
        compared, part = self._compared[stretch.lag], slice(stretch.start, stretch.end)
        length = min(_CLEAR_PART, stretch.end - stretch.start)
        sums = np.r_[0, np.cumsum(compared.votes[part])]
        votes = sums[length:] - sums[:-length]
        plain = stretch.start + np.flatnonzero(votes >= votes.max() - abs(votes.max()) / 2)
        clear = tuple((start, start + length) for start in sorted({int(plain[0]), int(plain[-1])}))
        sounding = int(np.count_nonzero(compared.bits[part]))
        found = present(self._far[stretch.lag :][part], self._mic[part])
        return stretch._replace(sounding=sounding, present=found.tobytes(), clear=clear)

    def _with_faint_echoes(self, path: _Path) -> _Path:
        """An echo can be too faint to gain anything, and yet show over the whole of a gap in the path."""
        edges = [0, *(edge for _, *both in path for edge in both), len(self._mic)]
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            votes = np.array([compared.votes[start:end] for compared in self._compared.values()])
            scores = [_score(row) for row in votes]
            if scores[index := int(np.argmax(scores))] > _FAINT_SCORE:
                _, first, last = _best_span(votes[index] - votes[index].mean() / 2)
                path = [*path, (index, start + first, start + last)]
        return sorted(path, key=lambda stretch: stretch[1])

    def _correlate(self, start: int, end: int, first: int = 0, last: int = 2 * _REACH) -> Correlation:
        return correlate(self._far[start + first : end + last], self._mic[start:end])

    def _search(self) -> Iterator[int]:
        """The places of echoes in the unexplained blocks: in each half, each block, each two, and all."""
        if not self._far["changed"].any():
            return
        last = total = None
        for start in range(0, len(self._mic), _BLOCK):
            end = min(start + _BLOCK, len(self._mic))
            if self._mic["changed"][start:end].any() and not self._is_explained(start, end):
                halves = self._correlate(start, (start + end) // 2), self._correlate((start + end) // 2, end)
                block = _summed(*halves)
                found = [place for part in (*halves, block) for place in _echoes(part)]
                yield from found or (_echoes(_summed(last, block)) if last else [])
                last, total = block, _summed(total, block) if total else block
        if total:
            yield from _echoes(total)

    def _is_explained(self, start: int, end: int) -> bool:
        if not self._following:
            return False
        near = self._correlate(start, end, _REACH - _NEARBY, _REACH + _NEARBY)
        peak = int(near.agreement.argmax())
        sounding = np.count_nonzero(self._mic["changed"][start:end])
        return abs(peak - _NEARBY) <= 1 and near.votes[peak] > _CLEAR_VOTE * sounding

    def _preferred(self, best: int, part: slice, before: int | None, usual: range) -> int:
        """Of the places that hold an echo in `part`, the one that is nearest to where it was.

        A repeat of the far end can score higher than the true echo, and so can a second path, or a near
        voice that the far end also holds. Unlike a step, they leave the true echo in place.
        """
        most = self._compared[best].votes[part]

        def holds(place: int) -> bool:
            votes = self._compared[place].votes[part]
            if _score(votes) <= _SURVIVING_SCORE:
                return False
            if place == before:
                return bool(votes.sum() > _SURVIVING_SHARE * most.sum())
            return _best_span(_RIVAL * most - votes)[0] < _KNOWN_COST  # so it is nowhere missing

        def distance(place: int) -> int:
            return abs(place - before) if before is not None else (place not in usual) * abs(place - _REACH)

        rivals = [place for place in self._compared if abs(place - best) > _NEARBY and holds(place)]
        nearest = min([best, *rivals], key=distance)
        if nearest in (best, before):
            return nearest
        around = [place for place in rivals if abs(place - nearest) <= _NEARBY]
        return max(around, key=lambda place: self._compared[place].agreement[part].sum())


def _score(votes: np.ndarray) -> float:
    """Their sum, in standard deviations of what it would be if their signs were random."""
    return float(votes.sum() / np.sqrt(np.square(votes).sum() + 1))


def _summed(one: Correlation, other: Correlation) -> Correlation:
    return Correlation(*(a + b for a, b in zip(one, other, strict=True)))


def _echoes(found: Correlation) -> list[int]:
    """The places that are beyond chance: the best, and of its rivals those nearest to the middle."""
    if not found.has_certain_place():
        return []
    places, heights, certain = found.peaks()
    if not certain.any():
        return []
    best = places[np.where(certain, heights, 0).argmax()]
    rivals = places[certain & (heights >= _RIVAL * heights[certain].max())]
    rivals = rivals[np.abs(rivals - best) > _NEARBY]
    return [round(place) for place in (best, *rivals[np.abs(rivals - _REACH).argsort()][:_MAX_RIVALS])]


def _gains(compared: Correlation) -> np.ndarray:
    """What each fingerprint says for an echo, as a log-likelihood ratio would."""
    neutral = _NEUTRAL_SHARE * compared.greatest_votes() + _WAITING_COST
    return compared.votes + _AGREEMENT_WEIGHT * compared.agreement - neutral


def _best_span(gains: np.ndarray) -> tuple[float, int, int]:
    """The greatest sum of consecutive `gains`, and where they start and end."""
    sums = np.r_[0, np.cumsum(gains)]
    end = int((sums - np.minimum.accumulate(sums)).argmax())
    start = int(sums[: end + 1].argmin())
    return float(sums[end] - sums[start]), start, end


def _best_path(gains: np.ndarray, costs: np.ndarray, near: np.ndarray) -> _Path:
    """Return the stretches of the rows of `gains` that have the greatest sum, less their `costs`.

    A stretch costs only `_KNOWN_COST` after one in a row that is `near` its own. This is the Viterbi
    algorithm with the loop over time turned into running maxima. Each round allows one more stretch.
    """
    sums = np.pad(np.cumsum(gains, axis=1), ((0, 0), (1, 0)))
    ending = np.full_like(sums, -np.inf)  # the best path whose last stretch is in this row, and ends now
    while True:
        ended = np.maximum.accumulate(ending, axis=1)
        after_any = np.maximum(ended.max(axis=0), 0) - costs[:, None]
        after_near = np.array([ended[rows].max(axis=0) for rows in near]) - _KNOWN_COST
        entering = np.maximum(after_any, after_near) - sums
        better = sums[:, 1:] + np.maximum.accumulate(entering, axis=1)[:, :-1]
        if np.array_equal(better, ending[:, 1:]):
            break
        ending[:, 1:] = better
    path, start, allowed = _Path(), gains.shape[1], None
    while True:
        ends = (ending if allowed is None else np.where(allowed[:, None], ending, -np.inf))[:, : start + 1]
        if allowed is None and ends.max() <= 0:
            return path[::-1]
        end, row = divmod(int(ends.T.argmax()), len(ends))
        start = end - 1 - int(entering[row, :end][::-1].argmax())
        path.append((row, start, end))
        allowed = near[row] if after_near[row, start] > after_any[row, start] else None
