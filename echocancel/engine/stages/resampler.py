"""Streaming rate conversion with little delay, at a ratio that can be trimmed to follow a clock.

It is windowed-sinc interpolation, and costs about 50 multiplications per sample at the higher rate. It
holds back 1.6 ms at 16 kHz. soxr, which converts files, holds back up to 37 ms there and releases it in
bursts, which is most of the delay that a call can afford.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from echocancel._native.border import Bound
from echocancel._native.decorators import entry
from echocancel._native.layout import shared

_CROSSINGS = 24  # of the sinc on each side; more makes a steeper filter and a longer delay
_KAISER_BETA = 8.0  # 80 dB in the stop band
_CUTOFF = 0.92  # of the lower Nyquist frequency: flat up to 0.82 of it, and 80 dB down from 1.03
_STEPS = 512  # table entries per crossing; interpolating between them errs by less than -100 dB


class _Position(NamedTuple):
    sinc: np.ndarray
    now: np.ndarray  # of the first output frame in the input, the step to the next, and the sinc's scale
    channels: int


@cache
def _sinc() -> np.ndarray:
    grid = np.arange(_CROSSINGS * _STEPS + 1) / _STEPS
    window = np.kaiser(2 * len(grid) - 1, _KAISER_BETA)[len(grid) - 1 :]
    return shared(np.concatenate([np.sinc(grid) * window, [0.0]]).astype(np.float32))


def _new_position(channels: int) -> _Position:
    return _Position(_sinc(), np.zeros(3), channels)


def _silence(frames: int, channels: int) -> np.ndarray:
    return np.zeros((frames, channels), np.float32)


class Resampler:
    """Output frame n is the input at time n / `to_rate`. Chunking does not matter."""

    def __init__(self, from_rate: int, to_rate: int, channels: int, *, trimmable: bool = False) -> None:
        self.from_rate = from_rate
        self.trim = 0.0
        """How much faster than `from_rate` the input really runs, as a fraction."""
        self._step = from_rate / to_rate
        self._bypass = from_rate == to_rate and not trimmable
        self._scale = 1.0 if from_rate == to_rate else _CUTOFF * min(1.0, to_rate / from_rate)
        self._reach = math.ceil(_CROSSINGS / self._scale)
        self._held = _silence(self._reach, channels)
        self._position = float(self._reach)  # of the next output frame, in `_held`
        self._interpolate = Bound(_interpolate, partial(_new_position, channels))

    @property
    def held_seconds(self) -> float:
        """Input that has not come out yet."""
        return 0.0 if self._bypass else self._reach / self.from_rate

    def process(self, block: np.ndarray) -> np.ndarray:
        if self._bypass:
            return block
        source = np.concatenate([self._held, block])
        step = self._step * (1 + self.trim)
        frames = max(math.ceil((len(source) - self._reach - self._position) / step), 0)
        out = _silence(frames, source.shape[1])
        self._interpolate.state.now[:] = self._position, step, self._scale
        self._interpolate(source, source[:0], out)
        self._position += frames * step
        spent = int(self._position) - self._reach
        self._held = source[spent:]
        self._position -= spent
        return out

    def flush(self) -> np.ndarray:
        """End the stream, and return what was held back."""
        return self.process(_silence(0 if self._bypass else self._reach, self._held.shape[1]))


@entry(lambda: [(_new_position(1), np.float32)])
def _interpolate(p: _Position, source: np.ndarray, _: np.ndarray, out: np.ndarray) -> int:
    position, step, scale, sinc, channels = p.now[0], p.now[1], p.now[2], p.sinc, p.channels
    reach = _CROSSINGS / scale
    for frame in range(len(out) // channels):
        centre = position + frame * step
        first = max(math.ceil(centre - reach), 0)
        last = min(math.floor(centre + reach), len(source) // channels - 1)
        for channel in range(channels):
            total = 0.0
            for tap in range(first, last + 1):
                place = abs(tap - centre) * scale * _STEPS
                index = int(place)
                weight = sinc[index] + (place - index) * (sinc[index + 1] - sinc[index])
                total += source[tap * channels + channel] * weight
            out[frame * channels + channel] = total * scale
    return 0
