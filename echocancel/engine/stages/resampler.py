"""Streaming rate conversion with little delay, at a ratio that can be trimmed to follow a clock.

It is windowed-sinc interpolation, and costs about 50 multiplications per sample at the higher rate. It
holds back 1.6 ms at 16 kHz. soxr, which converts files, holds back up to 37 ms there and releases it in
bursts, which is most of the delay that a call can afford.
"""

import math
import struct
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from echocancel._native.border import Bound, Signals
from echocancel._native.decorators import entry, inlined
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, Lanes, blocks_for, lanes, load, total
from echocancel._native.layout import shared
from echocancel.engine.stages.pcm import FLOAT32

_CROSSINGS = 24  # of the sinc on each side; more makes a steeper filter and a longer delay
_KAISER_BETA = 8.0  # 80 dB in the stop band
_CUTOFF = 0.92  # of the lower Nyquist frequency: flat up to 0.82 of it, and 80 dB down from 1.03
_PHASES = 256  # in the table, for each crossing; interpolating between them errs by less than -90 dB
PADDING = WIDTH  # frames, because the filter is applied in whole vectors
_ON_PHASE = 1e-6  # A place this near to one of the phases needs no interpolation between them.
_SIGNALS: Signals = [np.float32, np.float64, np.float32]
_two_doubles = struct.Struct("2d").pack


class _Filter(NamedTuple):
    taps: np.ndarray  # (phases + 1, width): the filter for each fraction of a sample
    channels: int


@lru_cache(maxsize=8)
def _taps(scale: float, phases: int) -> np.ndarray:
    reach = math.ceil(_CROSSINGS / scale)
    offsets = (
        np.arange(WIDTH * blocks_for(2 * reach)) - (reach - 1) - np.arange(phases + 1)[:, np.newaxis] / phases
    )
    inside = np.maximum(1 - (offsets * scale / _CROSSINGS) ** 2, 0)
    window = (inside > 0) * np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA)
    return shared((scale * np.sinc(offsets * scale) * window).astype(np.float32))


def _new_filter(scale: float, phases: int, channels: int) -> _Filter:
    return _Filter(_taps(scale, phases), channels)


def _silence(frames: int, channels: int) -> np.ndarray:
    return np.zeros((frames, channels), np.float32)


class Interpolator:
    """Reads audio between its samples, filtered as a change from one rate to the other needs."""

    def __init__(self, from_rate: int, to_rate: int, channels: int) -> None:
        scale = 1.0 if from_rate == to_rate else _CUTOFF * min(1.0, to_rate / from_rate)
        self.reach = math.ceil(_CROSSINGS / scale)
        """The frames that it uses on each side of a place."""
        self._channels = channels
        # Between usual rates, frames fall on only a few fractions of a sample. The table has each exactly.
        phases, fractions = math.ceil(_PHASES * scale), to_rate // math.gcd(from_rate, to_rate)
        phases += -phases % fractions if fractions <= _PHASES else 0
        self._kernel = Bound(_interpolate, partial(_new_filter, scale, phases, channels), _SIGNALS)

    def read(self, rows: np.ndarray, place: float, step: float, frames: int) -> np.ndarray:
        """Return (frames, channels), from `place` on and `step` apart.

        `rows` is float32, one channel after another. Each goes `reach` + PADDING beyond the last place.
        """
        out = np.zeros((frames, self._channels), FLOAT32)
        self._kernel.run(rows, _two_doubles(place - (self.reach - 1), step), out)
        return out


class Resampler:
    """Output frame n is the input at time n / `to_rate`. Chunking does not matter."""

    def __init__(self, from_rate: int, to_rate: int, channels: int, *, trimmable: bool = False) -> None:
        self.from_rate = from_rate
        self.trim = 0.0
        """How much faster than `from_rate` the input really runs, as a fraction."""
        self._step = from_rate / to_rate
        self._bypass = from_rate == to_rate and not trimmable
        self._interpolator = Interpolator(from_rate, to_rate, channels)
        self._reach = self._interpolator.reach
        self._held = _silence(self._reach, channels)
        self._position = float(self._reach)  # of the next output frame, in `_held`

    @property
    def held_seconds(self) -> float:
        """Input that has not come out yet."""
        return 0.0 if self._bypass else self._reach / self.from_rate

    def process(self, block: np.ndarray) -> np.ndarray:
        if self._bypass:
            return block
        source = np.concatenate([self._held, block])
        out = self._converted(source)
        self._position += len(out) * self._step * (1 + self.trim)
        spent = int(self._position) - self._reach
        self._held = source[spent:].copy()  # or it would keep the whole block alive
        self._position -= spent
        return out

    def flush(self) -> np.ndarray:
        """End the stream, and return what was held back."""
        return self.process(_silence(0 if self._bypass else self._reach, self._held.shape[1]))

    def _converted(self, source: np.ndarray) -> np.ndarray:
        step = self._step * (1 + self.trim)
        frames = max(math.ceil((len(source) - self._reach - self._position) / step), 0)
        rows = _silence(source.shape[1], len(source) + PADDING)
        rows[:, : len(source)] = source.T
        return self._interpolator.read(rows, self._position, step, frames)


@inlined
def _filtered(f: _Filter, phase: int, rows: np.ndarray, start: int) -> Lanes:
    summed = lanes(0.0)
    for block in range(f.taps.shape[1] // WIDTH):
        summed += load(rows, start + block * WIDTH) * load(f.taps, (phase, block * WIDTH))
    return summed


@entry(lambda: [(_new_filter(1.0, _PHASES, 1), _SIGNALS)])
def _interpolate(f: _Filter, rows: np.ndarray, places: np.ndarray, out: np.ndarray) -> int:
    """`places` has that of the first output frame in each channel's row, and the step to the next."""
    channels, (phases, width), length = f.channels, f.taps.shape, len(rows) // f.channels
    for channel in range(channels if len(places) == 2 else 0):
        for frame in range(len(out) // channels):
            place = places[0] + frame * places[1]
            start = int(place)
            if not (place >= 0 and 0 <= start <= length - width):
                break
            between = (place - start) * (phases - 1)
            phase = int(between + _ON_PHASE)
            summed = _filtered(f, phase, rows, channel * length + start)
            if between - phase > _ON_PHASE:
                summed = smooth(
                    summed, _filtered(f, phase + 1, rows, channel * length + start), between - phase
                )
            out[frame * channels + channel] = total(summed)
    return 0
