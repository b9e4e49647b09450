"""Hears that a sound in the output came from the loudspeaker, without comparing it with the far end.

A room raises and lowers frequencies that are only a few hertz apart, in a pattern that differs for each place
in it. Within a second or two, the pattern of the learned echo path shows in any voice that has taken that
path. A wire has no pattern. There the sign is a sound that goes on when the far end is cut off in its middle.
"""

from collections.abc import Callable

import numpy as np

from echocancel.files.blocks import STEPS_PER_SECOND, Block
from echocancel.files.echo_left.spans import AUDIBLE, LITTLE_REMOVED, PAUSE_SECONDS, Span, add_span

_STEPS = 2  # in a frame, which resolves the pattern of a room that rings for as long
_FRAME_SECONDS = _STEPS / STEPS_PER_SECOND
_BAND = slice(round(400 * _FRAME_SECONDS), round(3400 * _FRAME_SECONDS))  # Below it, all places share modes.
_SMOOTHED_BINS = 13  # What is wider than 60 Hz is the colour of a voice or a microphone, and is left out.
_LEAST_PATTERN = 0.1  # of log power, RMS
# A frame's correlation with the pattern is 0.2 to 0.4 in measured rooms. Other paths average under 0.07.
_NEUTRAL, _NEUTRAL_AFTER_CUT = 0.09, 0.04
_PROOF, _MOST_EVIDENCE = 0.4, 0.6  # sums of what frames have over that
_FIRST_STEPS, _FRESH_STEPS = 5, 100  # of cancelled echo, after which the path is read, and read again
_ECHO_RATE = 0.05  # for each step, of the running means of the echo's and the far end's energy
_SILENT = 1e-7  # of the far end's energy: digital silence, or what a codec or a resampler leaves of it
_ALONE_SECONDS = 0.5  # before a cut, with no near voice. Otherwise the far end was interrupted.
_CUT_FRAMES = 2  # A sound that goes on through a cut fills this many, after the echo's delay.


class Signature:
    def __init__(self, echo_path: Callable[[], np.ndarray], rate: int) -> None:
        self.spans = list[Span]()
        self._echo_path, self._rate = echo_path, rate
        self._pattern: np.ndarray | None = None
        self._until_fresh = _FIRST_STEPS
        self._echo = self._far = self._delay = self._evidence = 0.0
        self._open: Span | None = None  # since the evidence was last zero
        self._cut_at: float | None = None
        self._last_far, self._near_at = np.zeros((0, 1), np.float32), -np.inf

    def add(self, block: Block) -> None:
        size = _STEPS * block.step
        for index in range(len(block.out) // size):
            steps, time = (
                slice(_STEPS * index, _STEPS * (index + 1)),
                (block.start + index * size) / self._rate,
            )
            for step in range(steps.start, steps.stop):
                self._follow_call(block, step)
            heard, left = block.heard[steps].mean(), block.left[steps].mean()
            # The output cannot tell this, since the suppressor goes on for a moment after a cut.
            is_quiet = heard <= AUDIBLE * self._echo
            if self._cut_at and is_quiet and 0 < time - self._cut_at < _CUT_FRAMES * _FRAME_SECONDS:
                self._cut_at = None  # The echo ended with the far end.
            if self._echo > 0 and left > max(AUDIBLE * self._echo, LITTLE_REMOVED * heard):
                lacking = block.played[steps].max() <= AUDIBLE * self._far
                self._weigh(self._gain(block.out[index * size :][:size, 0]), time, lacking)

    def _follow_call(self, block: Block, step: int) -> None:
        """Note how loud the echo is, and when the far end is cut off while nobody else speaks."""
        now, heard, played = block.stats[step], block.heard[step], block.played[step]
        time = (block.start + step * block.step) / self._rate
        if now.converged and now.far_active and block.left[step] < LITTLE_REMOVED * heard:
            rate = _ECHO_RATE if self._echo else 1.0
            self._echo, self._far = (
                self._echo + rate * (heard - self._echo),
                self._far + rate * (played - self._far),
            )
            self._until_fresh, self._delay = self._until_fresh - 1, (now.delay_ms or 0.0) / 1000
        if played > _SILENT * self._far:
            self._cut_at, self._last_far = None, block.far[step * block.step :][: block.step]
            self._near_at = time if now.near_active else self._near_at
        elif len(self._last_far):
            if _ends_loudly(self._last_far, self._far) and time - self._near_at > _ALONE_SECONDS:
                self._cut_at = time + self._delay
            self._last_far = self._last_far[:0]

    def _gain(self, frame: np.ndarray) -> float:
        """What a frame of the output says for echo."""
        if self._until_fresh <= 0:
            self._until_fresh, self._pattern = _FRESH_STEPS, _pattern_of(self._echo_path(), len(frame))
        if self._pattern is None:
            return _NEUTRAL if self._cut_at is not None else -_NEUTRAL
        detail = _detail(frame * np.hanning(len(frame)), len(frame))
        score = float((detail * self._pattern).mean() / (detail.std() + 1e-9))
        return score - (_NEUTRAL if self._cut_at is None else _NEUTRAL_AFTER_CUT)

    def _weigh(self, gain: float, time: float, lacking: bool) -> None:
        """A CUSUM test. Frames are passed on as echo whenever the evidence has risen to proof."""
        if self._open and time - self._open.end > PAUSE_SECONDS:
            self._evidence, self._open = 0.0, None
        self._evidence = min(max(self._evidence + gain, 0.0), _MOST_EVIDENCE)
        if not self._evidence:
            self._open = None
            return
        span = self._open = self._open or Span(time, time, "unknown", 0.0)
        span.end, span.sounding = time + _FRAME_SECONDS, span.sounding + _FRAME_SECONDS
        if gain > 0 and self._evidence >= _PROOF:
            add_span(
                self.spans, Span(span.start, span.end, "no_far_end" if lacking else "unknown", span.sounding)
            )
            span.start, span.sounding = span.end, 0.0


def _ends_loudly(far: np.ndarray, usual_energy: float) -> bool:
    """Whether the last step with any sound in it is cut off, and does not fade."""
    power = np.square(far).sum(axis=1)
    end = np.flatnonzero(power > _SILENT * usual_energy / len(far)).max(initial=0) + 1
    return bool(power[max(end - len(far) // 10, 0) : end].mean() > AUDIBLE * usual_energy / len(far))


def _pattern_of(path: np.ndarray, size: int) -> np.ndarray | None:
    """With a mean square of 1, or None if the path has too little."""
    start = max(int(np.abs(path).argmax()) - size // 20, 0)
    pattern = _detail(path[start : start + size // 2], size)
    return pattern / pattern.std() if pattern.std() > _LEAST_PATTERN else None


def _detail(audio: np.ndarray, size: int) -> np.ndarray:
    """The log power spectrum, less its running mean."""
    level = np.log(np.abs(np.fft.rfft(audio, size)[_BAND]).astype(float) ** 2 + 1e-30)
    smooth = np.convolve(level, np.full(_SMOOTHED_BINS, 1 / _SMOOTHED_BINS), "valid")
    return level[_SMOOTHED_BINS // 2 :][: len(smooth)] - smooth
