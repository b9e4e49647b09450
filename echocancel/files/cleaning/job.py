"""Two recordings through the engine: line them up, cancel, look ahead, and say what was found."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from echocancel.calls.monitor import Monitor
from echocancel.files.blocks import STEPS_PER_SECOND, Block
from echocancel.files.cleaning.diagnosis import Evidence, diagnose
from echocancel.files.cleaning.look_ahead import LookAhead
from echocancel.files.cleaning.measuring import Course, Levels
from echocancel.files.cleaning.streaming import Pass
from echocancel.files.cleaning.summary import Summary
from echocancel.files.echo_left.finder import EchoLeft
from echocancel.files.echo_left.spans import Span
from echocancel.files.lining_up.shifting import NO_SHIFT, find_steps, plan_shifts, shift_at
from echocancel.files.lining_up.survey import Survey, survey
from echocancel.files.lining_up.turns import Turns
from echocancel.formats.recording import Recording

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller

_PROOF_SECONDS = 1.0  # of a filter that is converged: proof of an echo, if the searches had none
_SAME_DELAY_MS = 20.0  # the error of the searches

Progress = Callable[[str, float, float | None], None]  # a stage's name, seconds done, and of how many


class Cleaning:
    """Making one surveys the ends, which gives their length. Then take its `blocks` and its `summary`."""

    def __init__(
        self,
        far: Recording,
        mic: Recording,
        canceller: "EchoCanceller",
        line_up: bool,
        progress: Progress = lambda *_: None,
        *,
        surveyed: Survey | None = None,
        turns: Turns | None = None,
        original: Recording | None = None,
        is_replay: bool = False,
    ) -> None:
        """For one of several tracks, `surveyed` and any `turns` come from the `original`.

        `mic` is then a cleaner copy of that, which can be read only once.
        """
        self._far, self._mic, self.canceller, self._progress = far, mic, canceller, progress
        self._started, self._line_up, self._piped = time.perf_counter(), line_up, far.piped or mic.piped
        self._seconds = mic.declared_frames / mic.rate if mic.declared_frames else None
        found, max_delay_ms = surveyed or Survey(), canceller.max_delay_ms
        if not (surveyed or self._piped):  # a pipe can be read only once
            found = survey(far, mic, max_delay_ms, lambda done: progress("lining up", done, self._seconds))
        self._survey, self.frames = found, found.mic_frames
        self._seconds = self.frames / mic.rate if self.frames else self._seconds
        if not surveyed and found.direction.both_ways and canceller.profile == "room" and not is_replay:
            turns = Turns(found)
        self._has_crosstalk = turns is not None
        if turns:  # They keep the voice, so moving the far end needs no proof.
            self._survey = found = replace(found, pieces=turns.pieces, returns=())
        self._shifts = plan_shifts(found.pieces, found.returns, max_delay_ms) if line_up else NO_SHIFT
        if turns:
            self.canceller = canceller = Pass(canceller, far, original or mic, self._shifts, turns).rehearse()
        self._pass = Pass(canceller, far, mic, self._shifts, turns)
        self._levels, self.course = Levels(), Course(self.frames, mic.rate)
        self._monitor = Monitor("files")
        self._echo_left = EchoLeft(found, canceller)

    def blocks(
        self,
        two_pass: bool = False,
        holds: bool = False,
        write: Callable[[np.ndarray], None] = lambda _: None,
    ) -> Iterator[Block]:
        """Files that are lined up look ahead, and `two_pass` has any others do so. That includes the hold."""
        rate, looks_ahead = self._mic.rate, two_pass or (self._line_up and not self._piped)
        at_once = self._piped and not looks_ahead
        blocks = self._pass.blocks(looks_ahead or holds, write if at_once else None)
        # A second canceller would know neither the turns nor each microphone's past.
        if looks_ahead and not (self._has_crosstalk or self.canceller.beamform):
            blocks = LookAhead(self.canceller).mended(blocks)
        for block in blocks:
            if not at_once:
                write(block.out)
            self._levels.add(block.far, block.mic, block.step)
            self._monitor.hear(block.mic, rate)
            times = block.end / rate - np.arange(len(block.stats))[::-1] / STEPS_PER_SECOND
            self.course.add(block.heard, block.left, block.stats, shift_at(self._shifts, times))
            if not self._has_crosstalk:  # It would take the voice that both ends hold for echo.
                self._echo_left.add(block)
            self._progress("cancelling", block.end / rate, self._seconds)
            yield block

    def summary(self, output: str) -> Summary:
        seconds, spans = self._pass.frames / self._mic.rate, self._echo_left.spans()
        delay_ms = _delay_ms(self.course, self._survey, spans)
        found = delay_ms is not None
        evidence = Evidence(
            seconds=seconds,
            shifted=bool(self._shifts[0].ms),
            swapped=self._survey.swapped,
            crosstalk=self._has_crosstalk and self._survey.direction.both_ways,
            has_returns=bool(self._survey.returns),
            levels=self._levels,
            monitored=tuple(self._monitor.warnings.values()),
            echo_found=found,
            echo_left=spans,
            bad_samples=self._pass.bad_samples,
            losses=self._pass.losses,
            piped=self._piped,
            may_shift=self._line_up,
        )
        return Summary(
            output=output,
            seconds=seconds,
            sample_rate=self._mic.rate,
            channels=self.canceller.out_channels,
            delay_ms=_rounded(delay_ms),
            shift_ms=round(self._shifts[-1].ms, 1),
            drift_ppm=_rounded(self.canceller.stats.drift_ppm) if found else None,
            echo_removed_db=_rounded(self.course.typical_removed_db) if found else None,
            times_real_time=round(seconds / (time.perf_counter() - self._started), 1),
            warnings=diagnose(evidence),
            steps=find_steps(self._survey.pieces),
            echo_left=tuple((round(span.start, 1), round(span.end, 1)) for span in spans),
        )


def _delay_ms(course: Course, surveyed: Survey, spans: list[Span]) -> float | None:
    """The last delay that the engine held, or else what the searches found."""
    searched = [surveyed.lost.delay_ms] if surveyed.lost else [p.last_ms for p in surveyed.pieces[-1:]]
    searched = searched or [span.delay_ms for span in spans if span.delay_ms is not None]
    if not searched and course.converged_seconds < _PROOF_SECONDS:
        return None  # the engine tries a delay on slighter evidence than a summary should rest on
    held = course.delay_ms[np.isfinite(course.delay_ms)]
    if not len(held):
        return searched[-1] if searched else None
    astray = searched and abs(held[-1] - searched[-1]) > _SAME_DELAY_MS and not course.ends_converged
    return searched[-1] if astray else float(held[-1])


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 1) + 0.0  # the sum turns -0.0 into 0.0
