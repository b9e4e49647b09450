"""What each stage of the room profile costs, timed inside a compiled copy of its own loop."""

from collections.abc import Callable
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np

from echocancel import EchoCanceller
from echocancel._native import library
from echocancel._native.border import Bound
from echocancel.engine.config import example_config
from echocancel.engine.room import loop, profile
from tools.compile.standalone import TimingTranslator, library_of, read_clock


class StageTimer:
    """A stage is a kernel that the loop calls, so a new one appears by itself. Making a timer compiles."""

    def __init__(self) -> None:
        self._translator = TimingTranslator(loop.__name__)
        self._library = library_of(self._translator, loop.run, loop.new_stages(example_config("room")))

    def canceller(self, rate: int) -> EchoCanceller:
        """One whose stages are timed. It must not outlive this timer."""
        with patch.object(profile, "Bound", self._bound):
            return EchoCanceller(rate)

    def _bound(self, *recipe: Any, **options: Any) -> Bound[Any]:
        """Only the room loop comes from the timed library. It holds no other entry."""
        with patch.object(library, "loaded", lambda: self._library):
            return Bound(*recipe, **options)

    def seconds(self, drive: Callable[[], np.ndarray]) -> dict[str, float]:
        """The mean seconds that each stage takes of a chunk. `drive` returns each chunk's whole time."""
        for ticks in self._translator.ticks.values():
            ticks[0] = 0
        first_tick, started = read_clock(), perf_counter()
        times = drive()
        tick = (perf_counter() - started) / (read_clock() - first_tick)
        stages = {f"`{name}`": ticks[0] * tick / len(times) for name, ticks in self._translator.ticks.items()}
        return {**stages, "Python and the rest": times.mean() - sum(stages.values()), "All": times.mean()}
