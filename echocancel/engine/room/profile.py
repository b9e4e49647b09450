"""The room profile as the canceller sees it: audio in, figures out, and what it has learned."""

from functools import partial

import numpy as np

from echocancel._native.border import Bound
from echocancel._native.lanes import zeros
from echocancel._native.layout import leaves
from echocancel.engine.config import Config
from echocancel.engine.room import learning, loop
from echocancel.engine.room.aligning.locator import ABSENT_HOPS
from echocancel.engine.stages.filter_bank import OVERLAP, impulse_response
from echocancel.engine.stages.history import copy_history
from echocancel.engine.state_file import Learned
from echocancel.engine.stats import Stats
from echocancel.filters.subband import GROUP

_LEAST_DRIFT = 1e-5  # below this, a shrinking delay may be only the estimate's noise


class Room:
    """One microphone's signal path. `canceller.Profile` describes the methods."""

    def __init__(self, config: Config) -> None:
        self.process = Bound(loop.run, partial(loop.new_stages, config))
        self.latency_samples = OVERLAP * self.stages.framing.bank.hop
        self._config, self._doublings = config, 0

    @property
    def stages(self) -> loop.Stages:
        return self.process.state

    def lengthen_history(self) -> None:
        """Go on with the same state, and room for twice as much of the far end's past."""
        before, self._doublings = self.stages, self._doublings + 1
        self.process = Bound(loop.run, partial(loop.new_stages, self._config, self._doublings))
        for old, new in zip(leaves(before), leaves(self.stages), strict=True):
            if isinstance(new, np.ndarray) and new.flags.writeable and new.shape == old.shape:
                new[...] = old
        copy_history(before.framing.history, self.stages.framing.history)

    def far_shortfall(self) -> int:
        loc = self.stages.locator
        shrinking = loc.drift.now[0]["reported"] < -_LEAST_DRIFT
        return loc.window.hop if shrinking and loc.window.now[0]["offset"] < loc.window.hop else 0

    def feed_far(self, far: np.ndarray) -> None:
        self.process(far, zeros(0), zeros(0))

    def stats(self) -> Stats:
        s, echo = self.stages, self.stages.locator.now[0]
        heard = bool(echo["found"]) and echo["absent_hops"] < ABSENT_HOPS
        silent_steps = s.watch.now[0]["unproven_steps"]
        unheard = (
            "no_echo" if echo["found"] or silent_steps >= 300 else "searching" if silent_steps else "idle"
        )
        return Stats(
            status=("uncancelled" if echo["late"] else "cancelling") if heard else unheard,  # type: ignore[arg-type]
            delay_ms=1000 * float(echo["delay"]) / self._config.sample_rate if heard else None,
            drift_ppm=1e6 * float(s.locator.drift.now[0]["reported"]),
            erle_db=s.meter.erle_db,
            converged=s.meter.converged,
            far_active=bool(s.subtractor.levels.now[0]["far_active"]),
            near_active=s.meter.near_active,
            far_late=bool(heard and echo["late"]),
        )

    def echo_path(self) -> np.ndarray:
        s = self.stages
        weights = learning.dense_weights(s, float(s.subtractor.gain.now[0]["usual"]))[:, 0]
        used = np.flatnonzero(weights.any(axis=0)).max(initial=0) + 1
        taps = max(used, GROUP * s.subtractor.tail)
        return impulse_response(s.framing.bank, weights[:, :taps], float(s.locator.window.now[0]["offset"]))

    def learned(self) -> Learned:
        return learning.learned(self.stages)

    def restore(self, learned: Learned) -> None:
        learning.restore(self.stages, learned)
