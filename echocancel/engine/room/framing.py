"""Cuts both ends into hops, takes their STFT, and joins the cleaned spectra into a stream again."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import load, store, zeros
from echocancel.engine.room.declipper import Declipper, declip, new_declipper
from echocancel.engine.stages.filter_bank import (
    OVERLAP,
    FilterBank,
    analyse,
    new_spectrum,
    overlap_add,
    revise,
)
from echocancel.engine.stages.history import (
    History,
    Inlet,
    analyse_past,
    append_hop,
    append_unfiltered,
    end_hop,
    ends_in_zeros,
    new_history,
    new_inlet,
    take,
)

# The weight of all far channels but the first in their downmix. At 1, channels in opposite phase would
# cancel.
_CHANNEL_WEIGHT = 0.6

_SCALARS = np.dtype(
    [
        ("hops", "i8"),  # whole hops taken in
        ("filled", "i8"),  # samples of the next hop
        ("lead", "i8"),  # the microphone that the stages see, if there are several
    ]
)


class Framing(NamedTuple):
    bank: FilterBank
    far: Inlet
    declipper: Declipper
    mic: Inlet
    history: History
    mic_spectrum: np.ndarray  # of the newest frame
    unfiltered: np.ndarray  # that frame's samples, without the high-pass
    output: np.ndarray  # overlapping frames add up here; the first hop is finished, and is being read
    now: np.ndarray  # (1,) of _SCALARS

    @property
    def lead(self) -> int:
        return self.now["lead"].item()

    def restore(self, lead: int) -> None:
        self.now["lead"] = lead


class Frame(NamedTuple):
    """The hop that has just been completed."""

    mic: np.ndarray  # the microphone's spectrum
    mic_samples: np.ndarray  # (frame,)
    hop: int  # samples in a hop
    hops: int  # since the call began, with this one
    ends_step: bool  # the searches and the networks work in steps of two hops, and this is the second
    far_is_zero: bool  # the hop ended in digital silence
    mic_is_zero: bool


def new_framing(bank: FilterBank, rate: int, channels: int, mics: int, reach: int) -> Framing:
    """`reach` is how many samples of the far end to keep."""
    return Framing(
        bank=bank,
        far=new_inlet(rate, channels, bank.hop),
        declipper=new_declipper(bank.hop, channels),
        mic=new_inlet(rate, mics, bank.hop),
        history=new_history(channels, bank.hop, reach),
        mic_spectrum=new_spectrum(bank),
        unfiltered=zeros(OVERLAP * bank.hop),
        output=zeros((OVERLAP + 1) * bank.hop),
        now=np.zeros(1, _SCALARS),
    )


@inlined
def missing(framing: Framing) -> int:
    """Return how many samples would complete this hop."""
    return framing.bank.hop - framing.now[0].filled


@inlined
def lead_of(framing: Framing) -> int:
    return framing.now[0].lead


@inlined
def choose_lead(framing: Framing, mic: int) -> None:
    framing.now[0].lead = mic


@inlined
def newest_frame(framing: Framing) -> Frame:
    hops = framing.now[0].hops
    return Frame(
        mic=framing.mic_spectrum,
        mic_samples=framing.mic.samples[lead_of(framing)],
        hop=framing.bank.hop,
        hops=hops,
        ends_step=hops % 2 == 0,
        far_is_zero=ends_in_zeros(framing.far),
        mic_is_zero=ends_in_zeros(framing.mic),
    )


@inlined
def _end_far_hop(framing: Framing) -> None:
    for channel in range(len(framing.far.waiting)):
        declip(framing.declipper, channel, framing.far.waiting[channel, 1:])
    end_hop(framing.far)
    append_hop(framing.history, framing.far)


@kernel
def exchange(
    framing: Framing, far: np.ndarray, mic: np.ndarray, out: np.ndarray, start: int, stop: int
) -> int:
    """Take in samples that lie within one hop, and give out as many. Return how many were bad."""
    now = framing.now[0]
    filled = now.filled
    for n in range(stop - start):
        out[start + n] = framing.output[filled + n]
    bad = take(framing.far, filled, far, start, stop) + take(framing.mic, filled, mic, start, stop)
    now.filled += stop - start
    if now.filled == framing.bank.hop:
        now.hops, now.filled = now.hops + 1, 0
        _end_far_hop(framing)
        end_hop(framing.mic)
        append_unfiltered(framing.mic, framing.unfiltered)
        analyse(framing.bank, framing.mic.samples[now.lead], framing.mic_spectrum)
    return bad


@kernel
def take_far_hop(framing: Framing, far: np.ndarray, start: int) -> int:
    """Take in a hop of the far end that has no microphone to go with it. Return how many samples were bad."""
    filled, middle = framing.now[0].filled, start + missing(framing)
    bad = take(framing.far, filled, far, start, middle)
    _end_far_hop(framing)
    return bad + (take(framing.far, 0, far, middle, start + framing.bank.hop) if filled else 0)


@kernel
def analyse_downmix(framing: Framing, lag: int, spectrum: np.ndarray) -> None:
    """Fill `spectrum` from all the far end's channels, as they were `lag` hops ago."""
    bank, history = framing.bank, framing.history
    analyse_past(bank, history, 0, lag * bank.hop, spectrum)
    for channel in range(1, len(history.samples)):
        analyse_past(bank, history, channel, lag * bank.hop, bank.spectrum)
        for block in range(len(spectrum)):
            store(spectrum, block, load(spectrum, block) + _CHANNEL_WEIGHT * load(bank.spectrum, block))


@kernel
def synthesise(framing: Framing, cleaned: np.ndarray) -> None:
    """Add a cleaned frame to the output, by the inverse STFT."""
    overlap_add(framing.bank, cleaned, framing.output)


@inlined
def revise_last_frame(framing: Framing, change: np.ndarray) -> None:
    """Add a spectrum to the frame that was synthesised last, as far as that has not been heard yet."""
    revise(framing.bank, change, framing.output)
