"""The suppressor's network: from features to a gain for each band, and the chance of near speech.

A dense layer and two LSTMs follow the call. They hand three numbers to each band, where one small
network that all bands share joins them with the band's own features. The large matrices are int8
with a scale for each output, so they stay in the CPU's cache. tools/train makes the weights.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import sigmoid, tanh
from echocancel._native.lanes import TILE, WIDTH, dot_tile, lanes, load, maximum, minimum, store, zeros
from echocancel._native.layout import shared
from echocancel.engine.room.suppressor.band_features import BAND_FEATURES, FEATURES
from echocancel.engine.room.suppressor.bands import BANDS

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
UNITS = 128
CONTEXT = 3  # numbers handed to each band
# A layer's inputs become int16 in these steps, within a limit that keeps its int32 sums from overflowing.
_INPUT_STEPS, _INPUT_LIMIT = np.float32(4096), np.float32(4)
_CELL_LIMIT = 50.0  # training saw calls of seconds; in one of hours, no cell may count up for ever


class Dense(NamedTuple):
    weights: np.ndarray  # (outputs / TILE, inputs / 2, TILE, 2) int8
    affine: np.ndarray  # (2, outputs): scales and biases


class Scratch(NamedTuple):
    inputs: np.ndarray  # (FEATURES,) int16
    sums: np.ndarray  # (TILE,) int32


class Weights(NamedTuple):
    entry: Dense
    first: Dense  # an LSTM's four gates (input, forget, cell, output), from its input and its last output
    second: Dense
    exit: Dense  # to CONTEXT numbers for each band, and then the logit of near speech
    local: np.ndarray  # (units, BAND_FEATURES + CONTEXT + 2): weights in, the bias, and the weight out


class Network(NamedTuple):
    weights: Weights
    scratch: Scratch
    hidden: np.ndarray  # (3 * UNITS,): the outputs of the dense layer and of the two LSTMs
    cells: np.ndarray  # (2 * UNITS,)
    sums: np.ndarray  # (4 * UNITS,) scratch
    logits: np.ndarray  # (BANDS + 16,): the result; each band's gain, and then near speech


def new_network() -> Network:
    scratch = Scratch(zeros(FEATURES, dtype=np.int16), zeros(TILE, dtype=np.int32))
    return Network(
        _shipped(), scratch, zeros(3 * UNITS), zeros(2 * UNITS), zeros(4 * UNITS), zeros(BANDS + WIDTH)
    )


@cache
def _shipped() -> Weights:
    with np.load(WEIGHTS_FILE) as file:
        entry, first, second, exit = (
            _dense(file[f"{name}_weights"], file[f"{name}_scales"], file[f"{name}_biases"])
            for name in Weights._fields[:4]
        )
        return shared(Weights(entry, first, second, exit, np.ascontiguousarray(file["local"])))


def _dense(matrix: np.ndarray, scales: np.ndarray, biases: np.ndarray) -> Dense:
    outputs, inputs = matrix.shape
    tiles = -(-outputs // TILE)
    layer = Dense(zeros(tiles, inputs // 2, TILE, 2, dtype=np.int8), zeros(2, tiles * TILE))
    padded = np.pad(matrix, ((0, tiles * TILE - outputs), (0, 0)))
    layer.weights[:] = padded.reshape(tiles, TILE, -1, 2).transpose(0, 2, 1, 3)
    layer.affine[:, :outputs] = scales / _INPUT_STEPS, biases
    return layer


@kernel
def _apply(layer: Dense, inputs: np.ndarray, outputs: np.ndarray, scratch: Scratch) -> None:
    """outputs = layer(inputs). It reads as many inputs as it has weights for."""
    for index in range(2 * layer.weights.shape[1]):
        value = min(max(inputs[index], -_INPUT_LIMIT), _INPUT_LIMIT)
        scratch.inputs[index] = np.int32(np.rint(value * _INPUT_STEPS))
    for tile in range(len(layer.weights)):
        dot_tile(layer.weights[tile], scratch.inputs, scratch.sums)
        for index in range(TILE):
            at = tile * TILE + index
            outputs[at] = np.float32(scratch.sums[index]) * layer.affine[0, at] + layer.affine[1, at]


@kernel
def _remember(gates: np.ndarray, cells: np.ndarray, hidden: np.ndarray) -> None:
    """One LSTM step."""
    for at in range(0, UNITS, WIDTH):
        new = sigmoid(load(gates, at)) * tanh(load(gates, 2 * UNITS + at))
        cell = sigmoid(load(gates, UNITS + at)) * load(cells, at) + new + 1e-12
        cell = maximum(minimum(cell, _CELL_LIMIT), -_CELL_LIMIT)
        store(cells, at, cell)
        store(hidden, at, sigmoid(load(gates, 3 * UNITS + at)) * tanh(cell))


@kernel
def _decide_bands(local: np.ndarray, features: np.ndarray, context: np.ndarray, logits: np.ndarray) -> None:
    for at in range(0, BANDS, WIDTH):
        logit = load(context, at)
        for unit in range(len(local)):
            summed = lanes(local[unit, BAND_FEATURES + CONTEXT])
            for index in range(BAND_FEATURES):
                summed += local[unit, index] * load(features, index * BANDS + at)
            for index in range(CONTEXT):
                summed += local[unit, BAND_FEATURES + index] * load(context, index * BANDS + at)
            logit += local[unit, BAND_FEATURES + CONTEXT + 1] * maximum(summed, 0)
        store(logits, at, logit)
    logits[BANDS] = context[CONTEXT * BANDS]


@kernel
def infer(net: Network, features: np.ndarray) -> None:
    """Advance by one step, and fill `net.logits`."""
    weights = net.weights
    _apply(weights.entry, features, net.sums, net.scratch)
    for at in range(0, UNITS, WIDTH):
        store(net.hidden, at, tanh(load(net.sums, at)))
    for layer, start in (weights.first, 0), (weights.second, UNITS):
        _apply(layer, net.hidden[start:], net.sums, net.scratch)
        _remember(net.sums, net.cells[start:], net.hidden[start + UNITS :])
    _apply(weights.exit, net.hidden[UNITS:], net.sums, net.scratch)
    _decide_bands(weights.local, features, net.sums, net.logits)
