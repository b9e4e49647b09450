"""The room profile as the canceller sees it: audio in, figures out, and what it has learned."""

from functools import partial
from typing import NamedTuple

import numpy as np

from echocancel._native.border import Bound
from echocancel._native.lanes import zeros
from echocancel._stats import Stats
from echocancel.engine.config import Config
from echocancel.engine.room import loop, saved_state
from echocancel.engine.room.alignment.aligner import Aligner
from echocancel.engine.room.far_end import FarEnd
from echocancel.engine.room.growing import carry_over
from echocancel.engine.room.meter import Meter
from echocancel.engine.room.subtractor.snapshots import dense_weights
from echocancel.engine.room.subtractor.subtractor import Freezer
from echocancel.engine.stages.cues import Cues
from echocancel.engine.stages.echo_state import EARLY, STATUS, EchoState
from echocancel.engine.stages.filter_bank import OVERLAP, bin_count, impulse_response
from echocancel.engine.state_file import Learned
from echocancel.filters.subband import GROUP

_LEAST_DRIFT = 1e-5  # A delay that shrinks more slowly than this may be only the estimate's noise.


class _Gauges(NamedTuple):
    """The parts of the stages that Python reads as the call runs."""

    echo: EchoState
    meter: Meter
    far_end: FarEnd
    aligner: Aligner
    cues: Cues
    freezer: Freezer


def _gauges(s: loop.Stages) -> _Gauges:
    return _Gauges(s.echo, s.meter, s.far_end, s.aligner, s.cues, s.subtractor.freezer)


class Room:
    """One microphone's signal path. `microphones.Profile` describes the methods."""

    def __init__(self, config: Config) -> None:
        self._config, self._doublings, self._long_tail = config, 0, False
        self.process = self._new_loop()
        self.latency_samples = OVERLAP * self.process.state.aligner.hop

    def _new_loop(self) -> Bound[_Gauges]:
        recipe = partial(loop.new_stages, self._config, self._doublings, self._long_tail)
        return Bound(loop.run, recipe, kept=_gauges)

    @property
    def stages(self) -> loop.Stages:
        """New views of every stage. They take a millisecond to make."""
        return self.process.whole_state()

    def grow(self, long_tail: bool = False) -> None:
        """Go on with the same state, and a long tail if that is needed, or else twice the history."""
        before = self.stages
        if not self._long_tail and (long_tail or before.subtractor.is_too_short):
            self._long_tail = True
        else:
            self._doublings += 1
        self.process = self._new_loop()
        carry_over(before, self.stages)

    def take_background(self, other: "Room") -> None:
        """One that starts in the middle of an echo would take what is left of that for the background."""
        ours, theirs = self.stages.post_filter, other.stages.post_filter
        for new, old in zip(
            (*ours.floor, ours.background.level), (*theirs.floor, theirs.background.level), strict=True
        ):
            new[...] = old

    def freeze(self, frozen: bool) -> None:
        self.process.state.freezer.set(frozen)

    def take_cues(self, hops: int) -> np.ndarray:
        return self.process.state.cues.take(hops)

    def far_shortfall(self) -> int:
        aligner = self.process.state.aligner
        return aligner.hop if aligner.drift.reported < -_LEAST_DRIFT and aligner.offset < aligner.hop else 0

    def feed_far(self, far: np.ndarray) -> None:
        self.process(far, zeros(0), zeros(0))

    def stats(self) -> Stats:
        s = self.process.state
        state, delay = s.echo.heard()
        erle_db, removes_echo, near_active, near_probability = s.meter.read()
        return Stats(
            status=STATUS[state],
            delay_ms=None if delay is None else 1000 * delay / self._config.sample_rate,
            drift_ppm=1e6 * s.aligner.drift.reported,
            erle_db=erle_db,
            converged=s.echo.has_converged(removes_echo),
            far_active=s.far_end.active,
            near_active=near_active,
            near_probability=near_probability,
            far_late=state in EARLY,
        )

    def echo_path(self, channel: int = 0) -> np.ndarray:
        s = self.stages
        weights = dense_weights(s.subtractor, bin_count(s.framing.bank))[:, channel]
        used = np.flatnonzero(weights.any(axis=0)).max(initial=0) + 1
        taps = max(used, GROUP * s.subtractor.tail)
        return impulse_response(s.framing.bank, weights[:, :taps], s.aligner.offset)

    def learned(self) -> Learned:
        return saved_state.learned(self.stages)

    def restore(self, learned: Learned) -> None:
        if self._config.tail_grows and learned["weights"].shape[-1] > self.process.state.aligner.taps:
            self.grow(long_tail=True)
        saved_state.restore(self.stages, learned)
