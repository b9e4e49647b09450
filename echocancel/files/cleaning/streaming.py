"""Two recordings through a canceller, block by block, with the output lined up with the microphone."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from echocancel.files.blocks import STEPS_PER_SECOND, Block
from echocancel.files.lining_up.shifting import Shift, ShiftedReader
from echocancel.formats.reader import Losses, Reader
from echocancel.formats.recording import Recording

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller, Stats

_STEPS_PER_BLOCK = 20
_LEAD_IN_MS = 200  # of far end before the microphone starts, when a shift has put some there


class Pass:
    """One run over the inputs. With no shift, the engine is fed exactly what a stream would feed it."""

    def __init__(
        self,
        canceller: "EchoCanceller",
        far: Recording,
        mic: Recording,
        shifts: Sequence[Shift],
    ) -> None:
        self.canceller = canceller
        self.frames = self.bad_samples = 0  # so far
        self.losses: tuple[Losses, ...] = ()
        self._far, self._mic, self._shifts = far, mic, shifts

    def blocks(self, write: Callable[[np.ndarray], None] = lambda _: None) -> Iterator[Block]:
        """`write` gets the output as soon as there is any, which for a pipe is well before its block."""
        turns = _STEPS_PER_BLOCK if self._far.piped or self._mic.piped else 1
        with closing(self._blocks(_STEPS_PER_BLOCK // turns, write)) as blocks:
            while parts := list(islice(blocks, turns)):
                yield parts[0] if len(parts) == 1 else _joined(parts)

    def _blocks(self, steps: int, write: Callable[[np.ndarray], None]) -> Generator[Block, None, None]:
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
                write(out)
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
