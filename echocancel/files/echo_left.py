"""Where echo stays in the output, in files and pipes alike.

It takes the parts of the output in which the engine was not converged and removed little, and follows the far
end through them. So it finds echo whatever kept it there, and costs little while all is well.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile
from typing import Literal

import numpy as np

from echocancel.engine.stages.wide_search import FINGERPRINT, Fingerprinter
from echocancel.files.lining_up.echo_tracking import EchoTracker
from echocancel.files.lining_up.shifting import is_step
from echocancel.files.lining_up.survey import Survey
from echocancel.files.measuring import STEPS_PER_SECOND
from echocancel.files.streaming import Block

Cause = Literal["far_late", "delay_out_of_range", "too_far_apart", "no_far_end", "unknown"]

_LITTLE_REMOVED = 0.1  # of the microphone's energy. If more than this is left, the output may hold echo.
_PROOF_STEPS = STEPS_PER_SECOND // 2
_LEAST_SECONDS = 1.5  # of echo in one span. The engine may need nearly that to learn a room.
_PAUSE_SECONDS = 5.0  # echo on both sides of a shorter pause is one span
_MAX_SPANS = 1_000  # of each cause. The last then grows, so that an endless pipe takes no more room.
_ERROR_MS = 8.0  # of a lag: half a fingerprint
_AUDIBLE = 0.03  # of the echo's power, so 15 dB down. Less is a pause, or the background.
_EDGE_SECONDS = 0.5  # the error in the times at which an echo starts and ends


@dataclass
class Span:
    """Seconds of the output in which echo stays."""

    start: float
    end: float
    cause: Cause
    sounding: float  # the seconds of it in which the echo sounds
    delay_ms: float | None = None  # after the far end as the engine got it, at the end


@dataclass
class _Gap:
    """Times for which the far end's file seems to lack what was played, and the sound that stays in them."""

    start: float
    end: float
    echo_power: float  # beside it
    lacking: float = np.inf  # the seconds of it that the far end lacks, unless the microphone gained them
    heard: Span | None = None
    longest_pause: float = 0.0

    def hear(self, time: float) -> None:
        """Note a step that is loud."""
        self.longest_pause = max(self.longest_pause, time - (self.heard.end if self.heard else self.start))
        self.heard = self.heard or Span(time, time, "no_far_end", 0.0)
        self.heard.end = time + 1 / STEPS_PER_SECOND
        self.heard.sounding += 1 / STEPS_PER_SECOND

    @property
    def echo(self) -> Span | None:
        """More sound than the far end lacks, with a pause as long as the step, is a voice and a stall."""
        if self.heard is None:
            return None
        pause = max(self.longest_pause, self.end - self.heard.end)
        is_voice = self.heard.sounding > self.lacking + _EDGE_SECONDS and pause > self.lacking - _EDGE_SECONDS
        return None if is_voice else self.heard


class EchoLeft:
    """Give it every block of a pass, and then ask for `spans`."""

    def __init__(self, survey: Survey, rate: int, far_channels: int, max_delay_ms: float) -> None:
        self._far, self._out = Fingerprinter(rate, far_channels), Fingerprinter(rate)
        self._rate, self._max_delay_ms, self._seconds = rate, max_delay_ms, self._far.step / rate
        self._tracker = EchoTracker(round(max_delay_ms / 1000 / self._seconds))
        self._heard: dict[Cause, list[Span]] = {}
        self._gaps, self._lost = list(_without_far_end(survey)), survey.lost
        self._open_gaps = deque(self._gaps)
        self._frames = self._proven_steps = 0

    def add(self, block: Block) -> None:
        tracker = self._tracker
        self._far.add(block.far)
        tracker.far.add(self._far.take())
        tracker.mic.add(self._suspect_fingerprints(block, tracker.far.end - tracker.mic.end))
        while tracker.far.end >= tracker.wanted[0] and tracker.mic.end >= tracker.wanted[1]:
            self._advance()
        self._listen_without_far_end(block)
        self._frames = block.end

    def spans(self) -> list[Span]:
        while self._tracker.position < self._tracker.mic.end:
            self._advance()
        spans = [span for spans in self._heard.values() for span in spans]
        spans += [gap.echo for gap in self._gaps if gap.echo]
        if self._lost:
            start, end, delay_ms = self._lost
            spans = [span for span in spans if span.end <= start + _PAUSE_SECONDS]
            spans.append(Span(start, end, "too_far_apart", end - start, delay_ms))
        return sorted(
            (span for span in spans if span.sounding >= _LEAST_SECONDS), key=lambda span: span.start
        )

    def _suspect_fingerprints(self, block: Block, count: int) -> np.ndarray:
        """The output's next `count`, as silence wherever the echo is being cancelled."""
        suspect = self._suspect_steps(block)
        if not suspect.any():
            # Whole fingerprints are skipped, and the rest keeps the two ends in step.
            self._out.add(block.out[len(block.out) - len(block.out) % self._out.step :, 0])
            self._out.take()
            return np.zeros(count, FINGERPRINT)
        self._out.add(block.out[:, 0])
        found = self._out.take()
        middles = (self._tracker.mic.end + np.arange(count)) * self._out.step - self._frames
        found[~suspect[np.maximum(middles, 0) // (self._rate // STEPS_PER_SECOND)]] = 0
        return found

    def _suspect_steps(self, block: Block) -> np.ndarray:
        """While the filter works, what stays is the near voice, even if the far end holds that voice too.

        The engine can call itself converged by chance, so it must also have been seen to remove echo.
        """
        suspect = block.left > _LITTLE_REMOVED * block.heard
        for step, (now, little) in enumerate(zip(block.stats, suspect.tolist(), strict=True)):
            self._proven_steps = self._proven_steps + (now.far_active and not little) if now.converged else 0
            suspect[step] = little and self._proven_steps < _PROOF_STEPS
        return suspect

    def _advance(self) -> None:
        for stretch in self._tracker.advance():
            start, end, delay, _, sounding = (self._seconds * count for count in stretch[:5])
            cause = self._cause(1000 * delay)
            spans = self._heard.setdefault(cause, [])
            if spans and start - spans[-1].end > _PAUSE_SECONDS and spans[-1].sounding < _LEAST_SECONDS:
                spans.pop()
            if not spans or (start - spans[-1].end > _PAUSE_SECONDS and len(spans) < _MAX_SPANS):
                spans.append(Span(start, end, cause, 0.0))
            spans[-1].end, spans[-1].delay_ms = end, 1000 * delay
            spans[-1].sounding += sounding

    def _cause(self, delay_ms: float) -> Cause:
        if delay_ms < -_ERROR_MS:
            return "far_late"
        return "delay_out_of_range" if delay_ms > self._max_delay_ms + _ERROR_MS else "unknown"

    def _listen_without_far_end(self, block: Block) -> None:
        """Count the sound that stays where there is no far end to compare it with."""
        start, end = self._frames / self._rate, block.end / self._rate
        while self._open_gaps and self._open_gaps[0].end < start:
            self._open_gaps.popleft()
        for gap in takewhile(lambda gap: gap.start < end, self._open_gaps):
            times = start + np.arange(len(block.left)) / STEPS_PER_SECOND
            powers = block.left * STEPS_PER_SECOND / (self._rate * block.out.shape[1])
            loud = (powers > _AUDIBLE * gap.echo_power) & (block.left > _LITTLE_REMOVED * block.heard)
            for time in times[loud & (times >= gap.start) & (times < gap.end)].tolist():
                gap.hear(time)


def _without_far_end(survey: Survey) -> Iterator[_Gap]:
    """Gaps lie where the delay steps up, and beyond an end of the file that cuts through a sound."""
    if not survey.pieces:
        return
    first, last = survey.pieces[0], survey.pieces[-1]
    start, end = first.first_ms / 1000, survey.far_seconds + last.last_ms / 1000
    if first.start - start < _EDGE_SECONDS and survey.far_edge_powers[0] > _AUDIBLE * first.far_power:
        yield _Gap(0.0, start, first.mic_power)
    for before, after in pairwise(survey.pieces):
        seconds = (after.first_ms - before.last_ms) / 1000
        if is_step(before, after) and seconds >= _LEAST_SECONDS:
            # A chance likeness can carry either piece on into the gap, which is no shorter than the step.
            edges = min(before.end, after.start - seconds), max(after.start, before.end + seconds)
            yield _Gap(*edges, min(before.mic_power, after.mic_power), seconds)
    if end - last.end < _EDGE_SECONDS and survey.far_edge_powers[1] > _AUDIBLE * last.far_power:
        yield _Gap(end, np.inf, last.mic_power)
