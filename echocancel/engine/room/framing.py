"""Cuts both ends into hops and spectra, and joins the cleaned spectra into a stream again."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import load, store, zeros
from echocancel.engine.stages.filter_bank import OVERLAP, FilterBank, analyse, new_spectrum, overlap_add
from echocancel.engine.stages.history import History, append, frame_start, new_history

_CHANNEL_WEIGHT = 0.6  # of later far channels in the search's mix: not 1, so that opposite phases survive


class Framing(NamedTuple):
    bank: FilterBank
    far: History
    mic: History
    played: np.ndarray  # the newest spectrum of the far end's channels, mixed
    heard: np.ndarray  # the microphone's
    scratch: np.ndarray
    output: np.ndarray  # overlapping frames add up here; the first hop is finished, and is being read
    clock: np.ndarray  # (1,): samples taken in


def new_framing(bank: FilterBank, rate: int, channels: int, reach: int) -> Framing:
    """`reach` is how many samples of the far end to keep."""
    frame = OVERLAP * bank.hop
    far, mic = new_history(rate, channels, frame, reach), new_history(rate, 1, frame, 0)
    played, heard, scratch = (new_spectrum(bank) for _ in range(3))
    return Framing(bank, far, mic, played, heard, scratch, zeros(frame + bank.hop), np.zeros(1, np.int64))


@inlined
def missing(f: Framing) -> int:
    """Return how many samples would complete this hop."""
    return f.bank.hop - f.clock[0] % f.bank.hop


@inlined
def exchange(f: Framing, far: np.ndarray, mic: np.ndarray, out: np.ndarray, start: int, stop: int) -> int:
    """Take in samples that lie within one hop, and give out as many. Return how many were bad."""
    filled = f.clock[0] % f.bank.hop
    for n in range(stop - start):
        out[start + n] = f.output[filled + n]
    f.clock[0] += stop - start
    return append(f.far, far, start, stop) + append(f.mic, mic, start, stop)


@inlined
def _analyse_mix(bank: FilterBank, history: History, spectrum: np.ndarray, scratch: np.ndarray) -> None:
    for channel in range(len(history.samples)):
        analyse(bank, history.samples[channel], frame_start(history, 0), scratch if channel else spectrum)
        for block in range(len(spectrum) if channel else 0):
            store(spectrum, block, load(spectrum, block) + _CHANNEL_WEIGHT * load(scratch, block))


@kernel
def analyse_ends(f: Framing) -> None:
    """Fill `played` and `heard` from the newest frames."""
    _analyse_mix(f.bank, f.far, f.played, f.scratch)
    _analyse_mix(f.bank, f.mic, f.heard, f.scratch)


@inlined
def synthesise(f: Framing, cleaned: np.ndarray) -> None:
    overlap_add(f.bank, cleaned, f.output)
