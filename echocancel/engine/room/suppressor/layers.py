"""The layers that the suppressor's networks are made of.

The large matrices are int8 with a scale for each output, so they stay in the CPU's cache.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import clamp, sigmoid, tanh
from echocancel._native.lanes import TILE, WIDTH, dot_tile, load, store, zeros

# A layer's inputs are quantised to bytes, with this many levels between 0 and 1. Features lie within +-4, and
# the outputs of other layers within +-1.
FEATURE_LEVELS, HIDDEN_LEVELS = 32, 127
_CELL_LIMIT = 50.0  # Training saw calls of seconds. In a call of hours, no cell may count up for ever.


class Dense(NamedTuple):
    weights: np.ndarray  # (outputs / TILE, inputs / 4, TILE, 4) int8
    scales: np.ndarray  # (outputs,)
    biases: np.ndarray


class Scratch(NamedTuple):
    inputs: np.ndarray  # uint8
    tile: np.ndarray  # (TILE,) int32
    sums: np.ndarray  # the last layer's outputs


def weights_file(name: str) -> Path:
    return Path(__file__).with_name("weights") / f"{name}.npz"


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


def new_scratch(*layers: Dense) -> Scratch:
    """Room for any of `layers`."""
    inputs = max((4 * layer.weights.shape[1] for layer in layers), default=0)
    outputs = max((len(layer.scales) for layer in layers), default=0)
    return Scratch(zeros(inputs, dtype=np.uint8), zeros(TILE, dtype=np.int32), zeros(outputs))


@kernel
def apply(s: Scratch, layer: Dense, inputs: np.ndarray, levels: int) -> None:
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
def lstm_step(gates: np.ndarray, cells: np.ndarray, hidden: np.ndarray) -> None:
    """Update an LSTM from the sums of its four gates: input, forget, cell and output."""
    units = len(cells)
    for at in range(0, units, WIDTH):
        new = sigmoid(load(gates, at)) * tanh(load(gates, 2 * units + at))
        cell = clamp(sigmoid(load(gates, units + at)) * load(cells, at) + new, -_CELL_LIMIT, _CELL_LIMIT)
        store(cells, at, cell)
        store(hidden, at, sigmoid(load(gates, 3 * units + at)) * tanh(cell))
