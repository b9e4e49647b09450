"""A first reading of both files: how long the microphone's is, and where its echo lies, piece by piece."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from echocancel.engine.stages.wide_search import Fingerprinter
from echocancel.files.lining_up.echo_matching import RATE, Response, find_response, smear
from echocancel.files.lining_up.echo_tracking import EchoTracker, Stretch
from echocancel.files.lining_up.lost_echo import LostEcho, Trail
from echocancel.files.lining_up.tape import Tape
from echocancel.formats.reading import Reader
from echocancel.formats.recording import Recording

# On real calls the smear ran from 0.005 to 0.45, and swapping the files changes its sign. A bare delay has 0.
FORWARD_SMEAR, BACKWARD_SMEAR = 0.003, -0.03

_READ_FRAMES = 8 * RATE
_BRIEF = 2 * RATE
_SAMPLED = 16 * RATE  # of a piece, in which its smear is measured
_SAME_ECHO_MS = 250.0  # delays this close are one echo that drifts or slips
_ROUND_TRIP_MS = 3_000.0  # the longest after which the other side of a call sends the near voice back
_FAINT = 0.25  # of the far end's power. A step leaves it about as loud as it was.
_CUT_FRAMES = RATE // 50  # at either end of the far end's file, which show whether it is cut in mid-sound


@dataclass(frozen=True, slots=True)
class Piece:
    """Seconds of the microphone that hold an echo, with no step in its delay."""

    start: float
    end: float
    since: float  # the likeliest time of the step before it, if there is one
    first_ms: float  # the delay at its start, between the files as they are
    last_ms: float
    exact: bool  # or else those are good to 20 ms
    smear: float
    far_power: float
    mic_power: float


@dataclass(frozen=True)
class Survey:
    mic_frames: int | None = None  # counted, since headers can be wrong
    pieces: tuple[Piece, ...] = ()
    far_seconds: float = 0.0
    far_edge_powers: tuple[float, float] = 0.0, 0.0  # at its very start and end
    lost: LostEcho | None = None

    @property
    def smear(self) -> float:
        return _typical(self.pieces).smear if self.pieces else 0.0


class _End:
    """Reads one file into a tracker's tape, and keeps the audio that goes with it."""

    def __init__(self, reader: Reader, fingerprints: Tape) -> None:
        self.audio, self._fingerprinter = Tape(np.float32), Fingerprinter(RATE)
        self.step = self._fingerprinter.step
        self.first_power = self.last_power = 0.0
        self._reader, self._fingerprints = reader, fingerprints

    def read(self, kept_from: int, until: int) -> None:
        """Both count fingerprints."""
        self.audio.drop_before(kept_from * self.step)
        while self._fingerprints.end < until:
            audio = self._reader.read_some(_READ_FRAMES, least=_READ_FRAMES)[:, 0]
            if not len(audio):
                break
            if not self.audio.end:
                self.first_power = _power(audio[:_CUT_FRAMES])
            self.last_power = _power(audio[-_CUT_FRAMES:])
            self.audio.add(audio)
            self._fingerprinter.add(audio)
            self._fingerprints.add(self._fingerprinter.take())


def survey(far: Recording, mic: Recording, max_delay_ms: float, progress: Callable[[float], None]) -> Survey:
    """Follow the echo through all of `mic`. `progress` is told the seconds read so far."""
    step = Fingerprinter(RATE).step
    tracker = EchoTracker(round(max_delay_ms * RATE / 1000 / step))
    with Reader(far, RATE, mono=True) as far_reader, Reader(mic, RATE, mono=True) as mic_reader:
        played, heard = _End(far_reader, tracker.far), _End(mic_reader, tracker.mic)
        measurer, trail = _Measurer(played, heard), Trail()
        while True:
            far_wanted, mic_wanted = tracker.wanted
            played.read(tracker.far_position, far_wanted)
            heard.read(tracker.position, mic_wanted)
            if tracker.position == tracker.mic.end:
                break
            for stretch in trail.follow(tracker):
                measurer.add(stretch)
            progress(tracker.position * step / RATE)
        far_seconds = played.audio.end / RATE if far_reader.ended else np.inf
        edges = played.first_power, played.last_power
    pieces = _without_returns(measurer.pieces)
    lost = trail.look_for_echo(far, lambda: progress(tracker.position * step / RATE))
    return Survey(mic_reader.frames_decoded, pieces, far_seconds, edges, lost)


class _Measurer:
    """Turns each stretch that the tracker finds into a piece, from the audio that it was found in."""

    def __init__(self, far: _End, mic: _End) -> None:
        self.pieces = list[Piece]()
        self._far, self._mic = far, mic
        self._response: Response | None = None

    def add(self, stretch: Stretch) -> None:
        start, end, rough, since = (self._mic.step * count for count in stretch[:4])
        edges = self._mic.step * np.array(stretch.clear)
        lags = [lag for at, to in edges.tolist() if (lag := self._exact_lag(at, to, rough)) is not None]
        first, last = (lags[0], lags[-1]) if lags else (rough, rough)
        first_ms, last_ms = first * 1000 / RATE, last * 1000 / RATE
        played, heard = self._lined_up(start, min(start + _SAMPLED, end), round(first))
        before = self.pieces[-1] if self.pieces else None
        same_echo = before and abs(first_ms - before.last_ms) < _SAME_ECHO_MS
        if before and same_echo and before.exact and not lags and end - start < _BRIEF:
            return  # It is a chance likeness, or else it adds nothing.
        if before and same_echo and before.end - before.start >= _SAMPLED / RATE:
            lingering = before.smear  # which saves measuring it again and again
        else:
            lingering = smear(played, heard)
        if before:  # after a step up, that long passes before the far end that comes next is echoed
            since = max(
                min(since, round(start - first + before.last_ms * RATE / 1000)), round(before.end * RATE)
            )
        times = start / RATE, end / RATE, since / RATE
        self.pieces.append(
            Piece(*times, first_ms, last_ms, bool(lags), lingering, _power(played), _power(heard))
        )

    def _exact_lag(self, start: int, end: int, rough: int) -> float | None:
        response = find_response(*self._lined_up(start, end, rough), self._response)
        self._response = response or self._response
        return rough + response.lag if response else None

    def _lined_up(self, start: int, end: int, lag: int) -> tuple[np.ndarray, np.ndarray]:
        return self._far.audio.cut(start - lag, end - lag), self._mic.audio.cut(start, end)


def _without_returns(pieces: list[Piece]) -> tuple[Piece, ...]:
    """Leave out the near voice as the other side sends it back, which lining up would have cancelled.

    It seems to be an echo a little before the true one, with no room in it. Unlike the echo after a step,
    it is faint in the far end and loud in the microphone, or it lingers in the far end and the true echo
    resumes after it.
    """
    rooms = [piece for piece in pieces if piece.smear >= FORWARD_SMEAR]
    kept, passed = list[Piece](), 0  # of `rooms`
    for piece in pieces:
        if passed < len(rooms) and piece is rooms[passed]:
            passed += 1
        elif rooms and _is_return(piece, rooms[max(passed - 1, 0)], rooms[passed : passed + 1]):
            continue
        kept.append(piece)
    return tuple(kept)


def _is_return(piece: Piece, room: Piece, following: list[Piece]) -> bool:
    if not _SAME_ECHO_MS / 2 < room.last_ms - piece.first_ms < _ROUND_TRIP_MS:
        return False
    # The far end's power, as a share of what it was, and of what the microphone's would now call for.
    faint = piece.far_power < _FAINT * room.far_power
    faint &= piece.far_power * room.mic_power < _FAINT * room.far_power * piece.mic_power
    resumes = any(abs(later.first_ms - room.last_ms) < _SAME_ECHO_MS / 2 for later in following)
    return faint or (resumes and piece.smear < BACKWARD_SMEAR)


def _typical(pieces: tuple[Piece, ...]) -> Piece:
    """The one with the median smear, over time."""
    ordered = sorted(pieces, key=lambda piece: piece.smear)
    seconds = np.cumsum([piece.end - piece.start for piece in ordered])
    return ordered[int(np.searchsorted(seconds, seconds[-1] / 2))]


def _power(audio: np.ndarray) -> float:
    return float(np.square(audio).mean())
