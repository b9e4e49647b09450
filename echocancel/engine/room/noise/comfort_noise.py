"""Fills what the suppressor removed with faint noise of the room's colour, so the line never sounds dead."""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import WIDTH, from_parts, load, store, zeros
from echocancel._native.layout import shared
from echocancel.engine.room.suppressor.bands import Bands, spread

_TABLE_SIZE = 8192


class ComfortNoise(NamedTuple):
    table: np.ndarray  # Gaussian numbers, read from a new place in every hop
    seed: np.ndarray  # (1,)
    amplitudes: np.ndarray  # (bins,)


def new_comfort_noise(blocks: int) -> ComfortNoise:
    return ComfortNoise(_table(), np.ones(1, np.int64), zeros(blocks * WIDTH))


@cache
def _table() -> np.ndarray:
    # Unrelated frames add up to a quarter of their bins' power, so each part has variance 2, not 1/2.
    return shared(
        (np.sqrt(2) * np.random.RandomState(0).standard_normal(_TABLE_SIZE + 2 * WIDTH)).astype("f")
    )


@inlined
def set_amplitudes(noise: ComfortNoise, bands: Bands, by_band: np.ndarray) -> None:
    spread(bands, by_band, noise.amplitudes)


@kernel
def add_comfort_noise(noise: ComfortNoise, spectrum: np.ndarray) -> None:
    for block in range(len(spectrum)):
        noise.seed[0] = noise.seed[0] * 48271 % 2147483647  # Park and Miller's generator
        at = noise.seed[0] % _TABLE_SIZE
        random = from_parts(load(noise.table, at), load(noise.table, at + WIDTH))
        store(spectrum, block, load(spectrum, block) + random * load(noise.amplitudes, block * WIDTH))
