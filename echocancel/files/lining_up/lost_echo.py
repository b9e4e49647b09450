"""Looks through all of the far end for an echo that went missing, to tell a long stall from a headset."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from echocancel.engine.reach.causality import Likeness, compare, far_is_cause
from echocancel.engine.reach.matching import RATE
from echocancel.engine.stages.wide_search import FINGERPRINT, Fingerprinter, correlate, joined
from echocancel.files.lining_up.echo_tracking import MAX_STEP_SECONDS, EchoTracker, Stretch
from echocancel.files.lining_up.tape import Tape
from echocancel.formats.reader import Reader
from echocancel.formats.recording import Recording

_LEAST_SOUND = 128  # fingerprints, so 2 s: of the microphone, and of far end whose echo was due
_SAMPLE = 1_024  # fingerprints of the microphone that are looked for
_READ_FRAMES = 30 * RATE
_PROOF_SCORE = 8.0  # which chance does not reach among a day's lags


class LostEcho(NamedTuple):
    start: float  # seconds into the microphone
    end: float
    delay_ms: float


class Trail:
    """Keeps the first and the last sound in the microphone since the tracker last found the echo."""

    def __init__(self, mic: Tape, step: int) -> None:
        """`mic` has the audio that the tracker is looking at, with `step` samples for each fingerprint."""
        self._mic, self._step = mic, step
        self._samples: list[tuple[int, np.ndarray, np.ndarray]] = []  # a start, fingerprints and their audio
        self._since = self._end = self._due = self._lag = 0

    def follow(self, tracker: EchoTracker) -> list[Stretch]:
        """Advance `tracker`, and return what it finds."""
        start = tracker.position
        heard = tracker.mic.cut(start, min(tracker.wanted[1], tracker.mic.end))
        if found := tracker.advance():
            self._samples, self._since, self._due, self._lag = [], found[-1].end, 0, found[-1].lag
        first, self._end = max(start, self._since), tracker.position
        self._due += int(np.count_nonzero(tracker.due(first, self._end)["changed"]))
        for at in range(first, self._end, _SAMPLE):
            sample = heard[at - start :][:_SAMPLE]
            if np.count_nonzero(sample["changed"]) >= _LEAST_SOUND:
                audio = self._mic.cut(at * self._step, (at + len(sample)) * self._step)
                self._samples[2:] = [*self._samples[2:][-1:], (at, sample, audio)]
        return found

    def look_for_echo(
        self, far: Recording, known: Likeness | None, keep_alive: Callable[[], None]
    ) -> LostEcho | None:
        """This reads the far end once more, but only if its echo was due and did not come."""
        if not self._samples or (self._since and self._due < _LEAST_SOUND):
            return None
        fingerprinter, past, start = Fingerprinter(RATE), np.zeros(_SAMPLE, FINGERPRINT), -_SAMPLE
        seconds, sound = fingerprinter.step / RATE, Tape(np.float32)
        with Reader(far, RATE, mono=True) as reader:
            while not reader.ended:
                sound.drop_before(start * self._step)
                sound.add(block := reader.read(_READ_FRAMES)[:, 0])
                fingerprinter.add(block)
                played = joined(past, fingerprinter.take())
                for at, sample, heard in self._samples:
                    scores = correlate(played, sample).scores()
                    lag = at - start - int(scores.argmax())
                    if scores.max() <= _PROOF_SCORE or abs(lag - self._lag) * seconds <= MAX_STEP_SECONDS:
                        continue
                    first = (at - lag) * self._step
                    if far_is_cause(compare(sound.cut(first, first + len(heard)), heard), 0.0, known):
                        return LostEcho(self._since * seconds, self._end * seconds, 1000 * lag * seconds)
                past, start = played[-_SAMPLE:], start + len(played) - _SAMPLE
                keep_alive()
        return None
