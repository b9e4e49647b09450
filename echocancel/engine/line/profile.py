"""The line profile as the canceller sees it: audio in, figures out, and what it has learned."""

import math
from functools import partial

import numpy as np

from echocancel._native.border import Bound
from echocancel._stats import Stats
from echocancel.engine.config import Config
from echocancel.engine.line import loop
from echocancel.engine.line.hybrid_filter import SILENCE
from echocancel.engine.line.trials import MAX_RESIDUAL
from echocancel.engine.stages.echo_state import STATUS
from echocancel.engine.state_file import LOUDEST_PATH, Learned


class Line:
    """The line profile for one microphone. `microphones.Profile` describes the methods."""

    latency_samples = 0

    def __init__(self, config: Config) -> None:
        if config.far_channels != 1:
            raise ValueError(
                f"the line profile takes one far channel, not {config.far_channels}, as a telephone line "
                "carries one; choose a channel, or use the room profile"
            )
        self.process = Bound(loop.run, partial(loop.new_stages, config))
        self._rate = config.sample_rate

    @property
    def stages(self) -> loop.Stages:
        return self.process.state

    def far_shortfall(self) -> int:
        return 0  # both directions of a line run on one clock

    def feed_far(self, far: np.ndarray) -> None:
        """The frames are skipped, and the search finds the delay that is left."""

    def stats(self) -> Stats:
        verdict, place = self.stages.trials.now[0], self.stages.window.now[0]
        left = float((verdict["error_level"] + SILENCE) / (verdict["mic_level"] + SILENCE))
        removes_echo = left < loop.CONVERGED and self.stages.filter.now[0]["subtracted"] > 0
        delay = place["offset"] + np.abs(self.stages.filter.main).argmax() if removes_echo else place["delay"]
        near_active = bool(self.stages.suppressor.now[0]["near_left"])
        return Stats(
            status=STATUS[self.stages.echo.state],
            delay_ms=1000 * float(delay) / self._rate if delay >= 0 else None,
            drift_ppm=0.0,
            erle_db=-10 * math.log10(left),
            converged=self.stages.echo.has_converged(bool(removes_echo)),
            far_active=bool(verdict["far_active"]),
            near_active=near_active,
            near_probability=float(near_active),
        )

    def echo_path(self, channel: int = 0) -> np.ndarray:
        return np.concatenate(
            [np.zeros(self.stages.window.now[0]["offset"], np.float32), self.stages.filter.main]
        )

    def learned(self) -> Learned:
        place = self.stages.window.now[0]
        return {
            "weights": self.stages.filter.main.copy(),
            "leak": np.array(self.stages.trials.now[0]["residual"]),
            "offset_samples": np.array(float(place["offset"])),
            "delay_samples": np.array(float(place["delay"])),
        }

    def restore(self, learned: Learned) -> None:
        f, window, weights = self.stages.filter, self.stages.window, learned["weights"]
        if (
            np.abs(weights).max() > LOUDEST_PATH
            or not 0 < learned["leak"] <= MAX_RESIDUAL
            or not 0 <= learned["offset_samples"] <= window.max_offset
            or not -1 <= learned["delay_samples"] <= len(window.far) + self.stages.trials.samples * 2
        ):
            raise ValueError("the echo, the residual or the delay is out of range")
        f.main[:] = f.candidate[:] = f.shadow.weights[:] = weights
        self.stages.trials.now["residual"], self.stages.trials.now["has_path"] = (
            learned["leak"],
            weights.any(),
        )
        window.now["offset"], window.now["delay"] = learned["offset_samples"], learned["delay_samples"]
        if weights.any():
            self.stages.echo.restore(float(learned["delay_samples"]), has_weights=True)
