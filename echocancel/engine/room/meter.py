"""Measures the echo removed while the far end talks alone, and decides whether the near end is speaking."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel.engine.room.aligning.locator import Locator, hears_echo
from echocancel.engine.room.subtracting.subtractor import Subtractor
from echocancel.engine.stages.filter_bank import energy
from echocancel.filters.subband import SILENCE

_RATE = 1 / 300  # a hop: 1.5 s of the far end alone
_RECENT_RATE = 1 / 150
_LOST_HOPS = 20  # of far-end sound in which the known path explained nothing
_SURE, _DOUBTFUL = 0.8, 0.4  # chances of near speech: above the first it starts, below the second it ends
_ONSET_HOPS = 8  # 40 ms: shorter than a syllable, longer than a click or a leaked onset
_HOLD_HOPS = 40  # 200 ms, to bridge the gaps between words
_CONVERGED_DB = 6.0  # by the filter alone. A distorting loudspeaker allows little more.

_SCALARS = np.dtype(
    [
        ("mic_energy", "f8"),
        ("out_energy", "f8"),
        ("recent_mic", "f8"),
        ("recent_error", "f8"),
        ("sure_hops", "i8"),
        ("hold_hops", "i8"),
    ]
)


class Meter(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS

    @property
    def near_active(self) -> bool:
        return bool(self.now[0]["hold_hops"])

    @property
    def erle_db(self) -> float:
        return self._removed_db("mic_energy", "out_energy")

    @property
    def converged(self) -> bool:
        return self._removed_db("recent_mic", "recent_error") > _CONVERGED_DB

    def _removed_db(self, heard: str, left: str) -> float:
        return float(10 * np.log10((self.now[0][heard] + SILENCE) / (self.now[0][left] + SILENCE)))


def new_meter() -> Meter:
    return Meter(np.zeros(1, _SCALARS))


@kernel
def measure(
    meter: Meter, loc: Locator, s: Subtractor, voice: float, mic: np.ndarray, out: np.ndarray
) -> None:
    """Take one hop: the chance of near speech, and the spectra before and after."""
    now = meter.now[0]
    now.sure_hops = now.sure_hops + 1 if voice > _SURE else 0
    if now.sure_hops >= _ONSET_HOPS or (now.hold_hops and voice > _DOUBTFUL):
        now.hold_hops = _HOLD_HOPS
    elif now.hold_hops:
        now.hold_hops -= 1
    if s.levels.now[0].far_active and voice < _DOUBTFUL and not now.hold_hops:
        heard = energy(mic)
        now.mic_energy += _RATE * (heard - now.mic_energy)
        now.out_energy += _RATE * (energy(out) - now.out_energy)
        now.recent_mic += _RECENT_RATE * (heard - now.recent_mic)
        now.recent_error += _RECENT_RATE * (energy(s.error) - now.recent_error)
    path = s.gain.now[0]
    if not hears_echo(loc) or (path.proven and not path.gain and path.steady_hops > _LOST_HOPS):
        now.recent_mic = now.recent_error = 0.0
