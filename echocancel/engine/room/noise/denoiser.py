"""The network behind `noise_suppression`: a voice mask for each band, and the chance of speech.

Four bands make a zone, and the 16 zones lie side by side in a SIMD vector. They share their weights, so what
is learned of a harmonic at one pitch serves at every other. Each zone describes itself and its neighbours'
edges, one LSTM follows all of them, and a small one in each zone joins the two views. tools/train makes the
weights.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, sigmoid, tanh
from echocancel._native.lanes import WIDTH, even_lanes, first, load, store, zeros
from echocancel._native.layout import shared
from echocancel.engine.room.noise.denoiser_features import MARGIN, VOICE_FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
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

ZONES, ZONE_BANDS = WIDTH, BANDS // WIDTH
VIEW = ZONE_BANDS + 2 * MARGIN  # A zone sees this many bands.
CEILING = 4.0  # A rectified layer's outputs stop here, so that they fit in bytes.
_AT_ONCE = 4  # The sums of this many outputs are held in registers.
_ZONED_IN_FILE = "look", "gates", "join", "shares"  # The weights file has these names for the zoned layers.


class Zoned(NamedTuple):
    """A layer that every zone applies to its own numbers. Those of one kind lie together, as one vector."""

    weights: np.ndarray  # (outputs / _AT_ONCE, inputs, _AT_ONCE)
    biases: np.ndarray  # (outputs, ZONES)


class Weights(NamedTuple):
    entry: Dense
    whole: Dense  # an LSTM's four gates, from its input and its last output
    exit: Dense  # to the context of each zone, and then the logit of speech
    look: Zoned
    gates: Zoned  # of each zone's LSTM
    join: Zoned
    masks: Zoned


class Denoiser(NamedTuple):
    weights: Weights
    scratch: Scratch
    inputs: np.ndarray  # scratch, for a zoned layer
    gates: np.ndarray  # scratch
    zones: np.ndarray  # what each has seen, then its context, then its LSTM's output
    zone_cells: np.ndarray
    hidden: np.ndarray  # the outputs of `entry` and of `whole`
    cells: np.ndarray
    logits: np.ndarray  # (BANDS + 16,): the result, with that of speech last
    masks: np.ndarray  # (BANDS,): the same, through the sigmoid


def new_denoiser(used: bool) -> Denoiser:
    """One that is not used takes next to no memory."""
    w = _shipped()
    units, gates, zoned = 2 * w.whole.weights.shape[1], w.gates.biases.size, w.gates.weights.shape[1] * ZONES
    sizes = VOICE_FEATURES * VIEW * ZONES, gates, zoned, gates // 4, 2 * units, units, BANDS + WIDTH, BANDS
    scratch = new_scratch(w.entry, w.whole, w.exit) if used else new_scratch()
    return Denoiser(w, scratch, *(zeros(size * used) for size in sizes))


@cache
def _shipped() -> Weights:
    with np.load(weights_file("noise")) as file:
        entry = read_dense(file, "entry", FEATURE_LEVELS)
        whole, exit = (read_dense(file, name, HIDDEN_LEVELS) for name in ("whole", "exit"))
        return shared(Weights(entry, whole, exit, *(_read_zoned(file, name) for name in _ZONED_IN_FILE)))


def _read_zoned(file: Mapping[str, np.ndarray], name: str) -> Zoned:
    matrix = file[f"{name}_matrix"]
    layer = Zoned(zeros(len(matrix) // _AT_ONCE, matrix.shape[1], _AT_ONCE), zeros(len(matrix), ZONES))
    layer.weights[:] = matrix.reshape(len(layer.weights), _AT_ONCE, -1).transpose(0, 2, 1)
    layer.biases[:] = file[f"{name}_biases"]
    return layer


@kernel
def _apply_zoned(layer: Zoned, inputs: np.ndarray, out: np.ndarray) -> None:
    weights, biases = layer.weights, layer.biases
    for group in range(len(weights)):
        at = group * _AT_ONCE
        a, b, c, d = load(biases, at), load(biases, at + 1), load(biases, at + 2), load(biases, at + 3)
        for index in range(weights.shape[1]):
            x = load(inputs, index * ZONES)
            a += weights[group, index, 0] * x
            b += weights[group, index, 1] * x
            c += weights[group, index, 2] * x
            d += weights[group, index, 3] * x
        for offset, sums in enumerate((a, b, c, d)):
            store(out, (at + offset) * ZONES, sums)


@inlined
def _apply_rectified(layer: Zoned, inputs: np.ndarray, out: np.ndarray) -> None:
    _apply_zoned(layer, inputs, out)
    for at in range(0, len(layer.biases) * ZONES, WIDTH):
        store(out, at, clamp(load(out, at), 0, CEILING))


@kernel
def _deal_to_zones(features: np.ndarray, out: np.ndarray) -> None:
    """Each zone gets every feature of the VIEW bands around it."""
    for which in range(VOICE_FEATURES):
        for band in range(VIEW):
            low = even_lanes(load(features, (which, band)), load(features, (which, band + WIDTH)))
            high = even_lanes(
                load(features, (which, band + 2 * WIDTH)), load(features, (which, band + 3 * WIDTH))
            )
            store(out, (which * VIEW + band) * ZONES, even_lanes(low, high))


@kernel
def _follow_whole(d: Denoiser, context: np.ndarray) -> None:
    w, sums, units = d.weights, d.scratch.sums, len(d.cells)
    apply(d.scratch, w.entry, d.zones, FEATURE_LEVELS)
    for at in range(0, units, WIDTH):
        store(d.hidden, at, tanh(load(sums, at)))
    apply(d.scratch, w.whole, d.hidden, HIDDEN_LEVELS)
    lstm_step(sums, d.cells, d.hidden[units:])
    apply(d.scratch, w.exit, d.hidden[units:], HIDDEN_LEVELS)
    for at in range(0, len(context), WIDTH):
        store(context, at, load(sums, at))
    d.logits[BANDS] = sums[len(context)]


@kernel
def find_voice(d: Denoiser, features: np.ndarray) -> None:
    """Advance by one step of `VoiceFeatures.values`, and fill `d.logits`."""
    w = d.weights
    seen, remembered = len(w.look.biases) * ZONES, len(d.zones) - len(d.zone_cells)
    _deal_to_zones(features, d.inputs)
    _apply_rectified(w.look, d.inputs, d.zones)
    _follow_whole(d, d.zones[seen:remembered])
    _apply_zoned(w.gates, d.zones, d.gates)
    lstm_step(d.gates, d.zone_cells, d.zones[remembered:])
    _apply_rectified(w.join, d.zones, d.inputs)
    _apply_zoned(w.masks, d.inputs, d.gates)
    for band in range(BANDS):
        d.logits[band] = d.gates[band % ZONE_BANDS * ZONES + band // ZONE_BANDS]
    for at in range(0, BANDS, WIDTH):
        store(d.masks, at, sigmoid(load(d.logits, at)))


@inlined
def denoiser_speech(d: Denoiser) -> float:
    """Return the chance that there is a voice."""
    return first(sigmoid(load(d.logits, BANDS)))
