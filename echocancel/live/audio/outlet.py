"""Cleaned audio on its way to an output device, which may run on another clock than the microphone.

A small reserve absorbs jitter. The resampler is trimmed to hold that reserve, so the delay stays the same
however far the clocks drift.
"""

import math

import numpy as np

from echocancel.engine.stages.resampler import Resampler
from echocancel.live.blocks import Block, Ring, fit_channels

_RING_SECONDS = 2.0
_WINDOW_SECONDS = 1.0  # the reserve is the least that the ring held during this long
_SETTLE_SECONDS = 5.0  # to work off an error; clocks 500 ppm apart leave 2.5 ms of it
_MAX_TRIM = 0.002  # 3.5 cents of pitch, which nobody hears
_MAX_EXCESS_SECONDS = 0.04  # more than this is skipped, as trimming it away would take over 20 s
_GROWTH_SECONDS = 0.005  # added to the reserve each time that it proves too small
_MAX_RESERVE_SECONDS = 0.2
_CALM_WINDOWS = 30  # with no dropout, after which up to half of that growth is given back


class Outlet:
    """`fill` runs in the audio callback, and `push` in the loop."""

    def __init__(
        self, rate: int, channels: int, device_rate: int, device_channels: int, reserve_seconds: float
    ) -> None:
        self.dropouts = 0
        self._rate, self._channels = device_rate, device_channels
        self._resampler = Resampler(rate, device_rate, channels, trimmable=True)
        self._ring = Ring(round(_RING_SECONDS * device_rate), device_channels)
        self._reserve = self._least_reserve = reserve_seconds
        self._calm_windows = 0
        self._flowing = False
        self._lowest = math.inf
        self._window_frames = 0

    def push(self, block: Block) -> None:
        converted = np.clip(self._resampler.process(block), -1, 1)
        if not self._ring.write(fit_channels(converted, self._channels)):
            self.dropouts += 1

    def fill(self, out: Block) -> None:
        if not self._flowing:
            spare = self._ring.filled - len(out) - round(self._reserve * self._rate)
            if spare < 0:
                out[:] = 0
                return
            self._ring.taken += spare  # what piled up during the gap would only add delay
            self._flowing, self._lowest, self._window_frames = True, math.inf, 0
        if self._ring.read_into(out) < len(out):
            self.dropouts += 1
            self._flowing, self._calm_windows = False, 0
            self._reserve += _GROWTH_SECONDS if self._reserve < _MAX_RESERVE_SECONDS else 0
            return
        self._lowest = min(self._lowest, self._ring.filled)
        self._window_frames += len(out)
        if self._window_frames >= _WINDOW_SECONDS * self._rate:
            self._steer(self._lowest / self._rate - self._reserve)
            self._lowest, self._window_frames = math.inf, 0

    def _steer(self, excess_seconds: float) -> None:
        if excess_seconds > _MAX_EXCESS_SECONDS:
            self._ring.taken += round(excess_seconds * self._rate)
            self.dropouts += 1
        else:
            self._resampler.trim = max(-_MAX_TRIM, min(excess_seconds / _SETTLE_SECONDS, _MAX_TRIM))
        self._calm_windows += 1
        if self._calm_windows % _CALM_WINDOWS == 0:
            self._reserve -= min((self._reserve - self._least_reserve) / 2, _MAX_EXCESS_SECONDS / 2)
