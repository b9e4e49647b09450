"""The figures that `stats` reports: the echo removed, and whether the near end is speaking.

No other stage reads them.
"""

import math
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel.engine.room.reports import Reports
from echocancel.engine.stages.filter_bank import energy
from echocancel.filters.subband import SILENCE

# Per hop. The output's ERLE spans 1.5 s in which the far end talks alone, and the filters' own half of that.
_RATE, _FILTER_RATE = 1 / 300, 1 / 150
_MUTED_HOPS = 20  # The filters' ERLE starts again once the path gain has been zero for 0.1 s.
# The filters count as removing echo above this ERLE of 6 dB. A distorting loudspeaker allows little more.
_REMOVING = 10 ** (6 / 10)
# Near speech starts when its chance is above the first, and ends below the second.
_SURE, _DOUBTFUL = 0.8, 0.4
_ONSET_HOPS = 8  # It must last 40 ms, which is shorter than a syllable and longer than a click.
_HANGOVER_HOPS = 40  # It is reported for 200 ms longer, to bridge the gaps between words.

_SCALARS = np.dtype(
    [
        ("mic_energy", "f8"),
        ("out_energy", "f8"),
        ("recent_mic", "f8"),
        ("recent_error", "f8"),
        ("hops", "i8"),
        ("hangover_hops", "i8"),
    ]
)
# ERLE in dB, whether the filters remove echo, whether the near end is speaking, and the chance of speech
# that has lasted through the onset time.
Reading = tuple[float, bool, bool, float]


class Meter(NamedTuple):
    chances: np.ndarray  # (_ONSET_HOPS,): of near speech in the last hops, as a ring
    now: np.ndarray  # (1,) of _SCALARS

    def read(self) -> Reading:
        mic, out, recent_mic, recent_error, _, hangover_hops = self.now.item()  # in the order of _SCALARS
        return (
            10 * math.log10((mic + SILENCE) / (out + SILENCE)),
            recent_mic + SILENCE > _REMOVING * (recent_error + SILENCE),
            hangover_hops > 0,
            min(self.chances.tolist()),
        )


def new_meter() -> Meter:
    return Meter(np.zeros(_ONSET_HOPS), np.zeros(1, _SCALARS))


@inlined
def _detect_speech(meter: Meter, speech: float) -> None:
    now = meter.now[0]
    meter.chances[now.hops % _ONSET_HOPS] = lasting = speech
    now.hops += 1
    for hop in range(_ONSET_HOPS):
        lasting = min(lasting, meter.chances[hop])
    if lasting > _SURE or (now.hangover_hops and speech > _DOUBTFUL):
        now.hangover_hops = _HANGOVER_HOPS
    elif now.hangover_hops:
        now.hangover_hops -= 1


@kernel
def measure(
    meter: Meter,
    reports: Reports,
    speech: float,
    mic: np.ndarray,
    error: np.ndarray,
    source: float,
    out: np.ndarray,
) -> None:
    """Take a hop: the chance of near `speech`, and the spectra of the filters' input and error.

    `out` is that of the output, which stems from a frame whose energy was `source`.
    """
    now, fit = meter.now[0], reports.fit
    _detect_speech(meter, speech)
    if reports.far.active and speech < _DOUBTFUL and not now.hangover_hops:
        now.mic_energy += _RATE * (source - now.mic_energy)
        now.out_energy += _RATE * (energy(out) - now.out_energy)
        now.recent_mic += _FILTER_RATE * (energy(mic) - now.recent_mic)
        now.recent_error += _FILTER_RATE * (energy(error) - now.recent_error)
    if not reports.path.heard or (reports.path.has_path and not fit.gain and fit.steady_hops > _MUTED_HOPS):
        now.recent_mic = now.recent_error = 0.0
