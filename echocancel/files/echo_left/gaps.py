"""The sound that stays where the survey shows the far end's file to lack audio."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile

import numpy as np

from echocancel.files.blocks import STEPS_PER_SECOND, Block
from echocancel.files.echo_left.spans import AUDIBLE, LEAST_SECONDS, LITTLE_REMOVED, Span
from echocancel.files.lining_up.shifting import is_step
from echocancel.files.lining_up.survey import Survey

_EDGE_SECONDS = 0.5  # the error in the times at which an echo starts and ends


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


class Gaps:
    def __init__(self, survey: Survey, rate: int) -> None:
        self._gaps, self._rate = list(_without_far_end(survey)), rate
        self._open_gaps = deque(self._gaps)

    def spans(self) -> list[Span]:
        return [gap.echo for gap in self._gaps if gap.echo]

    def add(self, block: Block) -> None:
        """Count the sound that stays where there is no far end to compare it with."""
        start, end = block.start / self._rate, block.end / self._rate
        while self._open_gaps and self._open_gaps[0].end < start:
            self._open_gaps.popleft()
        for gap in takewhile(lambda gap: gap.start < end, self._open_gaps):
            times = start + np.arange(len(block.left)) / STEPS_PER_SECOND
            powers = block.left * STEPS_PER_SECOND / (self._rate * block.out.shape[1])
            loud = (powers > AUDIBLE * gap.echo_power) & (block.left > LITTLE_REMOVED * block.heard)
            for time in times[loud & (times >= gap.start) & (times < gap.end)].tolist():
                gap.hear(time)


def _without_far_end(survey: Survey) -> Iterator[_Gap]:
    """Gaps lie where the delay steps up, and before a start of the file that cuts through a sound."""
    if not survey.pieces:
        return
    first = survey.pieces[0]
    start = first.first_ms / 1000
    if first.start - start < _EDGE_SECONDS and survey.far_first_power > AUDIBLE * first.far_power:
        yield _Gap(0.0, start, first.mic_power)
    for before, after in pairwise(survey.pieces):
        seconds = (after.first_ms - before.last_ms) / 1000
        if is_step(before, after) and seconds >= LEAST_SECONDS:
            # A chance likeness can carry either piece on into the gap, which is no shorter than the step.
            edges = min(before.end, after.start - seconds), max(after.start, before.end + seconds)
            yield _Gap(*edges, min(before.mic_power, after.mic_power), seconds)
