"""The network that tells echo from the near end: three shares for each band, and the chance of near speech.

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
from echocancel.engine.room.suppressor.band_features import BAND_FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.layers import (
    FEATURE_STEPS,
    HIDDEN_STEPS,
    Dense,
    Scratch,
    apply,
    new_scratch,
    read_dense,
    remember,
    weights_file,
)

CONTEXT = 4  # numbers handed to each band. The first three are also the start of its three logits.
NEAR, VOICE, CARE, SPEAKING = range(0, 4 * BANDS, BANDS)  # where the results are in `Network.logits`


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
        weights, new_scratch(*weights[:4]), zeros(3 * units), zeros(2 * units), zeros(SPEAKING + WIDTH)
    )


@cache
def _shipped(name: str) -> Weights:
    with np.load(weights_file(name)) as file:
        entry, first, second, exit = (
            read_dense(file, layer, steps)
            for layer, steps in zip(Weights._fields, (FEATURE_STEPS, *[HIDDEN_STEPS] * 3), strict=False)
        )
        return shared(Weights(entry, first, second, exit, np.ascontiguousarray(file["local"])))


@kernel
def _decide_bands(local: np.ndarray, features: np.ndarray, context: np.ndarray, logits: np.ndarray) -> None:
    bias = BAND_FEATURES + CONTEXT
    for at in range(0, BANDS, WIDTH):
        near, voice, care = load(context, NEAR + at), load(context, VOICE + at), load(context, CARE + at)
        for unit in range(len(local)):
            summed = lanes(local[unit, bias])
            for index in range(BAND_FEATURES):
                summed += local[unit, index] * load(features, index * BANDS + at)
            for index in range(CONTEXT):
                summed += local[unit, BAND_FEATURES + index] * load(context, index * BANDS + at)
            near += local[unit, bias + 1] * maximum(summed, 0)
            voice += local[unit, bias + 2] * maximum(summed, 0)
            care += local[unit, bias + 3] * maximum(summed, 0)
        store(logits, CARE + at, care)
        store(logits, NEAR + at, near)
        store(logits, VOICE + at, voice)


@kernel
def infer(net: Network, features: np.ndarray) -> None:
    """Advance by one step, and fill `net.logits`."""
    weights, units = net.weights, len(net.cells) // 2
    apply(net.scratch, weights.entry, features, FEATURE_STEPS)
    for at in range(0, units, WIDTH):
        store(net.hidden, at, tanh(load(net.scratch.sums, at)))
    for layer, start in (weights.first, 0), (weights.second, units):
        apply(net.scratch, layer, net.hidden[start:], HIDDEN_STEPS)
        remember(net.scratch.sums, net.cells[start : start + units], net.hidden[start + units :])
    apply(net.scratch, weights.exit, net.hidden[units:], HIDDEN_STEPS)
    _decide_bands(weights.local, features, net.scratch.sums, net.logits)
    net.logits[SPEAKING] = net.scratch.sums[CONTEXT * BANDS]
