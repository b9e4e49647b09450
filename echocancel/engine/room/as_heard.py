"""Carries the filters' work over to the microphone as it came, at the cost of one more transform a hop.

The adaptive stages see both ends through a high-pass, which also turns the phase of a voice. So the output is
not taken from them. The echo that they have removed is put through the inverse of that filter, and subtracted
from the unfiltered microphone. Where they remove nothing, the output is then the microphone's own waveform.

The rumble that the high-pass hides may be echo too, which no stage can see. So it counts as echo while
most of what they do see is.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import WIDTH, conj, load, pack, power, real, store, total
from echocancel._native.layout import shared
from echocancel.engine.stages.filter_bank import FilterBank, analyse, energy, new_filter_bank, new_spectrum
from echocancel.engine.stages.high_pass import response
from echocancel.filters.subband import SILENCE

_OFFSET_HOPS = 200  # A microphone's DC offset is its mean over the last second without an echo.
_MEAN_HOPS, _MEAN_MARGIN = 40, 1.5  # The mean of the last 0.2 s, echo and all, wavers by less than this.
_MOSTLY_ECHO = 0.5  # The filters leave less than this of the microphone's energy.
_RELEASE, _LEAST_GAIN = 1.05, 1e-3  # The rumble is back 0.7 s after the echo, and not between its words.

_SCALARS = np.dtype([("offset", "f8"), ("rumble_gain", "f8"), ("mean", "f8")])


class _Tables(NamedTuple):
    inverse: np.ndarray  # (blocks, 2, 16): of the high-pass
    ones: np.ndarray  # (1, 2, 16): the first bins of a constant's spectrum


class AsHeard(NamedTuple):
    tables: _Tables
    spectrum: np.ndarray  # the unfiltered microphone's
    now: np.ndarray  # (1,) of _SCALARS


def new_as_heard(bank: FilterBank, sample_rate: int) -> AsHeard:
    return AsHeard(_tables(sample_rate), new_spectrum(bank), np.array([(0.0, 1.0, 0.0)], _SCALARS))


@lru_cache(maxsize=8)
def _tables(sample_rate: int) -> _Tables:
    bank = new_filter_bank(sample_rate)
    size = len(bank.frame)
    frequencies = 2 * np.pi * (np.arange(size // 2) + 0.5) / size
    ones = np.exp(-1j * np.outer(frequencies[:WIDTH], np.arange(size))) @ bank.analysis_window
    return shared(_Tables(pack(1 / response(sample_rate, frequencies)), pack(ones)))


@kernel
def hear(heard: AsHeard, bank: FilterBank, samples: np.ndarray, hops: int) -> None:
    """Take the unfiltered frame that ends the call's first `hops`."""
    analyse(bank, samples, heard.spectrum)
    now, ones = heard.now[0], load(heard.tables.ones, 0)
    mean = total(real(load(heard.spectrum, 0) * conj(ones))) / total(power(ones))
    now.offset += now.rumble_gain * (mean - now.offset) / min(hops, _OFFSET_HOPS)
    # An offset that came with an earlier sound must not outlast it, so it stays between zero and the mean.
    now.mean += (mean - now.mean) / min(hops, _MEAN_HOPS)
    now.offset = min(max(now.offset, min(_MEAN_MARGIN * now.mean, 0.0)), max(_MEAN_MARGIN * now.mean, 0.0))


@inlined
def duck_rumble(heard: AsHeard, mic: np.ndarray, cleaned: np.ndarray) -> None:
    """Take what the filters were given and what they have left."""
    now, left = heard.now[0], (energy(cleaned) + SILENCE) / (_MOSTLY_ECHO * energy(mic) + SILENCE)
    now.rumble_gain = max(min(left * left, _RELEASE * now.rumble_gain, 1.0), _LEAST_GAIN)


@kernel
def unfilter(heard: AsHeard, mic: np.ndarray, cleaned: np.ndarray) -> None:
    """Make `cleaned`, which stems from the filtered `mic`, stem from the unfiltered one."""
    now = heard.now[0]
    for block in range(len(cleaned)):
        inverse = load(heard.tables.inverse, block)
        rumble = load(heard.spectrum, block) - load(mic, block) * inverse
        store(cleaned, block, load(cleaned, block) * inverse + now.rumble_gain * rumble)
    store(cleaned, 0, load(cleaned, 0) + load(heard.tables.ones, 0) * (now.offset * (1 - now.rumble_gain)))


@inlined
def spare_offset(heard: AsHeard, gains: np.ndarray, out: np.ndarray) -> None:
    """Put back what `gains` have taken of the DC offset, which would thump as they move."""
    store(out, 0, load(out, 0) + load(heard.tables.ones, 0) * (heard.now[0].offset * (1 - load(gains, 0))))
