"""The room profile as the canceller sees it: audio in, figures out, and what it has learned."""

from functools import partial

import numpy as np

from echocancel._native.border import Bound
from echocancel._native.lanes import pack, unpack_complex, zeros
from echocancel.engine.config import Config
from echocancel.engine.room import loop
from echocancel.engine.room.drift import MAX_DRIFT
from echocancel.engine.stages.filter_bank import OVERLAP, bin_count, impulse_response
from echocancel.engine.state_file import Learned
from echocancel.engine.stats import Stats
from echocancel.filters.subband import GROUP

_NOT_FOUND = -1.0  # as a saved delay
_LEAST_DRIFT = 1e-5  # below this, a shrinking delay may be only the estimate's noise


class Room:
    """One microphone's signal path. `canceller.Profile` describes the methods."""

    def __init__(self, config: Config) -> None:
        self.process = Bound(loop.run, partial(loop.new_stages, config))
        self.latency_samples = OVERLAP * self.stages.framing.bank.hop
        self._rate = config.sample_rate

    @property
    def stages(self) -> loop.Stages:
        return self.process.state

    def far_shortfall(self) -> int:
        s = self.stages
        shrinking = s.alignment.drift.now[0]["reported"] < -_LEAST_DRIFT
        return s.framing.bank.hop if shrinking and s.alignment.now[0]["offset"] < s.framing.bank.hop else 0

    def feed_far(self, far: np.ndarray) -> None:
        self.process(far, zeros(0), zeros(0))

    def stats(self) -> Stats:
        s, place = self.stages, self.stages.alignment.now[0]
        return Stats(
            delay_ms=1000 * float(place["delay"]) / self._rate if place["found"] else None,
            drift_ppm=1e6 * float(s.alignment.drift.now[0]["reported"]),
            erle_db=s.meter.erle_db,
            converged=s.meter.converged,
            far_active=bool(s.levels.now[0]["far_active"]),
            near_active=s.meter.near_active,
        )

    def echo_path(self) -> np.ndarray:
        s = self.stages
        return impulse_response(s.framing.bank, self._weights()[:, 0], float(s.alignment.now[0]["offset"]))

    def learned(self) -> Learned:
        s, bins = self.stages, bin_count(self.stages.framing.bank)
        place = s.alignment.now[0]
        return {
            "weights": self._weights(),
            "certainty": s.subtractor.slow.certainty.ravel()[:bins].copy(),
            "far_level": s.levels.far.ravel()[:bins].copy(),
            "mic_level": s.levels.mic.ravel()[:bins].copy(),
            "prior": s.levels.prior.ravel()[:bins].copy(),
            "far_peak": np.array(s.levels.now[0]["far_peak"]),
            "offset_samples": np.array(place["offset"]),
            "delay_samples": np.array(place["delay"] if place["found"] else _NOT_FOUND),
            "drift": np.array(s.alignment.drift.now[0]["reported"]),
        }

    def restore(self, learned: Learned) -> None:
        s, weights = self.stages, learned["weights"]
        powers = (learned[name] for name in ("certainty", "far_level", "mic_level", "prior", "far_peak"))
        if (
            any((power < 0).any() for power in powers)
            or not -0.5 < learned["offset_samples"] <= s.alignment.max_offset
            or learned["delay_samples"] > s.alignment.max_offset
            or abs(learned["drift"]) > MAX_DRIFT
        ):
            raise ValueError("a level, the delay or the drift is out of range")
        norms = np.linalg.norm(weights.reshape(*weights.shape[:2], -1, GROUP), axis=-1)
        for f in s.subtractor.slow, s.subtractor.fast:
            f.weights[:], f.norms[:], f.certainty[:] = pack(weights), pack(norms), pack(learned["certainty"])
        s.levels.far[:], s.levels.mic[:] = pack(learned["far_level"]), pack(learned["mic_level"])
        s.levels.prior[:] = pack(learned["prior"])
        s.levels.now["far_peak"] = learned["far_peak"]
        s.alignment.now["offset"] = learned["offset_samples"]
        s.alignment.now["delay"] = max(float(learned["delay_samples"]), 0)
        s.alignment.now["found"] = learned["delay_samples"] >= 0
        s.alignment.drift.now["rate"] = s.alignment.drift.now["reported"] = learned["drift"]

    def _weights(self) -> np.ndarray:
        """Return the slow filter's, as (bins, channels, taps)."""
        weights = unpack_complex(self.stages.subtractor.slow.weights)
        return weights[: bin_count(self.stages.framing.bank)].astype(np.complex64)
