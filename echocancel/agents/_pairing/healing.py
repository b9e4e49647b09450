"""Finds the far end's place again after a loss of microphone audio that the clock did not show.

It runs only once an echo that was being cancelled no longer is. A far end that is late from the start would
be late again in every turn, so that is left to the hold and its warning.
"""

import numpy as np

from echocancel.agents._pairing.hold import MAX_HOLD_MS
from echocancel.engine import EchoCanceller, Stats
from echocancel.engine.canceller import new_catching_up
from echocancel.engine.reach.catching_up import Ahead, CatchingUp
from echocancel.engine.stages.pcm import to_floats


class Healing:
    def __init__(self) -> None:
        self.search: CatchingUp | None = None
        self._has_converged = False

    def review(self, canceller: EchoCanceller, stats: Stats) -> None:
        self._has_converged |= stats.converged
        if stats.converged or not self._has_converged:
            self.search = None
        elif self.search is None:
            self.search = new_catching_up(canceller)

    def frames_behind(self, canceller: EchoCanceller, far: np.ndarray, mic: np.ndarray, ahead: Ahead) -> int:
        """Take what was just cleaned. Return how far to skip, if that is more than a hold makes up."""
        assert self.search is not None
        self.search.note(far, to_floats(mic, mic.shape))
        if self.search.until_review > 0:
            return 0
        frames = self.search.frames_behind(ahead, False, canceller.echo_path)
        return frames if frames > MAX_HOLD_MS * canceller.sample_rate / 1000 else 0
