"""A recording's audio, read front to back in constant memory, whatever decodes it."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import soxr

from echocancel._limits import LOUDEST
from echocancel.formats.commands import conversion
from echocancel.formats.recording import BLOCK_FRAMES, Gap, Piece, Pieces, Recording, unreadable

MAX_HOURS = 24
_MIN_PART_RATE = 1_000  # of a later part of a joined file. Less is a damaged header, and hours of output.


@dataclass
class Losses:
    """What a reader found missing in one input."""

    name: str
    places: int = 0
    first_at: float = 0.0  # seconds into the recording
    filled_seconds: float = 0.0
    all_filled: bool = True

    @property
    def message(self) -> str:
        amount = f"{self.filled_seconds:.2f} s of audio" if self.all_filled else "audio"
        where = f"at {self.first_at:.1f} s" if self.places == 1 else f"in {self.places} places"
        first = "" if self.places == 1 else f", the first at {self.first_at:.1f} s"
        return f"{self.name} has {amount} missing or damaged {where}{first}"

    @property
    def remedy(self) -> str:
        if self.all_filled:
            return "silence took its place to keep the ends in step, so use a better copy if there is one"
        return "anything after that may be out of step, so use a better copy if there is one"


class Reader:
    """A recording as an endless stream of float32 `(frames, channels)`: silence, the audio, silence.

    The stream runs at `rate` and begins at frame `start` of that rate, which may be negative. The audio
    includes silence for a track that starts late, and for whatever is missing from it.
    """

    def __init__(self, recording: Recording, rate: int, start: int = 0, *, mono: bool = False) -> None:
        self.frames_decoded = 0  # at the file's own rate
        self.frames_given = 0  # of the audio itself, at `rate`
        self.bad_samples = 0  # NaN, infinite or huge, and replaced with silence
        self.losses = Losses(recording.name)
        self.ended = False  # so the counts are final
        self._recording, self._mono = recording, mono
        width = 1 if mono else len(recording.channels)
        self._resampler = None if rate == recording.rate else soxr.ResampleStream(recording.rate, rate, width)
        self._pending = np.zeros((max(-start, 0), width), np.float32)
        self._to_skip = max(start, 0)
        self._blocks = self._decode()

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self._blocks.close()

    def read(self, frames: int) -> np.ndarray:
        audio = self.read_some(frames, least=frames)
        return audio if len(audio) == frames else np.pad(audio, ((0, frames - len(audio)), (0, 0)))

    def read_some(self, frames: int, least: int = 1) -> np.ndarray:
        """From `least` up to `frames`, so that a pipe need not have them all. Fewer only at the end."""
        parts, held = [self._pending], len(self._pending)
        while held < least and not self.ended:
            block = self._next_block()
            parts.append(block[self._to_skip :])
            self._to_skip = max(self._to_skip - len(block), 0)
            held += len(parts[-1])
        audio = np.concatenate(parts) if len(parts) > 1 else self._pending
        self._pending = audio[frames:]
        return audio[:frames]

    def _next_block(self) -> np.ndarray:
        block = next(self._blocks, None)
        if block is None:
            block, self.ended = np.zeros((0, len(self._recording.channels)), np.float32), True
        self.frames_decoded += len(block)
        if self._mono and block.shape[1] > 1:
            block = block.mean(axis=1, keepdims=True)
        if self._resampler is not None:
            block = self._resampler.resample_chunk(np.ascontiguousarray(block), last=self.ended)
        self.frames_given += len(block)
        return block

    def _decode(self) -> Generator[np.ndarray, None, None]:
        """The chosen channels, at the recording's own rate."""
        recording, heard = self._recording, False
        yield from self._silence(recording.start_seconds)
        with closing(recording.decode()) as pieces:
            for piece in _at_one_rate(self._cleaned(pieces), recording):
                if isinstance(piece, Gap):
                    self._note(piece)
                    yield from self._silence(piece.seconds)
                elif len(piece.samples):
                    heard = True
                    if not recording.piped:
                        check_length(recording, self.frames_decoded + len(piece.samples))
                    yield piece.samples
        if not heard:
            raise unreadable(recording.path, "it holds no audio")

    def _cleaned(self, pieces: Pieces) -> Pieces:
        """The chosen channels, without what is not audio: a resampler would spread that."""
        for piece in pieces:
            if isinstance(piece, Piece):
                # A later part with fewer channels repeats them.
                picked = [channel % piece.samples.shape[1] for channel in self._recording.channels]
                is_all = picked == list(range(piece.samples.shape[1]))
                block = piece.samples if is_all else piece.samples[:, picked]
                if not np.abs(block).max(initial=0) <= LOUDEST:
                    sound = np.abs(block) <= LOUDEST
                    self.bad_samples += int((~sound).sum())
                    block = np.where(sound, block, np.float32(0))
                piece = Piece(block, piece.rate)
            yield piece

    def _note(self, gap: Gap) -> None:
        losses = self.losses
        if not losses.places:
            losses.first_at = self.frames_decoded / self._recording.rate
        losses.places += 1
        losses.filled_seconds += gap.seconds
        losses.all_filled &= gap.seconds > 0

    def _silence(self, seconds: float) -> Iterator[np.ndarray]:
        recording = self._recording
        frames = round(seconds * recording.rate)
        check_length(recording, frames + (0 if recording.piped else self.frames_decoded))
        for done in range(0, frames, BLOCK_FRAMES):
            yield np.zeros((min(BLOCK_FRAMES, frames - done), len(recording.channels)), np.float32)


def _at_one_rate(pieces: Pieces, recording: Recording) -> Pieces:
    """Resample the parts of a joined file that are at another rate than its first."""
    rate, width = recording.rate, len(recording.channels)
    for own_rate, part in groupby(pieces, lambda piece: piece.rate if isinstance(piece, Piece) else rate):
        if own_rate == rate:
            yield from part
        elif own_rate < _MIN_PART_RATE:
            yield Gap()
        else:
            resampler = soxr.ResampleStream(own_rate, rate, width)
            for piece in part:
                assert isinstance(piece, Piece)
                yield Piece(resampler.resample_chunk(np.ascontiguousarray(piece.samples)), rate)
            yield Piece(resampler.resample_chunk(np.zeros((0, width), np.float32), last=True), rate)


def check_length(recording: Recording, frames: float) -> None:
    if frames > MAX_HOURS * 3600 * recording.rate:
        raise ValueError(
            f"cannot use {recording.name}: it is longer than the limit of {MAX_HOURS} hours; split it, or if"
            f" its header or timestamps are wrong, rewrite it with: {conversion(recording.path)}"
        )
