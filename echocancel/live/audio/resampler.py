"""Streaming rate conversion with little delay, at a ratio that can be trimmed to follow a clock.

It is windowed-sinc interpolation, and costs about 50 multiplications per sample at the higher rate. It
holds back 1.6 ms at 16 kHz. soxr, which converts files, holds back up to 37 ms there and releases it in
bursts, which is most of the delay that a call can afford.
"""

import math

import numpy as np

from echocancel._native.decorators import entry
from echocancel.live.blocks import Block, silence

_CROSSINGS = 24  # of the sinc on each side; more makes a steeper filter and a longer delay
_KAISER_BETA = 8.0  # 80 dB in the stop band
_CUTOFF = 0.92  # of the lower Nyquist frequency: flat up to 0.82 of it, and 80 dB down from 1.03
_STEPS = 512  # table entries per crossing; interpolating between them errs by less than -100 dB

_GRID = np.arange(_CROSSINGS * _STEPS + 1) / _STEPS
_WINDOW = np.kaiser(2 * len(_GRID) - 1, _KAISER_BETA)[len(_GRID) - 1 :]
_SINC = np.concatenate([np.sinc(_GRID) * _WINDOW, [0.0]]).astype(np.float32)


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
        self._held = silence(self._reach, channels)
        self._position = float(self._reach)  # of the next output frame, in `_held`

    @property
    def held_seconds(self) -> float:
        """Input that has not come out yet."""
        return 0.0 if self._bypass else self._reach / self.from_rate

    def process(self, block: Block) -> Block:
        if self._bypass:
            return block
        source = np.concatenate([self._held, block])
        step = self._step * (1 + self.trim)
        frames = max(math.ceil((len(source) - self._reach - self._position) / step), 0)
        out = silence(frames, source.shape[1])
        _interpolate(source, self._position, step, self._scale, _SINC, out)
        self._position += frames * step
        spent = int(self._position) - self._reach
        self._held = source[spent:]
        self._position -= spent
        return out

    def flush(self) -> Block:
        """End the stream, and return what was held back."""
        return self.process(silence(0 if self._bypass else self._reach, self._held.shape[1]))


def compile_resampler() -> None:
    """Compile the kernel now, so that no stream has to wait for it."""
    Resampler(2, 1, 1).flush()


@entry
def _interpolate(source: Block, position: float, step: float, scale: float, sinc: Block, out: Block) -> None:
    reach = _CROSSINGS / scale
    for frame in range(out.shape[0]):
        centre = position + frame * step
        first = max(math.ceil(centre - reach), 0)
        last = min(math.floor(centre + reach), source.shape[0] - 1)
        for channel in range(out.shape[1]):
            total = 0.0
            for tap in range(first, last + 1):
                place = abs(tap - centre) * scale * _STEPS
                index = int(place)
                total += source[tap, channel] * (
                    sinc[index] + (place - index) * (sinc[index + 1] - sinc[index])
                )
            out[frame, channel] = total * scale
