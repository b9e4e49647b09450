"""Audio files as their recorders wrote them, read front to back in constant memory."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf
import soxr

from echocancel._limits import LOUDEST, MIN_RATE
from echocancel.formats.headers import (
    conversion,
    unfinished_audio_start,
    why_not_to_try,
    why_unreadable,
)

MAX_HOURS = 24
_UNKNOWN_LENGTH = 2**63 - 1  # what libsndfile reports when the header gives none
_BLOCK_FRAMES = 32_768
_CAUTIOUS_FRAMES = 4_096  # where the length is unknown, the block in which the file breaks off is lost
_MAX_MP3_UNREAD = 4_096  # bytes: the last frames' padding and an ID3v1 tag


@dataclass(frozen=True)
class Recording:
    """The chosen channels of one audio file."""

    path: Path
    rate: int
    channels: tuple[int, ...]  # counted from 0
    declared_frames: int | None  # the header's word, which may be wrong
    format: str
    subtype: str
    source: dict[str, Any]  # the arguments with which soundfile opens the samples


class SequentialFile(sf.SoundFile):
    """soundfile seeks after every read, which garbles MP3 and fails in a FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


def native_name(path: Path) -> str | bytes:
    """`path` for soundfile, which cannot encode a name that is not valid Unicode."""
    return str(path.absolute()) if sys.platform == "win32" else os.fsencode(path.absolute())


@contextmanager
def open_recording(
    path: Path, channel: int | None, *, max_rate: int, min_rate: int = MIN_RATE
) -> Iterator[Recording]:
    """Check a file and describe it, or only its `channel` (from 1). Raises `ValueError` with the cause."""
    with ExitStack() as stack:
        try:
            recording = _describe(path)
            start = unfinished_audio_start(path)
        except FileNotFoundError:
            raise ValueError(f"cannot read {path}: there is no such file") from None
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror}") from None
        _check_limits(recording, channel, min_rate, max_rate)
        if recording.format == "MP3" and _mp3_outlasts_its_header(path):
            raise ValueError(
                f"cannot read all of {path}: it is longer than its header says;"
                f" convert it with: {conversion(path)}"
            )
        if start is not None and sf.check_format("RAW", recording.subtype):
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="echocancel-"))
            recording = _without_header(recording, start, Path(folder, "samples"))
        yield recording if channel is None else replace(recording, channels=(channel - 1,))


class Reader:
    """A recording as an endless stream of float32 `(frames, channels)`: silence, the audio, silence.

    The stream runs at `rate` and begins at frame `start` of that rate, which may be negative.
    """

    def __init__(self, recording: Recording, rate: int, start: int = 0, *, mono: bool = False) -> None:
        self.frames_decoded = 0  # at the file's own rate
        self.frames_given = 0  # of the audio itself, at `rate`
        self.bad_samples = 0  # NaN, infinite or huge, and replaced with silence
        self._recording, self._mono = recording, mono
        width = 1 if mono else len(recording.channels)
        self._resampler = None if rate == recording.rate else soxr.ResampleStream(recording.rate, rate, width)
        self._pending = np.zeros((max(-start, 0), width), np.float32)
        self._to_skip, self._padding = max(start, 0), 0
        self._file = SequentialFile(**recording.source)

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def read(self, frames: int) -> np.ndarray:
        parts, held = [self._pending], len(self._pending)
        while held < frames and not self._file.closed:
            block = self._next_block()
            parts.append(block[self._to_skip :])
            self._to_skip = max(self._to_skip - len(block), 0)
            held += len(parts[-1])
        self._padding = max(frames - held, 0)
        parts.append(np.zeros((self._padding, self._pending.shape[1]), np.float32))
        audio = np.concatenate(parts)
        self._pending = audio[frames:]
        return audio[:frames]

    def read_some(self, frames: int) -> np.ndarray:
        """Like `read`, without the silence after the end."""
        audio = self.read(frames)
        return audio[: len(audio) - self._padding]

    def _next_block(self) -> np.ndarray:
        block = self._decode()
        sound = np.abs(block) <= LOUDEST
        if not sound.all():  # before the resampler can spread them
            self.bad_samples += int((~sound).sum())
            block[~sound] = 0
        if self._mono and block.shape[1] > 1:
            block = block.mean(axis=1, keepdims=True)
        if self._resampler is not None:
            block = self._resampler.resample_chunk(np.ascontiguousarray(block), last=self._file.closed)
        self.frames_given += len(block)
        return block

    def _decode(self) -> np.ndarray:
        recording = self._recording
        size = _CAUTIOUS_FRAMES if recording.declared_frames is None else _BLOCK_FRAMES
        try:
            block = self._file.read(size, dtype="float32", always_2d=True)
        except sf.LibsndfileError as error:
            if recording.declared_frames is not None:
                raise ValueError(
                    f"cannot read {recording.path}: it is damaged or cut short ({_complaint(error)});"
                    f" save what is left with: {conversion(recording.path)}"
                ) from None
            block = np.zeros((0, self._file.channels), np.float32)  # an unfinished file ends mid-block
        if not len(block):
            self._file.close()
        self.frames_decoded += len(block)
        if not self.frames_decoded:
            raise ValueError(f"cannot read {recording.path}: it holds no audio")
        _check_length(recording, self.frames_decoded)
        return block[:, recording.channels]


def _describe(path: Path) -> Recording:
    if path.exists() and not path.is_file():
        fix = (
            "a folder; `echocancel batch` takes those" if path.is_dir() else "a pipe or device; save it first"
        )
        raise ValueError(f"cannot read {path}: it is {fix}")
    if reason := why_not_to_try(path):
        raise ValueError(f"cannot read {path}: {reason}")
    source: dict[str, Any] = {"file": native_name(path)}
    try:
        with SequentialFile(**source) as file:
            frames = None if file.frames == _UNKNOWN_LENGTH else file.frames
            channels = tuple(range(file.channels))
            return Recording(path, file.samplerate, channels, frames, file.format, file.subtype, source)
    except sf.LibsndfileError as error:
        raise ValueError(f"cannot read {path}: {why_unreadable(path, _complaint(error))}") from None


def _check_limits(recording: Recording, channel: int | None, min_rate: int, max_rate: int) -> None:
    path, count = recording.path, len(recording.channels)
    if not min_rate <= recording.rate <= max_rate:
        raise ValueError(
            f"cannot use {path}: its rate of {recording.rate} Hz is outside {min_rate} to {max_rate} Hz;"
            f" resample it with: {conversion(path, after='-ar 48000')}"
        )
    if channel is not None and not 1 <= channel <= count:
        raise ValueError(f"{path} has no channel {channel}: it has {count}, counted from 1")
    _check_length(recording, recording.declared_frames or 0)


def _check_length(recording: Recording, frames: int) -> None:
    if frames > MAX_HOURS * 3600 * recording.rate:
        raise ValueError(
            f"cannot use {recording.path}: it is longer than the limit of {MAX_HOURS} hours; split it, or if"
            f" its header is wrong, rewrite it with: {conversion(recording.path)}"
        )


def _mp3_outlasts_its_header(path: Path) -> bool:
    """Whether audio follows the end that libsndfile assumes, and past which it will not read.

    That end is a guess for a variable bit rate with no length frame, and too early for joined files.
    """
    with path.open("rb", buffering=0) as file, suppress(sf.LibsndfileError):
        with SequentialFile(os.dup(file.fileno())) as audio:  # the copy shares the position
            while len(audio.read(_BLOCK_FRAMES, dtype="float32")):
                pass
        rest = file.read(_MAX_MP3_UNREAD)
        return len(rest) == _MAX_MP3_UNREAD and b"APETAGEX" not in rest  # that tag can hold a picture
    return False


def _without_header(recording: Recording, start: int, copy: Path) -> Recording:
    """Copy the samples out, since libsndfile believes the header and cannot start at an offset."""
    with SequentialFile(**recording.source) as file:
        usual = "BIG" if file.format in ("AIFF", "AU") else "LITTLE"
        endian = usual if file.endian == "FILE" else file.endian
    with recording.path.open("rb") as original, copy.open("wb") as samples:
        original.seek(start)
        shutil.copyfileobj(original, samples)
    source: dict[str, Any] = {
        "file": native_name(copy),
        "samplerate": recording.rate,
        "channels": len(recording.channels),
        "subtype": recording.subtype,
        "endian": endian,
        "format": "RAW",
    }
    with SequentialFile(**source) as file:
        return replace(recording, declared_frames=file.frames, source=source)


def _complaint(error: sf.LibsndfileError) -> str:
    return error.error_string.removeprefix("Error : ").rstrip(".")
