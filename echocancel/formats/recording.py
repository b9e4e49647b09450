"""What every decoder gives: a description of the audio, and its samples in pieces with any gaps marked."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

STANDARD_STREAM = Path("-")
BLOCK_FRAMES = 32_768  # decoded at a time: enough that Python's share of the work is small


class Piece(NamedTuple):
    samples: np.ndarray  # float32 (frames, channels)
    rate: int  # a joined file or a broadcast can change its rate and channels as it goes


class Gap(NamedTuple):
    """Audio that is missing or cannot be decoded."""

    seconds: float = 0.0  # 0 if there is no telling how much


Pieces = Generator[Piece | Gap, None, None]


@dataclass(frozen=True)
class Recording:
    """The chosen channels of one track of a file or pipe."""

    path: Path
    rate: int
    channels: tuple[int, ...]  # counted from 0
    declared_frames: int | None  # the header's word, which may be wrong
    subtype: str  # libsndfile's name for its sample format, or empty for a lossy codec
    decode: Callable[[], Pieces]  # every channel of the track, from its start
    piped: bool = False  # so `decode` works only once
    track: int = 1
    stop: Callable[[], None] = lambda: None  # ends a pipe after what has arrived
    start_seconds: float = 0.0  # how long after the start of its file the track begins
    headerless: bool = False
    tags: Mapping[str, str] = field(default_factory=dict)  # by FFmpeg's names
    has_video: bool = False
    file: Path | None = None  # from which its other tracks can be copied

    @property
    def name(self) -> str:
        return input_name(self.path)


@dataclass(frozen=True)
class TrackChoice:
    """Which audio track of a file to read, counted from 1."""

    number: int | None = None
    options: str = "--far-track N"  # how the user makes the choice
    taken: int | None = None  # by the other end. Of two tracks, that leaves only one.

    def among(self, tracks: list[str], path: Path) -> int:
        """The chosen one of `tracks`, which are their descriptions. Raises `ValueError` to ask for one."""
        numbers = range(1, len(tracks) + 1)
        left = [n for n in numbers if n != self.taken] or numbers
        if self.number in numbers or (self.number is None and len(left) == 1):
            return self.number or left[0]
        problem = f"{len(tracks)} audio tracks" if self.number is None else f"no audio track {self.number}"
        listing = ", ".join(f"{n} ({text})" for n, text in zip(numbers, tracks, strict=True))
        raise ValueError(f"{input_name(path)} has {problem}; choose with {self.options} from: {listing}")


def input_name(path: Path) -> str:
    return "standard input" if path == STANDARD_STREAM else str(path)


def unreadable(path: Path, reason: str | None) -> ValueError:
    return ValueError(f"cannot read {input_name(path)}: {reason}")


def channels_in_words(count: int) -> str:
    return "mono" if count == 1 else f"{count} channels"
