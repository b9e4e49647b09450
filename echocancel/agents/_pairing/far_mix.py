"""The far end as the sum of its sources, such as speech and background audio. Each has a queue of its own."""

import math
from collections.abc import Hashable

import numpy as np

from echocancel.engine.far_queue import UNREAD_SECONDS, FarQueue

MAX_SOURCES = 8  # that have played in the last half minute


class FarMix:
    """The methods are `FarQueue`'s. The source `None` is always there."""

    __slots__ = ("_first", "_jitter_seconds", "_others")

    def __init__(self, jitter_seconds: float) -> None:
        self._jitter_seconds = jitter_seconds
        self._first, self._others = FarQueue(jitter_seconds), dict[Hashable, FarQueue]()

    def queue(self, source: Hashable, now: float) -> FarQueue:
        if source is None:
            return self._first
        if source not in self._others:
            self._others = {name: q for name, q in self._others.items() if q.end > now - UNREAD_SECONDS}
            if len(self._others) + 1 >= MAX_SOURCES:
                raise ValueError(
                    f"{MAX_SOURCES} sources have played in the last {UNREAD_SECONDS} s, which is the limit; "
                    "give one name to all the audio of one track"
                )
            self._others[source] = FarQueue(self._jitter_seconds)
        return self._others[source]

    def allow_jitter(self, seconds: float) -> None:
        self._jitter_seconds = seconds
        for queue in self._all:
            queue.jitter_seconds = seconds

    def stop(self, source: Hashable, time: float) -> None:
        if queue := self._first if source is None else self._others.get(source):
            queue.stop(time)

    def end_of(self, source: Hashable) -> float:
        queue = self._first if source is None else self._others.get(source)
        return queue.end if queue else -math.inf

    @property
    def _all(self) -> tuple[FarQueue, ...]:
        return self._first, *self._others.values()

    @property
    def start(self) -> float:
        return min(queue.start for queue in self._all)

    @property
    def end(self) -> float:
        return max(queue.end for queue in self._all)

    def bring_forward(self, seconds: float) -> None:
        for queue in self._all:
            queue.bring_forward(seconds)

    def untie(self) -> None:
        for queue in self._all:
            queue.untie()

    def is_awaited(self, mic_time: float, origin: float, now: float) -> bool:
        if not self._others:
            return self._first.is_awaited(mic_time, origin, now)
        return any(queue.is_awaited(mic_time, origin, now) for queue in self._all)

    def read(self, index: int, count: int, rate: int, channels: int, origin: float) -> np.ndarray:
        mix = self._first.read(index, count, rate, channels, origin)
        for queue in self._others.values():
            mix = mix + queue.read(index, count, rate, channels, origin)
        return mix

    def peek(self, index: int, count: int, rate: int, channels: int, origin: float) -> np.ndarray:
        parts = [queue.peek(index, count, rate, channels, origin) for queue in self._all]
        mix = np.zeros((max(map(len, parts)), channels), np.float32)
        for part in parts:
            mix[: len(part)] += part
        return mix
