"""Two recordings through a canceller, block by block, with the output lined up with the microphone."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from echocancel.files.lining_up.shifting import Shift, ShiftedReader
from echocancel.files.measuring import STEPS_PER_SECOND, step_energies
from echocancel.formats.reading import Losses, Reader
from echocancel.formats.recording import Recording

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
    step: int  # in frames

    @cached_property
    def heard(self) -> np.ndarray:
        """The microphone's energy in each step."""
        return step_energies(self.mic, self.step)

    @cached_property
    def left(self) -> np.ndarray:
        """The output's energy in each step."""
        gains = np.array([10 ** (now.gain_db / 10) for now in self.stats])  # gain control adds no echo
        return step_energies(self.out, self.step) / gains


class Pass:
    """One run over the inputs. With no shift, the engine is fed exactly what `cancel` would feed it.

    `write` gets the output as soon as there is any, which for a pipe is well before its block is yielded.
    """

    def __init__(
        self,
        canceller: "EchoCanceller",
        far: Recording,
        mic: Recording,
        shifts: Sequence[Shift],
        write: Callable[[np.ndarray], None] = lambda _: None,
    ) -> None:
        self.canceller = canceller
        self.frames = self.bad_samples = 0  # so far
        self.losses: tuple[Losses, ...] = ()
        self._far, self._mic, self._shifts, self._write = far, mic, shifts, write

    def __iter__(self) -> Iterator[Block]:
        turns = _STEPS_PER_BLOCK if self._far.piped or self._mic.piped else 1
        with closing(self._blocks(_STEPS_PER_BLOCK // turns)) as blocks:
            while parts := list(islice(blocks, turns)):
                yield parts[0] if len(parts) == 1 else _joined(parts)

    def _blocks(self, steps: int) -> Generator[Block, None, None]:
        rate, latency = self._mic.rate, self.canceller.latency_samples
        step, lead = rate // STEPS_PER_SECOND, rate * _LEAD_IN_MS // 1000 if self._shifts[0].ms else 0
        with Reader(self._far, rate) as far_reader, Reader(self._mic, rate, -lead) as mic_reader:
            shifted = ShiftedReader(far_reader, len(self._far.channels), rate, self._shifts, -lead)
            position = -lead

            def read(count: int) -> tuple[np.ndarray, np.ndarray]:
                """The far end stops with the microphone, and no more than `latency` comes after that."""
                nonlocal position
                mic = mic_reader.read(count)
                left = mic_reader.frames_given - position if mic_reader.ended else count
                far = shifted.read(heard := min(max(left, 0), count))
                position += count
                if heard < count:
                    far = np.pad(far, ((0, count - heard), (0, 0)))
                return far[: max(left + latency, 0)], mic[: max(left + latency, 0)]

            # The engine runs `latency` ahead of its output, and that much input waits for the next block.
            far, mic = read(lead + latency)
            self.canceller.process(far, mic)
            while len((new := read(step * steps))[0]):
                waiting, count = (far[len(far) - latency :], mic[len(mic) - latency :]), len(new[0])
                far, mic = (np.concatenate(parts) for parts in zip(waiting, new, strict=True))
                out, stats = self._cancel(*new, step)
                self._write(out)
                self.frames += count
                yield Block(far[:count], mic[:count], out, stats, self.frames, step)
            self.bad_samples = far_reader.bad_samples + mic_reader.bad_samples
            self.losses = tuple(reader.losses for reader in (far_reader, mic_reader) if reader.losses.places)

    def _cancel(self, far: np.ndarray, mic: np.ndarray, step: int) -> tuple[np.ndarray, "list[Stats]"]:
        out, stats = np.empty_like(mic), []
        for start in range(0, len(mic), step):
            part = slice(start, start + step)
            out[part] = self.canceller.process(far[part], mic[part])
            stats.append(self.canceller.stats)
        return out, stats


def _joined(blocks: list[Block]) -> Block:
    far, mic, out = (np.concatenate([getattr(b, name) for b in blocks]) for name in ("far", "mic", "out"))
    stats = [now for block in blocks for now in block.stats]
    return Block(far, mic, out, stats, blocks[-1].end, blocks[-1].step)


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
