"""Two recordings through a canceller, block by block, with the output lined up with the microphone."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from echocancel.engine.canceller import freeze
from echocancel.engine.hindsight.first_echo import FirstEchoHold
from echocancel.files.blocks import STEPS_PER_SECOND, Block
from echocancel.files.lining_up.shifting import Shift, ShiftedReader, shift_at
from echocancel.files.lining_up.turns import Turns
from echocancel.formats.reader import Losses, Reader
from echocancel.formats.recording import Recording

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller, Stats

_STEPS_PER_BLOCK = 20
_LEAD_IN_MS = 200  # of far end before the microphone starts, when a shift has put some there
_LEARNED_SECONDS, _REHEARSAL_SECONDS = 3, 20  # of the far end alone: with a converged filter, and at most


class _Frames:
    """A queue of (frames, channels). It passes over the first `unwanted`."""

    def __init__(self, unwanted: int) -> None:
        self.count, self._unwanted, self._parts = 0, unwanted, list[np.ndarray]()

    def add(self, audio: np.ndarray) -> np.ndarray:
        """Return the part that was kept."""
        audio, self._unwanted = audio[self._unwanted :], max(self._unwanted - len(audio), 0)
        self._parts.append(audio)
        self.count += len(audio)
        return audio

    def take(self, count: int) -> np.ndarray:
        audio = np.concatenate(self._parts)
        self._parts, self.count = [audio[count:]], self.count - count
        return audio[:count]


class Pass:
    """One run over the inputs. With no shift, the engine is fed exactly what a stream would feed it."""

    def __init__(
        self,
        canceller: "EchoCanceller",
        far: Recording,
        mic: Recording,
        shifts: Sequence[Shift],
        turns: Turns | None,
    ) -> None:
        """With `turns`, it learns only while the far end's own person speaks alone."""
        self.canceller, self._turns = canceller, turns
        self.frames = self.bad_samples = 0  # so far
        self.losses: tuple[Losses, ...] = ()
        self._far, self._mic, self._shifts = far, mic, shifts
        self._step = mic.rate // STEPS_PER_SECOND
        self._lead = mic.rate * _LEAD_IN_MS // 1000 if shifts[0].ms else 0

    def blocks(self, holds: bool, write: Callable[[np.ndarray], None] | None = None) -> Iterator[Block]:
        """With `holds`, a first echo is held back and removed, as in a `Timeline`.

        `write` gets the output as soon as there is any, which for a pipe is well before its block.
        """
        hold, step, size = FirstEchoHold(self.canceller, holds), self._step, self._step * _STEPS_PER_BLOCK
        ahead = self._lead + self.canceller.latency_samples  # The engine runs this far ahead of its output.
        far, mic, out, stats = _Frames(self._lead), _Frames(self._lead), _Frames(ahead), list["Stats"]()

        def keep(audio: np.ndarray) -> None:
            if len(kept := out.add(audio)) and write:
                write(kept)

        def block(count: int) -> Block:
            figures, stats[:_STEPS_PER_BLOCK] = stats[:_STEPS_PER_BLOCK], []
            self.frames += count
            return Block(far.take(count), mic.take(count), out.take(count), figures, self.frames, step)

        given = -ahead
        with closing(self._pieces(ahead)) as pieces:
            for played, heard in pieces:
                if self._turns:
                    played = self._take_turn(self._turns, played, given + self.canceller.latency_samples)
                far.add(played)
                mic.add(heard)
                keep(hold.process(played, heard)[1])
                given += len(heard)
                if given and not given % step:
                    stats.append(self.canceller.stats)
                if out.count >= size:
                    yield block(size)
        if given % step:
            stats.append(self.canceller.stats)
        keep(hold.held())
        while out.count:
            yield block(min(out.count, size))

    def rehearse(self) -> "EchoCanceller":
        """Learn the path from the far end's first turns, and return a new canceller that knows it."""
        assert self._turns is not None
        position, rate, heard_frames, learned_frames = -self._lead, self._mic.rate, 0, 0
        with closing(self._pieces(self._lead + self.canceller.latency_samples)) as pieces:
            for far, mic in pieces:
                start, position = position, position + len(mic)
                far = self._take_turn(self._turns, far, start)
                if far.any() and not self._turns.owner_speaks(start / rate, position / rate):
                    self.canceller.process(far, mic)
                    heard_frames += len(mic)
                    learned_frames += len(mic) * self.canceller.stats.converged
                if learned_frames > _LEARNED_SECONDS * rate or heard_frames > _REHEARSAL_SECONDS * rate:
                    break
        return self.canceller.fork()

    def _take_turn(self, turns: Turns, far: np.ndarray, position: int) -> np.ndarray:
        rate = self._mic.rate
        start, lag = position / rate, self.canceller.latency_samples / rate
        freeze(self.canceller, turns.owner_speaks(start - lag, start + len(far) / rate))
        shift_ms = float(shift_at(self._shifts, np.array([start]))[0])
        return far * turns.far_gains(start - shift_ms / 1000, rate, len(far))

    def _pieces(self, first: int) -> Generator[tuple[np.ndarray, np.ndarray], None, None]:
        """Yield `first` frames of both ends, and then the rest in pieces that each lie within a step."""
        rate, latency, step = self._mic.rate, self.canceller.latency_samples, self._step
        position, piped = -self._lead, self._far.piped or self._mic.piped
        with Reader(self._far, rate) as far_reader, Reader(self._mic, rate, position) as mic_reader:
            shifted = ShiftedReader(far_reader, len(self._far.channels), rate, self._shifts, position)

            def read(count: int, least: int) -> tuple[np.ndarray, np.ndarray]:
                """The far end stops with the microphone, and no more than `latency` comes after that."""
                nonlocal position
                mic = mic_reader.read_some(count, least)
                far = shifted.read(len(mic))
                if len(mic) < least:
                    count = min(count, mic_reader.frames_given + latency - position)
                    far, mic = (np.pad(end, ((0, max(count - len(end), 0)), (0, 0))) for end in (far, mic))
                position += len(mic)
                return far, mic

            yield read(first, first)
            while True:
                count = step - (position - latency) % step if piped else step * _STEPS_PER_BLOCK
                far, mic = read(count, 1 if piped else count)
                if not len(mic):
                    break
                for start in range(0, len(mic), step):
                    yield far[start : start + step], mic[start : start + step]
            self.bad_samples = far_reader.bad_samples + mic_reader.bad_samples
            self.losses = tuple(reader.losses for reader in (far_reader, mic_reader) if reader.losses.places)
