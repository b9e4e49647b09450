"""Where echo stays in the output, by every sign of it.

It takes the parts of the output in which the engine was not converged and removed little, and follows the far
end through them. So it finds echo whatever kept it there, and costs little while all is well.
"""

from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from echocancel.engine.stages.wide_search import FINGERPRINT, Fingerprinter
from echocancel.files.blocks import STEPS_PER_SECOND, Block
from echocancel.files.echo_left.gaps import Gaps
from echocancel.files.echo_left.signature import Signature
from echocancel.files.echo_left.spans import (
    LEAST_SECONDS,
    LITTLE_REMOVED,
    PAUSE_SECONDS,
    Cause,
    Span,
    add_span,
)
from echocancel.files.lining_up.echo_tracking import EchoTracker
from echocancel.files.lining_up.survey import Survey

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller


_ERROR_MS = 8.0  # of a lag: half a fingerprint
_SAME_ECHO_MS = 40.0  # by which two figures for one echo differ, with a section's drift
_LATE_BLOCKS = 100  # The tracker judges audio less than this many blocks after the engine.


class EchoLeft:
    """Give it every block of a pass, and then ask for `spans`."""

    def __init__(self, survey: Survey, canceller: "EchoCanceller") -> None:
        rate, max_delay_ms = canceller.sample_rate, canceller.max_delay_ms
        self._far, self._out = Fingerprinter(rate, canceller.far_channels), Fingerprinter(rate)
        self._rate, self._max_delay_ms, self._seconds = rate, max_delay_ms, self._far.step / rate
        self._tracker = EchoTracker(round(max_delay_ms / 1000 / self._seconds))
        self._heard: dict[Cause, list[Span]] = {}
        self._survey, self._gaps, self._signature = (
            survey,
            Gaps(survey, rate),
            Signature(canceller.echo_path, rate),
        )
        self._far_late_at = deque[float](maxlen=_LATE_BLOCKS)  # when the engine had proof of that
        self._frames = 0

    def add(self, block: Block) -> None:
        tracker = self._tracker
        if any(now.far_late for now in block.stats):
            self._far_late_at.append(block.start / self._rate)
        self._far.add(block.far)
        tracker.far.add(self._far.take())
        tracker.mic.add(self._suspect_fingerprints(block, tracker.far.end - tracker.mic.end))
        while tracker.far.end >= tracker.wanted[0] and tracker.mic.end >= tracker.wanted[1]:
            self._advance()
        self._gaps.add(block)
        self._signature.add(block)
        self._frames = block.end

    def spans(self) -> list[Span]:
        while self._tracker.position < self._tracker.mic.end:
            self._advance()
        spans = [span for spans in self._heard.values() for span in spans]
        spans = [span for span in spans + self._gaps.spans() if span.sounding >= LEAST_SECONDS]
        if self._survey.lost:
            start, end, delay_ms = self._survey.lost
            spans = [span for span in spans if span.end <= start + PAUSE_SECONDS]
            spans.append(Span(start, end, "too_far_apart", end - start, delay_ms))
        spans += [
            heard
            for heard in self._signature.spans
            if heard.sounding >= LEAST_SECONDS and not any(heard.overlaps(s.start, s.end) for s in spans)
        ]
        return sorted(spans, key=lambda span: span.start)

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
        """While the filter works, what stays is the near voice, even if the far end holds that voice too."""
        works = np.array([now.converged and not now.far_late for now in block.stats])
        return (block.left > LITTLE_REMOVED * block.heard) & ~works

    def _advance(self) -> None:
        for stretch in self._tracker.advance():
            start, end, delay, _, sounding = (self._seconds * count for count in stretch[:5])
            span = Span(start, end, self._cause(1000 * delay), sounding, 1000 * delay)
            if self._is_echo(span):
                add_span(self._heard.setdefault(span.cause, []), span)

    def _is_echo(self, span: Span) -> bool:
        """A likeness that is out of reach may be the near voice, which the far end also holds."""
        if span.cause == "unknown":
            return True
        if self._survey.mic_frames is None:  # Pipes run in step, so only a negative delay is in doubt.
            return span.cause != "far_late" or any(
                span.overlaps(time, time + 1) for time in self._far_late_at
            )
        return any(
            span.overlaps(piece.start, piece.end)
            and abs(piece.first_ms - (span.delay_ms or 0)) < _SAME_ECHO_MS
            for piece in self._survey.pieces
            if not -piece.error_ms <= piece.first_ms <= self._max_delay_ms
        )

    def _cause(self, delay_ms: float) -> Cause:
        if delay_ms < -_ERROR_MS:
            return "far_late"
        return "delay_out_of_range" if delay_ms > self._max_delay_ms + _ERROR_MS else "unknown"
