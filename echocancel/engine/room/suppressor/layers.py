"""The layers that the suppressor's networks are made of.

A dense layer's matrix is large, so it is int8 with a scale for each output, and stays in the CPU's cache. A
zoned layer's is small, and is applied to 16 zones at once.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, sigmoid, tanh
from echocancel._native.lanes import TILE, WIDTH, dot_tile, lanes, load, store, zeros
from echocancel._native.layout import shared

# A layer's inputs are quantised to bytes, with this many levels between 0 and 1. Features lie within +-4, and
# the outputs of other layers within +-1.
FEATURE_LEVELS, HIDDEN_LEVELS = 32, 127
ZONES = WIDTH
CEILING = 4.0  # A rectified layer's outputs stop here, so that they fit in bytes.
_AT_ONCE = 8  # The sums of this many of a zoned layer's outputs are held in registers.
_CELL_LIMIT = 50.0  # Training saw calls of seconds. In a call of hours, no cell may count up for ever.


class Dense(NamedTuple):
    weights: np.ndarray  # (outputs / TILE, inputs / 4, TILE, 4) int8
    scales: np.ndarray  # (outputs,)
    biases: np.ndarray


class Scratch(NamedTuple):
    inputs: np.ndarray  # uint8
    tile: np.ndarray  # (TILE,) int32
    sums: np.ndarray  # the last layer's outputs


class Zoned(NamedTuple):
    """A layer that every zone applies to its own numbers. Those of one kind lie together, as one vector."""

    weights: np.ndarray  # (outputs / _AT_ONCE, inputs, _AT_ONCE)
    biases: np.ndarray  # (outputs, ZONES)


# These stand for the layers of a network that is not used.
NO_DENSE = shared(Dense(zeros(0, 0, TILE, 4, dtype=np.int8), zeros(0), zeros(0)))
NO_ZONED = shared(Zoned(zeros(0, 0, _AT_ONCE), zeros(0, ZONES)))


def read_dense(file: Mapping[str, np.ndarray], name: str, levels: int) -> Dense:
    matrix, scales, biases = (file[f"{name}_{part}"] for part in ("weights", "scales", "biases"))
    outputs, inputs = matrix.shape
    tiles = -(-outputs // TILE)
    layer = Dense(zeros(tiles, inputs // 4, TILE, 4, dtype=np.int8), zeros(tiles * TILE), zeros(tiles * TILE))
    padded = np.pad(matrix, ((0, tiles * TILE - outputs), (0, 0)))
    layer.weights[:] = padded.reshape(tiles, TILE, -1, 4).transpose(0, 2, 1, 3)
    layer.scales[:outputs] = scales / levels
    layer.biases[:outputs] = biases - 128 * matrix.sum(axis=1) * (scales / levels)
    return layer


def read_zoned(file: Mapping[str, np.ndarray], name: str) -> Zoned:
    """Weights of zero fill the last group."""
    matrix, biases = file[f"{name}_matrix"], file[f"{name}_biases"]
    groups = -(-len(matrix) // _AT_ONCE)
    layer = Zoned(zeros(groups, matrix.shape[1], _AT_ONCE), zeros(len(matrix), ZONES))
    padded = np.pad(matrix, ((0, groups * _AT_ONCE - len(matrix)), (0, 0)))
    layer.weights[:] = padded.reshape(groups, _AT_ONCE, -1).transpose(0, 2, 1)
    layer.biases[:] = biases
    return layer


def new_scratch(*layers: Dense) -> Scratch:
    """Room for any of `layers`."""
    inputs = max((4 * layer.weights.shape[1] for layer in layers), default=0)
    outputs = max((len(layer.scales) for layer in layers), default=0)
    return Scratch(zeros(inputs, dtype=np.uint8), zeros(TILE, dtype=np.int32), zeros(outputs))


@kernel
def apply_dense(s: Scratch, layer: Dense, inputs: np.ndarray, levels: int) -> None:
    """s.sums = layer(inputs). It reads as many inputs as it has weights for."""
    for index in range(4 * layer.weights.shape[1]):
        value = inputs[index] * np.float32(levels) + np.float32(128.5)
        s.inputs[index] = np.int32(min(max(np.float32(1), value), np.float32(255)))
    for tile in range(len(layer.weights)):
        dot_tile(layer.weights[tile], s.inputs, s.tile)
        for index in range(TILE):
            at = tile * TILE + index
            s.sums[at] = np.float32(s.tile[index]) * layer.scales[at] + layer.biases[at]


@kernel
def apply_zoned(layer: Zoned, inputs: np.ndarray, out: np.ndarray) -> None:
    w, biases = layer.weights, layer.biases
    for group in range(len(w)):
        a = b = c = d = e = f = g = h = lanes(0.0)
        for index in range(w.shape[1]):
            x = load(inputs, index * ZONES)
            a += w[group, index, 0] * x
            b += w[group, index, 1] * x
            c += w[group, index, 2] * x
            d += w[group, index, 3] * x
            e += w[group, index, 4] * x
            f += w[group, index, 5] * x
            g += w[group, index, 6] * x
            h += w[group, index, 7] * x
        sums, at = (a, b, c, d, e, f, g, h), group * _AT_ONCE
        for output in range(at, min(at + _AT_ONCE, len(biases))):
            store(out, output * ZONES, sums[output - at] + load(biases, output))


@inlined
def apply_rectified(layer: Zoned, inputs: np.ndarray, out: np.ndarray) -> None:
    apply_zoned(layer, inputs, out)
    for at in range(0, len(layer.biases) * ZONES, WIDTH):
        store(out, at, clamp(load(out, at), 0, CEILING))


@kernel
def lstm_step(gates: np.ndarray, cells: np.ndarray, hidden: np.ndarray) -> None:
    """Update an LSTM from the sums of its four gates: input, forget, cell and output."""
    units = len(cells)
    for at in range(0, units, WIDTH):
        new = sigmoid(load(gates, at)) * tanh(load(gates, 2 * units + at))
        cell = clamp(sigmoid(load(gates, units + at)) * load(cells, at) + new, -_CELL_LIMIT, _CELL_LIMIT)
        store(cells, at, cell)
        store(hidden, at, sigmoid(load(gates, 3 * units + at)) * tanh(cell))
