"""Which jumps in a track's timestamps are audio that is missing.

Most are not. Containers round to a millisecond, browsers stamp from a clock that jitters and drifts, and
one bad byte can move a few seconds by hours. Silence put in for any of those would move the echo.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from echocancel.formats.recording import Gap, Piece, Pieces

_MIN_GAP_SECONDS = 0.008  # under the 10 ms of the shortest packet in use, and over the rounding
FILE_PROOF_SECONDS = 10.0  # for which a jump must last: longer than the clusters that share a timestamp
PIPE_PROOF_SECONDS = 0.5  # the audio waits meanwhile


class Stamped(NamedTuple):
    piece: Piece
    time: float | None  # of its first sample, in seconds
    after_error: bool  # what came just before could not be decoded


class _Placed(NamedTuple):
    stamped: Stamped
    position: float  # seconds of audio before it
    lateness: float  # of its timestamp against that


def with_gaps(frames: Iterator[Stamped], proof_seconds: float) -> Pieces:
    """A jump is a gap if all that follows within `proof_seconds` is later than all that came before."""
    source = _placed(frames)
    before: deque[_Placed] = deque()
    ahead: deque[_Placed] = deque()
    while now := ahead.popleft() if ahead else next(source, None):
        while len(before) > 1 and before[0].position < now.position - proof_seconds:
            before.popleft()
        jump = now.lateness - before[-1].lateness if before else 0.0
        if jump > _MIN_GAP_SECONDS:
            while (ahead[-1] if ahead else now).position < now.position + proof_seconds:
                if (following := next(source, None)) is None:
                    break
                ahead.append(following)
            least = max(frame.lateness for frame in before) + _MIN_GAP_SECONDS
            jump *= all(frame.lateness > least for frame in (now, *ahead))
        if jump > _MIN_GAP_SECONDS:
            yield Gap(jump)
        elif now.stamped.after_error:
            yield Gap()
        yield now.stamped.piece
        before.append(now)


def _placed(frames: Iterator[Stamped]) -> Iterator[_Placed]:
    position = lateness = 0.0
    for frame in frames:
        if frame.time is not None:
            lateness = frame.time - position
        yield _Placed(frame, position, lateness)
        position += len(frame.piece.samples) / frame.piece.rate
