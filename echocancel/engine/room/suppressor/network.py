"""The network that tells echo from the near end: two masks and a mix weight for each band, and a VAD.

As in RNNoise (Valin, 2018), a small recurrent network works on bands, and signal processing does the rest.
A dense layer and two LSTMs follow the call. They hand a few numbers to each band, where one small
network that all bands share joins them with the band's own features. tools/train makes the weights.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import tanh
from echocancel._native.lanes import WIDTH, lanes, load, maximum, store, zeros
from echocancel._native.layout import shared
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.features import BAND_FEATURES
from echocancel.engine.room.suppressor.layers import (
    FEATURE_LEVELS,
    HIDDEN_LEVELS,
    Dense,
    Scratch,
    apply,
    lstm_step,
    new_scratch,
    read_dense,
    weights_file,
)

CONTEXT = 4  # Each band is handed this many numbers. The first three also start its three logits.
NEAR, VOICE, MIX, SPEECH = range(0, 4 * BANDS, BANDS)  # The results start here in `Network.logits`.


class Weights(NamedTuple):
    entry: Dense
    first: Dense  # an LSTM's four gates (input, forget, cell, output), from its input and its last output
    second: Dense
    exit: Dense  # to CONTEXT numbers for each band, and then the logit of near speech
    local: np.ndarray  # (units, BAND_FEATURES + CONTEXT + 4): weights in, the bias, and three weights out


class Network(NamedTuple):
    weights: Weights
    scratch: Scratch
    hidden: np.ndarray  # (3 * units,): the outputs of the dense layer and of the two LSTMs
    cells: np.ndarray  # (2 * units,)
    logits: np.ndarray  # (3 * BANDS + 16,): the result


def new_network(name: str) -> Network:
    weights = _shipped(name)
    units = 2 * weights.first.weights.shape[1]
    return Network(
        weights, new_scratch(*weights[:4]), zeros(3 * units), zeros(2 * units), zeros(SPEECH + WIDTH)
    )


@cache
def _shipped(name: str) -> Weights:
    with np.load(weights_file(name)) as file:
        entry, first, second, exit = (
            read_dense(file, layer, levels)
            for layer, levels in zip(Weights._fields, (FEATURE_LEVELS, *[HIDDEN_LEVELS] * 3), strict=False)
        )
        return shared(Weights(entry, first, second, exit, np.ascontiguousarray(file["local"])))


@kernel
def _decide_bands(local: np.ndarray, features: np.ndarray, context: np.ndarray, logits: np.ndarray) -> None:
    bias = BAND_FEATURES + CONTEXT
    for at in range(0, BANDS, WIDTH):
        near, voice, mix = load(context, NEAR + at), load(context, VOICE + at), load(context, MIX + at)
        for unit in range(len(local)):
            summed = lanes(local[unit, bias])
            for index in range(BAND_FEATURES):
                summed += local[unit, index] * load(features, index * BANDS + at)
            for index in range(CONTEXT):
                summed += local[unit, BAND_FEATURES + index] * load(context, index * BANDS + at)
            near += local[unit, bias + 1] * maximum(summed, 0)
            voice += local[unit, bias + 2] * maximum(summed, 0)
            mix += local[unit, bias + 3] * maximum(summed, 0)
        store(logits, MIX + at, mix)
        store(logits, NEAR + at, near)
        store(logits, VOICE + at, voice)


@kernel
def infer(net: Network, features: np.ndarray) -> None:
    """Advance by one step, and fill `net.logits`."""
    weights, units = net.weights, len(net.cells) // 2
    apply(net.scratch, weights.entry, features, FEATURE_LEVELS)
    for at in range(0, units, WIDTH):
        store(net.hidden, at, tanh(load(net.scratch.sums, at)))
    for layer, start in (weights.first, 0), (weights.second, units):
        apply(net.scratch, layer, net.hidden[start:], HIDDEN_LEVELS)
        lstm_step(net.scratch.sums, net.cells[start : start + units], net.hidden[start + units :])
    apply(net.scratch, weights.exit, net.hidden[units:], HIDDEN_LEVELS)
    _decide_bands(weights.local, features, net.scratch.sums, net.logits)
    net.logits[SPEECH] = net.scratch.sums[CONTEXT * BANDS]
