"""The suppressor's networks: from features to three shares for each band, and the chance of near speech.

A dense layer and two LSTMs follow the call. They hand a few numbers to each band, where one small
network that all bands share joins them with the band's own features. The large matrices are int8
with a scale for each output, so they stay in the CPU's cache. tools/train makes the weights.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import clamp, sigmoid, tanh
from echocancel._native.lanes import TILE, WIDTH, dot_tile, lanes, load, maximum, store, zeros
from echocancel._native.layout import shared
from echocancel.engine.room.suppressor.band_features import BAND_FEATURES, FEATURES
from echocancel.engine.room.suppressor.bands import BANDS

CONTEXT = 4  # numbers handed to each band. The first three are also the start of its three logits.
NEAR, VOICE, CARE, SPEAKING = range(0, 4 * BANDS, BANDS)  # where the results are in `Network.logits`
# A layer's inputs become bytes, with this many steps in 1. Features lie within +-4, and the rest within +-1.
FEATURE_STEPS, _HIDDEN_STEPS = 32, 127
_CELL_LIMIT = 50.0  # training saw calls of seconds; in one of hours, no cell may count up for ever


class Dense(NamedTuple):
    weights: np.ndarray  # (outputs / TILE, inputs / 4, TILE, 4) int8
    affine: np.ndarray  # (2, outputs): scales and biases


class Weights(NamedTuple):
    entry: Dense
    first: Dense  # an LSTM's four gates (input, forget, cell, output), from its input and its last output
    second: Dense
    exit: Dense  # to CONTEXT numbers for each band, and then the logit of near speech
    local: np.ndarray  # (units, BAND_FEATURES + CONTEXT + 4): weights in, the bias, and three weights out


class Network(NamedTuple):
    weights: Weights
    inputs: np.ndarray  # (FEATURES,) uint8 scratch
    tile: np.ndarray  # (TILE,) int32 scratch
    sums: np.ndarray  # scratch, for any layer's outputs
    hidden: np.ndarray  # (3 * units,): the outputs of the dense layer and of the two LSTMs
    cells: np.ndarray  # (2 * units,)
    logits: np.ndarray  # (3 * BANDS + 16,): the result


def weights_file(name: str) -> Path:
    return Path(__file__).with_name("weights") / f"{name}.npz"


def new_network(name: str) -> Network:
    weights = _shipped(name)
    units, widest = 2 * weights.first.weights.shape[1], max(layer.affine.shape[1] for layer in weights[:4])
    inputs, tile = zeros(FEATURES, dtype=np.uint8), zeros(TILE, dtype=np.int32)
    return Network(
        weights, inputs, tile, zeros(widest), zeros(3 * units), zeros(2 * units), zeros(SPEAKING + WIDTH)
    )


@cache
def _shipped(name: str) -> Weights:
    with np.load(weights_file(name)) as file:
        entry, first, second, exit = (
            _dense(file[f"{layer}_weights"], file[f"{layer}_scales"], file[f"{layer}_biases"], steps)
            for layer, steps in zip(Weights._fields, (FEATURE_STEPS, *[_HIDDEN_STEPS] * 3), strict=False)
        )
        return shared(Weights(entry, first, second, exit, np.ascontiguousarray(file["local"])))


def _dense(matrix: np.ndarray, scales: np.ndarray, biases: np.ndarray, steps: int) -> Dense:
    outputs, inputs = matrix.shape
    tiles = -(-outputs // TILE)
    layer = Dense(zeros(tiles, inputs // 4, TILE, 4, dtype=np.int8), zeros(2, tiles * TILE))
    padded = np.pad(matrix, ((0, tiles * TILE - outputs), (0, 0)))
    layer.weights[:] = padded.reshape(tiles, TILE, -1, 4).transpose(0, 2, 1, 3)
    layer.affine[:, :outputs] = scales / steps, biases - 128 * matrix.sum(axis=1) * (scales / steps)
    return layer


@kernel
def _apply(net: Network, layer: Dense, inputs: np.ndarray, steps: int) -> None:
    """net.sums = layer(inputs). It reads as many inputs as it has weights for."""
    for index in range(4 * layer.weights.shape[1]):
        value = inputs[index] * np.float32(steps) + np.float32(128.5)
        net.inputs[index] = np.int32(min(max(np.float32(1), value), np.float32(255)))
    for tile in range(len(layer.weights)):
        dot_tile(layer.weights[tile], net.inputs, net.tile)
        for index in range(TILE):
            at = tile * TILE + index
            net.sums[at] = np.float32(net.tile[index]) * layer.affine[0, at] + layer.affine[1, at]


@kernel
def _remember(gates: np.ndarray, cells: np.ndarray, hidden: np.ndarray) -> None:
    """One LSTM step."""
    units = len(cells)
    for at in range(0, units, WIDTH):
        new = sigmoid(load(gates, at)) * tanh(load(gates, 2 * units + at))
        cell = clamp(sigmoid(load(gates, units + at)) * load(cells, at) + new, -_CELL_LIMIT, _CELL_LIMIT)
        store(cells, at, cell)
        store(hidden, at, sigmoid(load(gates, 3 * units + at)) * tanh(cell))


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
    _apply(net, weights.entry, features, FEATURE_STEPS)
    for at in range(0, units, WIDTH):
        store(net.hidden, at, tanh(load(net.sums, at)))
    for layer, start in (weights.first, 0), (weights.second, units):
        _apply(net, layer, net.hidden[start:], _HIDDEN_STEPS)
        _remember(net.sums, net.cells[start : start + units], net.hidden[start + units :])
    _apply(net, weights.exit, net.hidden[units:], _HIDDEN_STEPS)
    _decide_bands(weights.local, features, net.sums, net.logits)
    net.logits[SPEAKING] = net.sums[CONTEXT * BANDS]
