"""The network behind the suppressor and the denoiser: masks for each band, and the chance of speech.

As in RNNoise (Valin, 2018), a small network works on bands, and signal processing does the rest. Four bands
make a zone, and the 16 zones lie side by side in a SIMD vector. They share their weights, so what is learned
of a harmonic at one pitch serves at every other. Each zone describes itself and its neighbours' edges, one
LSTM follows all of them and the call, and a small one in each zone joins the two views. tools/train makes the
weights, and their file gives the sizes.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp, sigmoid, tanh
from echocancel._native.lanes import WIDTH, Lanes, even_lanes, first, load, store, zeros
from echocancel._native.layout import shared
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.layers import (
    FEATURE_LEVELS,
    HIDDEN_LEVELS,
    NO_DENSE,
    NO_ZONED,
    ZONED_REACH,
    ZONES,
    Dense,
    Scratch,
    Zoned,
    apply_dense,
    apply_zoned,
    lstm_step,
    new_scratch,
    put_inputs,
    put_pair,
    read_dense,
    read_zoned,
)

WEIGHTS_FOLDER = Path(__file__).with_name("weights")  # Training points this at its own work.
ZONE_BANDS = BANDS // ZONES
MARGIN = 2  # A zone also sees this many bands on each side, so a row of features begins with as many zeros.
VIEW = ZONE_BANDS + 2 * MARGIN


class Weights(NamedTuple):
    entry: Dense  # from the call's features, and what all the zones have seen
    whole: Dense  # an LSTM's four gates, from its input and its last output
    exit: Dense  # to the context of each zone, and then the logit of speech
    look: Zoned
    gates: Zoned  # of each zone's LSTM
    join: Zoned
    masks: Zoned


class Network(NamedTuple):
    weights: Weights
    scratch: Scratch
    pairs: np.ndarray  # scratch: the inputs of a zoned layer
    sums: np.ndarray  # scratch
    zones: np.ndarray  # the call's features, what each zone has seen, its context, and its LSTM's output
    zone_cells: np.ndarray
    hidden: np.ndarray  # the outputs of `entry` and of `whole`
    cells: np.ndarray
    logits: np.ndarray  # (masks * BANDS,): the results
    speech: np.ndarray  # (1,): the chance of speech


_NO_WEIGHTS = Weights(NO_DENSE, NO_DENSE, NO_DENSE, NO_ZONED, NO_ZONED, NO_ZONED, NO_ZONED)


def weights_file(name: str) -> Path:
    return WEIGHTS_FOLDER / f"{name}.npz"


def new_feature_rows(features: int) -> np.ndarray:
    """Return a row for each feature. The bands' values go in from MARGIN on."""
    return zeros(features, BANDS + WIDTH)


def new_network(name: str | None) -> Network:
    """With no name it is never run, so it reads no file and takes next to no memory."""
    w = _read_weights(weights_file(name)) if name else _NO_WEIGHTS
    units, gates = 2 * w.whole.weights.shape[1], w.gates.biases.size
    of_call = 4 * w.entry.weights.shape[1] - w.look.biases.size
    return Network(
        weights=w,
        scratch=new_scratch(w.entry, w.whole, w.exit),
        pairs=zeros(max(layer.weights.shape[1] for layer in w[3:]), ZONES, dtype=np.int32),
        sums=zeros(max(layer.biases.size for layer in w[4:])),
        zones=zeros(of_call + 2 * w.gates.weights.shape[1] * ZONES),
        zone_cells=zeros(gates // 4),
        hidden=zeros(2 * units),
        cells=zeros(units),
        logits=zeros(w.masks.biases.size),
        speech=zeros(1),
    )


@cache
def _read_weights(path: Path) -> Weights:
    with np.load(path) as file:
        entry = read_dense(file, "entry", FEATURE_LEVELS)
        whole, exit = (read_dense(file, name, HIDDEN_LEVELS) for name in ("whole", "exit"))
        return shared(Weights(entry, whole, exit, *(read_zoned(file, name) for name in Weights._fields[3:])))


@inlined
def _in_each_zone(row: np.ndarray, band: int) -> Lanes:
    """Return every fourth number of a row, from `band` on."""
    low = even_lanes(load(row, band), load(row, band + WIDTH))
    return even_lanes(low, even_lanes(load(row, band + 2 * WIDTH), load(row, band + 3 * WIDTH)))


@kernel
def _deal_to_zones(features: np.ndarray, pairs: np.ndarray) -> None:
    """Give each zone every feature of the VIEW bands around it."""
    for which in range(len(features)):
        row = features[which]
        for band in range(0, VIEW, 2):
            put_pair(
                pairs, (which * VIEW + band) // 2, _in_each_zone(row, band), _in_each_zone(row, band + 1)
            )


@kernel
def _follow_whole(net: Network, context: np.ndarray) -> None:
    w, sums, units = net.weights, net.scratch.sums, len(net.cells)
    apply_dense(net.scratch, w.entry, net.zones, FEATURE_LEVELS)
    for at in range(0, units, WIDTH):
        store(net.hidden, at, tanh(load(sums, at)))
    apply_dense(net.scratch, w.whole, net.hidden, HIDDEN_LEVELS)
    lstm_step(sums, net.cells, net.hidden[units:])
    apply_dense(net.scratch, w.exit, net.hidden[units:], HIDDEN_LEVELS)
    for at in range(0, len(context), WIDTH):
        store(context, at, clamp(load(sums, at), -ZONED_REACH, ZONED_REACH))
    net.speech[0] = first(sigmoid(load(sums, len(context))))


@inlined
def _gather_from_zones(by_zone: np.ndarray, logits: np.ndarray) -> None:
    for mask in range(0, len(logits), BANDS):
        for band in range(BANDS):
            logits[mask + band] = by_zone[mask + band % ZONE_BANDS * ZONES + band // ZONE_BANDS]


@kernel
def infer(net: Network, features: np.ndarray, of_call: np.ndarray) -> None:
    """Advance by one step of the bands' rows of `features` and the call's own, and fill the results."""
    w, zones = net.weights, net.zones[len(of_call) :]
    seen, remembered = len(w.look.biases) * ZONES, len(zones) - len(net.zone_cells)
    for at in range(0, len(of_call), WIDTH):
        store(net.zones, at, load(of_call, at))
    _deal_to_zones(features, net.pairs)
    apply_zoned(w.look, net.pairs, zones, True)
    _follow_whole(net, zones[seen:remembered])
    put_inputs(net.pairs, zones)
    apply_zoned(w.gates, net.pairs, net.sums, False)
    lstm_step(net.sums, net.zone_cells, zones[remembered:])
    put_inputs(net.pairs[remembered // (2 * ZONES) :], zones[remembered:])
    apply_zoned(w.join, net.pairs, net.sums, True)
    put_inputs(net.pairs, net.sums[: w.join.biases.size])
    apply_zoned(w.masks, net.pairs, net.sums, False)
    _gather_from_zones(net.sums, net.logits)


@inlined
def speech_chance(net: Network) -> float:
    return float(net.speech[0])
