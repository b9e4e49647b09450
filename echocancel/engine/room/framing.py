"""Cuts both ends into hops and spectra, and joins the cleaned spectra into a stream again."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import load, store, zeros
from echocancel.engine.stages.filter_bank import OVERLAP, FilterBank, analyse, new_spectrum, overlap_add
from echocancel.engine.stages.history import (
    History,
    Inlet,
    analyse_past,
    new_history,
    new_inlet,
    remember,
    take,
)

_CHANNEL_WEIGHT = 0.6  # of later far channels in their mix: not 1, so that opposite phases survive


class Framing(NamedTuple):
    bank: FilterBank
    far: Inlet
    mic: Inlet
    history: History
    heard: np.ndarray  # the microphone's newest spectrum
    output: np.ndarray  # overlapping frames add up here; the first hop is finished, and is being read
    clock: np.ndarray  # (2,): whole hops taken in, and samples of the next


def new_framing(bank: FilterBank, rate: int, channels: int, reach: int) -> Framing:
    """`reach` is how many samples of the far end to keep."""
    return Framing(
        bank=bank,
        far=new_inlet(rate, channels, bank.hop),
        mic=new_inlet(rate, 1, bank.hop),
        history=new_history(channels, bank.hop, reach),
        heard=new_spectrum(bank),
        output=zeros((OVERLAP + 1) * bank.hop),
        clock=np.zeros(2, np.int64),
    )


@inlined
def missing(f: Framing) -> int:
    """Return how many samples would complete this hop."""
    return f.bank.hop - f.clock[1]


@inlined
def ends_step(f: Framing) -> bool:
    """The searches and the network work in steps of two hops. Whether this hop is the second."""
    return f.clock[0] % 2 == 0


@kernel
def exchange(f: Framing, far: np.ndarray, mic: np.ndarray, out: np.ndarray, start: int, stop: int) -> int:
    """Take in samples that lie within one hop, and give out as many. Return how many were bad."""
    filled = f.clock[1]
    for n in range(stop - start):
        out[start + n] = f.output[filled + n]
    bad = take(f.far, filled, far, start, stop) + take(f.mic, filled, mic, start, stop)
    f.clock[1] += stop - start
    if f.clock[1] == f.bank.hop:
        f.clock[0], f.clock[1] = f.clock[0] + 1, 0
        remember(f.history, f.far)
        analyse(f.bank, f.mic.samples[0], f.heard)
    return bad


@kernel
def take_far_hop(f: Framing, far: np.ndarray, start: int) -> int:
    """Take in a hop of the far end that has no microphone to go with it. Return how many samples were bad."""
    middle = start + missing(f)
    bad = take(f.far, f.clock[1], far, start, middle)
    remember(f.history, f.far)
    return bad + (take(f.far, 0, far, middle, start + f.bank.hop) if f.clock[1] else 0)


@kernel
def analyse_mix(f: Framing, age: int, spectrum: np.ndarray) -> None:
    """Fill `spectrum` from all the far end's channels, as they were `age` samples ago."""
    analyse_past(f.bank, f.history, 0, age, spectrum)
    for channel in range(1, len(f.history.samples)):
        analyse_past(f.bank, f.history, channel, age, f.bank.spectrum)
        for block in range(len(spectrum)):
            store(spectrum, block, load(spectrum, block) + _CHANNEL_WEIGHT * load(f.bank.spectrum, block))


@kernel
def synthesise(f: Framing, cleaned: np.ndarray) -> None:
    overlap_add(f.bank, cleaned, f.output)
