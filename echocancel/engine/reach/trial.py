"""Gathers a stream's evidence on whether a sound that comes before its far end is an echo of it."""

import numpy as np

from echocancel._limits import LOUDEST
from echocancel.engine.reach.causality import SEGMENT, Likeness, compare, far_is_cause
from echocancel.engine.reach.matching import RATE, find_response
from echocancel.engine.stages.resampler import Resampler

_MOST_WAITING = 4 * SEGMENT  # Audio waits for its exact lag to show, and after this much goes without.
_SAME_DELAY_MS = 30.0  # by which the figures for one echo differ
_MOST_SECONDS = 20.0  # of evidence. An unproven case then starts again, as its sound may have changed.

_NO_AUDIO = np.zeros(0, np.float32)


class Narrowband:
    """Turns a stream into the mean of its channels at `RATE`. Chunking does not matter."""

    def __init__(self, sample_rate: int) -> None:
        self._resampler, self._parts = Resampler(sample_rate, RATE, 1), list[np.ndarray]()

    def add(self, audio: np.ndarray) -> None:
        sound = np.where(np.abs(audio) <= LOUDEST, audio, np.float32(0))
        self._parts.append(sound if sound.ndim == 1 else sound.mean(axis=1))

    def take(self) -> np.ndarray:
        """Return what has been added since the last time, but for its last few milliseconds."""
        parts, self._parts = self._parts, []
        return self._resampler.process(np.concatenate(parts)[:, None])[:, 0] if parts else _NO_AUDIO


class Case:
    """The evidence for an echo at one delay."""

    def __init__(self, delay_ms: float, path: np.ndarray, sample_rate: int) -> None:
        """`path` is the impulse response that the filter has learned, if any."""
        self.delay_ms, narrow = delay_ms, Narrowband(sample_rate)
        narrow.add(np.pad(path, (0, sample_rate // 10)))
        self._path = narrow.take() * (sample_rate / RATE)
        self._likeness = self._known = Likeness()

    def is_about(self, delay_ms: float) -> bool:
        return abs(delay_ms - self.delay_ms) < _SAME_DELAY_MS

    def proves_echo(self, far: np.ndarray, mic: np.ndarray, share: float) -> bool:
        """Add more of the two ends, at `RATE` and lined up, and give the verdict of `far_is_cause`."""
        if self._likeness.seconds > _MOST_SECONDS:
            self._likeness = self._known = Likeness()
        self._likeness += compare(far, mic)
        if self._path.any():
            size = 1 << (len(far) + len(self._path)).bit_length()
            echo = np.fft.irfft(np.fft.rfft(far, size) * np.fft.rfft(self._path, size))
            self._known += compare(far, echo[np.abs(self._path).argmax() :][: len(far)].astype(np.float32))
        return far_is_cause(self._likeness, share, self._known if self._known.seconds else None)


class Trial:
    """Holds the microphone's audio until the far end that matches it has come, and compares the two."""

    def __init__(self, case: Case, sample_rate: int) -> None:
        """The case's delay is negative."""
        self.case, self.proven, self._rate = case, False, sample_rate
        self.listen_afresh()

    def listen_afresh(self) -> None:
        """The audio that comes next does not follow on from the last. The evidence so far is kept."""
        self._far, self._mic = Narrowband(self._rate), Narrowband(self._rate)
        self._played = self._heard = _NO_AUDIO
        self._unmatched = round(
            -self.case.delay_ms * RATE / 1000
        )  # of far end, whose microphone was not heard

    def note(self, far: np.ndarray, mic: np.ndarray) -> None:
        if not self.proven:
            self._far.add(far)
            self._mic.add(mic)

    def review(self, share: float) -> None:
        """Weigh what has been heard. `share` is as for `far_is_cause`."""
        played = self._far.take()
        self._played = np.concatenate([self._played, played[self._unmatched :]])
        self._unmatched = max(self._unmatched - len(played), 0)
        self._heard = np.concatenate([self._heard, self._mic.take()])
        length = len(self._played) // SEGMENT * SEGMENT
        far, mic = self._played[:length], self._heard[:length]
        if self.proven or not length or not (length >= _MOST_WAITING or find_response(far, mic, None)):
            return
        self._played, self._heard = self._played[length:], self._heard[length:]
        self.proven = self.case.proves_echo(far, mic, share)
