"""The suppressor's features of the call as a whole: how far the other stages can be trusted just now."""

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import scalar_log
from echocancel.engine.room.echo_watch import EchoWatch
from echocancel.engine.room.subtractor import Subtractor
from echocancel.engine.room.suppressor.band_features import BAND_FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.stages.delay_search import DelaySearch
from echocancel.filters.subband import SILENCE

_START = BAND_FEATURES * BANDS


@inlined
def _log_ratio(a: float, b: float) -> float:
    return 0.3 * scalar_log(min(max((a + SILENCE) / (b + SILENCE), 1e-6), 1e3))


@kernel
def describe_call(
    values: np.ndarray, search: DelaySearch, s: Subtractor, w: EchoWatch, lag: int, found: bool
) -> None:
    """Fill the end of `values`. `lag` is where the filters' window expects the echo."""
    energies, far, searched = s.now[0], w.now[0], search.now[0]
    best = search.scores[searched.candidate]
    here = search.scores[lag] if lag < len(search.scores) else best
    values[_START] = found
    values[_START + 1] = _log_ratio(searched.contrast + 0.2, 1.0)
    values[_START + 2] = _log_ratio(best + 1, 10.0)
    values[_START + 3] = 3 * _log_ratio(here + 1, best + 1)
    values[_START + 4] = _log_ratio(far.far_power, 1e-2 * far.far_peak)
    values[_START + 5] = min(far.quiet_hops / 200, 2.0)
    values[_START + 6] = min(far.unproven_hops / 200, 2.0)
    values[_START + 7] = _log_ratio(energies.slow_energy, energies.mic_energy)
    values[_START + 8] = _log_ratio(energies.error_energy, energies.mic_energy)
