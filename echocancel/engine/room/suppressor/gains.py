"""Removes the echo that the filters leave, by a gain for each band. It adds no latency.

The network runs every 10 ms, and its gains serve that hop and the next.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import exp, log, sigmoid
from echocancel._native.lanes import WIDTH, first, load, maximum, minimum, sqrt, store, zeros
from echocancel.engine.room.alignment import Alignment
from echocancel.engine.room.echo_watch import EchoWatch
from echocancel.engine.room.framing import Framing
from echocancel.engine.room.subtractor import Subtractor
from echocancel.engine.room.suppressor.band_features import (
    ERROR,
    Features,
    describe_bands,
    gather,
    new_features,
)
from echocancel.engine.room.suppressor.bands import BANDS, Bands, new_bands, spread
from echocancel.engine.room.suppressor.call_features import describe_call
from echocancel.engine.room.suppressor.comfort_noise import ComfortNoise, add_comfort_noise, new_comfort_noise
from echocancel.engine.room.suppressor.network import Network, infer, new_network
from echocancel.filters.subband import SILENCE

_BACKGROUND_MEAN, _BACKGROUND_SPREAD = 2.0, 5.0  # a steady noise's mean and usual peaks, over its valleys
_DEEPEST = -12.0  # the natural log of the least gain: 104 dB down


class Strength(NamedTuple):
    """Exponents on the network's gains. Higher ones remove more echo, and more voice with it."""

    with_voice: float
    without_voice: float
    comfort: float  # the power of the comfort noise, over the background's
    lift: float  # on the gains, first: the network hedges, and would take a little from even a clear voice


STRENGTHS = {
    "off": Strength(0.0, 0.0, 0.0, 1.0),
    "gentle": Strength(1.0, 0.8, 0.1, 1.4),
    "normal": Strength(2.0, 1.6, 0.02, 1.25),
    "strong": Strength(3.0, 6.0, 0.0, 1.1),
}


class Suppressor(NamedTuple):
    bands: Bands
    features: Features
    network: Network
    comfort_noise: ComfortNoise
    strength: Strength
    by_band: np.ndarray  # (2, BANDS): gains, and the comfort noise's amplitudes
    gains: np.ndarray  # (bins,)
    voice: np.ndarray  # (1,): the chance that someone is speaking at the near end
    output: np.ndarray  # (blocks, 2, 16): the result


def new_suppressor(bins: int, suppression: str) -> Suppressor:
    bands = new_bands(bins)
    blocks = len(bands.band_of) // WIDTH
    gains = zeros(blocks * WIDTH)
    gains[:] = 1
    return Suppressor(
        bands=bands,
        features=new_features(blocks),
        network=new_network(),
        comfort_noise=new_comfort_noise(zeros(blocks * WIDTH)),
        strength=STRENGTHS[suppression],
        by_band=zeros(2, BANDS),
        gains=gains,
        voice=zeros(1),
        output=zeros(blocks, 2, WIDTH),
    )


@kernel
def _choose_gains(s: Suppressor, engaged: float) -> None:
    """Run the network on the last two hops. `engaged` fades from its gains, at 1, to no change, at 0."""
    describe_bands(s.features, s.bands)
    infer(s.network, s.features.values)
    strength, logits = s.strength, s.network.logits
    s.voice[0] = first(sigmoid(load(logits, BANDS)))
    exponent = engaged * (
        strength.without_voice + s.voice[0] * (strength.with_voice - strength.without_voice)
    )
    for at in range(0, BANDS, WIDTH):
        lifted = minimum(strength.lift * sigmoid(load(logits, at)), 1)
        gain = minimum(exp(maximum(exponent * log(lifted), _DEEPEST)), 1)
        background, error = load(s.features.noise, (1, at)), load(s.features.powers, (ERROR, at)) + SILENCE
        # Where a band holds only the background, keep some of that. Elsewhere, imitate it.
        genuine = minimum(_BACKGROUND_SPREAD * background / error, 1)
        store(s.by_band, (0, at), maximum(gain, np.sqrt(strength.comfort) * genuine))
        missing = (1 - gain * gain) * (1 - genuine * genuine)
        store(s.by_band, (1, at), sqrt(strength.comfort * _BACKGROUND_MEAN * background * missing))
    spread(s.bands, s.by_band[0], s.gains)
    spread(s.bands, s.by_band[1], s.comfort_noise.amplitudes)


@kernel
def listen(s: Suppressor, f: Framing, a: Alignment, subtractor: Subtractor, w: EchoWatch) -> float:
    """Take in a hop, choose gains in every second one, and return the chance of near speech."""
    place = a.now[0]
    gather(s.features, subtractor, a.line, place.tap, f.heard)
    if f.clock[0] % (2 * f.bank.hop) == 0:
        describe_call(s.features.values, a.search, subtractor, w, place.lag, place.found)
        _choose_gains(s, w.now[0].engaged)
    return s.voice[0]


@kernel
def suppress(s: Suppressor, error: np.ndarray) -> None:
    """Fill `s.output` from one hop of what the filters have left."""
    for block in range(len(error)):
        store(s.output, block, load(error, block) * load(s.gains, block * WIDTH))
    add_comfort_noise(s.comfort_noise, s.output)
