"""The layers that the suppressor's networks are made of.

A dense layer's matrix is large, so it is int8 with a scale for each output, and stays in the CPU's cache. A
zoned layer's is small, and is applied to 16 zones at once, in 16-bit integers.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, tanh
from echocancel._native.lanes import (
    ROWS_AT_ONCE,
    TILE,
    WIDTH,
    Lanes,
    dot_rows,
    dot_tile,
    load,
    store,
    store_pairs,
    zeros,
)
from echocancel._native.layout import shared

# A layer's inputs are quantised to bytes, with this many levels between 0 and 1. Features lie within +-4, and
# the outputs of other layers within +-1.
FEATURE_LEVELS, HIDDEN_LEVELS = 32, 127
ZONES = WIDTH
CEILING = 4.0  # A rectified layer's outputs stop here, so that they fit in bytes.
_ZONED_LEVELS, _MOST_SHORT = 2048, 2**15 - 1  # A zoned layer's inputs have 16 bits,
ZONED_REACH = _MOST_SHORT / _ZONED_LEVELS  # so they reach nearly 16. In calls they reach about 6.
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

    weights: np.ndarray  # (outputs / ROWS_AT_ONCE, inputs / 2, ROWS_AT_ONCE, 2) int16
    scales: np.ndarray  # (outputs,)
    biases: np.ndarray  # (outputs, ZONES)


# These stand for the layers of a network that is not used.
NO_DENSE = shared(Dense(zeros(0, 0, TILE, 4, dtype=np.int8), zeros(0), zeros(0)))
NO_ZONED = shared(Zoned(zeros(0, 0, ROWS_AT_ONCE, 2, dtype=np.int16), zeros(0), zeros(0, ZONES)))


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
    """Each output's weights get as many levels as they can, without a sum that could overflow 32 bits."""
    matrix, biases = file[f"{name}_matrix"], file[f"{name}_biases"]
    (outputs, inputs), sizes = matrix.shape, np.abs(matrix) + 1e-12
    scales = np.maximum(sizes.max(axis=1) / _MOST_SHORT, sizes.sum(axis=1) / (2**16 - inputs))
    shape = outputs // ROWS_AT_ONCE, inputs // 2, ROWS_AT_ONCE, 2
    layer = Zoned(zeros(*shape, dtype=np.int16), zeros(outputs), zeros(outputs, ZONES))
    levels = np.rint(matrix / scales[:, np.newaxis])
    layer.weights[:] = levels.reshape(-1, ROWS_AT_ONCE, inputs // 2, 2).transpose(0, 2, 1, 3)
    layer.scales[:], layer.biases[:] = scales / _ZONED_LEVELS, biases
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


@inlined
def put_pair(pairs: np.ndarray, pair: int, x: Lanes, y: Lanes) -> None:
    """Give a zoned layer two of its inputs, which follow each other. They lie within +-ZONED_REACH."""
    store_pairs(pairs, pair, x * _ZONED_LEVELS, y * _ZONED_LEVELS)


@kernel
def put_inputs(pairs: np.ndarray, inputs: np.ndarray) -> None:
    """Give a zoned layer all of `inputs`."""
    for pair in range(len(inputs) // (2 * ZONES)):
        put_pair(pairs, pair, load(inputs, 2 * pair * ZONES), load(inputs, (2 * pair + 1) * ZONES))


@kernel
def apply_zoned(layer: Zoned, pairs: np.ndarray, out: np.ndarray, rectified: bool) -> None:
    """out = layer(pairs). It reads as many inputs as it has weights for."""
    for group in range(len(layer.weights)):
        for output, sums in enumerate(dot_rows(layer.weights[group], pairs), group * ROWS_AT_ONCE):
            value = sums * layer.scales[output] + load(layer.biases, output)
            store(out, output * ZONES, clamp(value, 0, CEILING) if rectified else value)


@inlined
def _gate(x: Lanes) -> Lanes:
    """The sigmoid, by a quicker way. It would not do for a mask, since its smallest values are rough."""
    return 0.5 + 0.5 * tanh(0.5 * x)


@kernel
def lstm_step(gates: np.ndarray, cells: np.ndarray, hidden: np.ndarray) -> None:
    """Update an LSTM from the sums of its four gates: input, forget, cell and output."""
    units = len(cells)
    for at in range(0, units, WIDTH):
        new = _gate(load(gates, at)) * tanh(load(gates, 2 * units + at))
        cell = clamp(_gate(load(gates, units + at)) * load(cells, at) + new, -_CELL_LIMIT, _CELL_LIMIT)
        store(cells, at, cell)
        store(hidden, at, _gate(load(gates, 3 * units + at)) * tanh(cell))
