"""Two recordings through a canceller, block by block, with the output lined up with the microphone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from echocancel.files.measuring import STEPS_PER_SECOND
from echocancel.files.start_offset import StartOffset
from echocancel.formats.reading import Reader, Recording

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller, Stats

_STEPS_PER_BLOCK = 20
_LEAD_IN_MS = 200  # of far end before the microphone starts, when a shift has put some there
# Enough to learn a room. More would learn it as it is later, after the clocks have drifted or it has moved.
_LEARNING_SECONDS = 6


@dataclass(frozen=True)
class Block:
    far: np.ndarray
    mic: np.ndarray
    out: np.ndarray
    stats: "list[Stats]"  # after each step
    end: int  # frames of the microphone done, this block included


class Pass:
    """One run over the files. With no shift, the engine is fed exactly what `cancel` would feed it."""

    def __init__(
        self, canceller: "EchoCanceller", far: Recording, mic: Recording, offset: StartOffset
    ) -> None:
        self.canceller = canceller
        self.bad_samples = 0
        self._far, self._mic, self._offset = far, mic, offset

    def __iter__(self) -> Iterator[Block]:
        rate, frames, latency = self._mic.rate, self._offset.mic_frames, self.canceller.latency_samples
        step, shift = rate // STEPS_PER_SECOND, round(self._offset.shift_ms * rate / 1000)
        lead = rate * _LEAD_IN_MS // 1000 if shift else 0
        with (
            Reader(self._far, rate, -shift - lead) as far_reader,
            Reader(self._mic, rate, -lead) as mic_reader,
        ):
            position = -lead

            def read(count: int) -> tuple[np.ndarray, np.ndarray]:
                nonlocal position
                far, mic = far_reader.read(count), mic_reader.read(count)
                far[max(frames - position, 0) :] = 0  # the far end stops with the microphone
                position += count
                return far, mic

            # The engine runs `latency` ahead of its output, and that much input waits for the next block.
            far, mic = read(lead + latency)
            self.canceller.process(far, mic)
            for start in range(0, frames, step * _STEPS_PER_BLOCK):
                count = min(step * _STEPS_PER_BLOCK, frames - start)
                waiting = far[len(far) - latency :], mic[len(mic) - latency :]
                far, mic = (np.concatenate(parts) for parts in zip(waiting, read(count), strict=True))
                out, stats = self._cancel(far[latency:], mic[latency:], step)
                self.bad_samples = far_reader.bad_samples + mic_reader.bad_samples
                yield Block(far[:count], mic[:count], out, stats, start + count)

    def _cancel(self, far: np.ndarray, mic: np.ndarray, step: int) -> tuple[np.ndarray, "list[Stats]"]:
        out, stats = np.empty_like(mic), []
        for start in range(0, len(mic), step):
            part = slice(start, start + step)
            out[part] = self.canceller.process(far[part], mic[part])
            stats.append(self.canceller.stats)
        return out, stats


def learn_room(first: Pass, progress: Callable[[float], None]) -> "EchoCanceller":
    """Run `first` until it knows the room, and return a new canceller that starts out knowing it too."""
    steps = learned = 0
    for block in first:
        steps += len(block.stats)
        learned += sum(now.converged and now.far_active for now in block.stats)
        progress(steps / STEPS_PER_SECOND)
        if learned >= _LEARNING_SECONDS * STEPS_PER_SECOND:
            break
    return first.canceller.fork()
