"""A first reading of both files: how long the microphone's is, and where its echo lies, piece by piece."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from echocancel.engine.reach.causality import compare
from echocancel.engine.reach.matching import RATE, Response, find_response
from echocancel.engine.stages.wide_search import Fingerprinter
from echocancel.files.lining_up.direction import Direction, Directions
from echocancel.files.lining_up.echo_tracking import EchoTracker, Stretch
from echocancel.files.lining_up.lost_echo import LostEcho, Trail
from echocancel.files.lining_up.pieces import Piece, Run, Sounding, amounts, judge, run_for
from echocancel.files.lining_up.tape import Tape
from echocancel.formats.reader import Reader
from echocancel.formats.recording import Recording

_READ_FRAMES = 8 * RATE
_BRIEF = 2 * RATE
_SAMPLED = 16 * RATE  # of a piece, in which the waveforms are compared
_MOST_COMPARED_SECONDS = 64  # of a run that shows no room. A slight one under a voice can take so long.
_SAME_ECHO_MS = 250.0  # delays this close are one echo that drifts or slips
_CUT_FRAMES = RATE // 50  # at the start of the far end's file, which show whether it is cut in mid-sound
_COPY_ERROR = 1e-4  # of the levels' energy. Any room makes a hundred times more.


@dataclass(frozen=True)
class Survey:
    mic_frames: int | None = None  # counted, since headers can be wrong
    pieces: tuple[Piece, ...] = ()  # of echo
    returns: tuple[Piece, ...] = ()  # of a likeness that may be the near voice, which the far end also holds
    swapped: bool = False
    far_first_power: float = 0.0  # at its very start
    lost: LostEcho | None = None
    direction: Direction = field(default_factory=Direction)
    levels: tuple[np.ndarray, ...] = ()  # of the far end and of the microphone

    @property
    def is_copy(self) -> bool:
        """Whether the two ends rise and fall as one, as two copies of a track do."""
        far, mic = (each / (np.linalg.norm(each) + 1e-30) for each in self.levels)
        return len(far) == len(mic) and float(np.square(far - mic).sum()) < _COPY_ERROR


class _End:
    """Reads one file into a tracker's tape, and keeps the audio that goes with it."""

    def __init__(self, reader: Reader, fingerprints: Tape) -> None:
        self.audio, self._fingerprinter = Tape(np.float32), Fingerprinter(RATE)
        self.step = self._fingerprinter.step
        self.sounding = Sounding()
        self.first_power = 0.0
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
            self.audio.add(audio)
            self._fingerprinter.add(audio)
            self._fingerprints.add(self._fingerprinter.take())
            self.sounding.add(audio)


def survey(far: Recording, mic: Recording, max_delay_ms: float, progress: Callable[[float], None]) -> Survey:
    """Follow the echo through all of `mic`. `progress` is told the seconds read so far."""
    step = Fingerprinter(RATE).step
    tracker = EchoTracker(round(max_delay_ms * RATE / 1000 / step))
    with Reader(far, RATE, mono=True) as far_reader, Reader(mic, RATE, mono=True) as mic_reader:
        played, heard = _End(far_reader, tracker.far), _End(mic_reader, tracker.mic)
        measurer, trail = _Measurer(played, heard), Trail(heard.audio, step)
        while True:
            far_wanted, mic_wanted = tracker.wanted
            played.read(tracker.far_position, far_wanted)
            heard.read(tracker.position, mic_wanted)
            if tracker.position == tracker.mic.end:
                break
            for stretch in trail.follow(tracker):
                measurer.add(stretch)
            progress(tracker.position * step / RATE)
    echoes, others, swapped = judge(measurer.runs, played.sounding, heard.audio.end / RATE, max_delay_ms)
    known = echoes[-1].likeness if echoes else None
    lost = trail.look_for_echo(far, known, lambda: progress(tracker.position * step / RATE))
    pieces, returns = _in_order(echoes), _in_order(others)
    levels, direction = (played.sounding.levels, heard.sounding.levels), measurer.directions.verdict()
    return Survey(
        mic_reader.frames_decoded, pieces, returns, swapped, played.first_power, lost, direction, levels
    )


def _in_order(runs: list[Run]) -> tuple[Piece, ...]:
    return tuple(sorted((piece for run in runs for piece in run.pieces), key=lambda piece: piece.start))


class _Measurer:
    """Turns each stretch that the tracker finds into a piece, from the audio that it was found in."""

    def __init__(self, far: _End, mic: _End) -> None:
        self.runs, self.directions = list[Run](), Directions()
        self._far, self._mic = far, mic
        self._response: Response | None = None

    def add(self, stretch: Stretch) -> None:
        start, end, rough, since = (self._mic.step * count for count in stretch[:4])
        edges = self._mic.step * np.array(stretch.clear)
        lags = [lag for at, to in edges.tolist() if (lag := self._exact_lag(at, to, rough)) is not None]
        first, last = (lags[0], lags[-1]) if lags else (rough, rough)
        first_ms, last_ms = first * 1000 / RATE, last * 1000 / RATE
        played, heard = self._lined_up(start, min(start + _SAMPLED, end), round(first))
        before = self.runs[-1].pieces[-1] if self.runs else None
        same_echo = before and abs(first_ms - before.last_ms) < _SAME_ECHO_MS
        if before and same_echo and before.exact and not lags and end - start < _BRIEF:
            return  # It is a chance likeness, or else it adds nothing.
        if before:  # after a step up, that long passes before the far end that comes next is echoed
            since = max(
                min(since, round(start - first + before.last_ms * RATE / 1000)), round(before.end * RATE)
            )
        times = start / RATE, end / RATE, since / RATE
        run = run_for(Piece(*times, first_ms, last_ms, bool(lags), _power(played), _power(heard)), self.runs)
        due = amounts(self._far.audio.cut(start - rough, end - rough), self._mic.step)
        present = np.frombuffer(stretch.present, bool)
        run.present += float(due[present].sum())
        self.directions.add(*self._lined_up(start, end, round(first)), present, first_ms)
        if run.likeness.seconds < (_SAMPLED / RATE if run.likeness.has_room else _MOST_COMPARED_SECONDS):
            run.likeness += compare(played, heard)

    def _exact_lag(self, start: int, end: int, rough: int) -> float | None:
        response = find_response(*self._lined_up(start, end, rough), self._response)
        self._response = response or self._response
        return rough + response.lag if response else None

    def _lined_up(self, start: int, end: int, lag: int) -> tuple[np.ndarray, np.ndarray]:
        return self._far.audio.cut(start - lag, end - lag), self._mic.audio.cut(start, end)


def _power(audio: np.ndarray) -> float:
    return float(np.square(audio).mean())
