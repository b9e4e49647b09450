"""WAV, FLAC, AIFF and the rest that libsndfile reads, to the end of the audio whatever the header says."""

import os
import shutil
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import soundfile as sf

from echocancel._samples import FULL_SCALE
from echocancel.formats.commands import conversion
from echocancel.formats.headers import Unfinished, find_chunk, native_name, reading_at, unfinished_audio
from echocancel.formats.raw import RawFormat
from echocancel.formats.recording import BLOCK_FRAMES, Gap, Piece, Pieces, Recording, unreadable
from echocancel.formats.wav import plain_wav

_UNKNOWN_LENGTH = 2**63 - 1  # what libsndfile reports when the header gives none
_CAUTIOUS_FRAMES = 4_096  # where the length is unknown, the block in which the file breaks off is lost
_MAX_UNREAD = 4_096  # bytes: the last frames' padding and an ID3v1 tag

Scratch = Callable[[], Path]  # gives a new name in a temporary folder


class SequentialFile(sf.SoundFile):
    """soundfile seeks after every read, which garbles MP3 and fails in a FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


def describe(path: Path, file: Path) -> Recording:
    """`file` holds the bytes of what the user calls `path`. Raises `sf.LibsndfileError`."""
    with SequentialFile(native_name(file)) as audio:
        frames = None if audio.frames == _UNKNOWN_LENGTH else audio.frames
        channels, decode = tuple(range(audio.channels)), partial(_pieces, path, file)
        return Recording(path, audio.samplerate, channels, frames, audio.format, audio.subtype, decode)


def describe_headerless(
    path: Path, file: Path, layout: RawFormat, start: int = 0, frames: int = 0
) -> Recording:
    """The samples from the byte `start`: so many `frames`, or else all to the end."""
    frames = frames or (file.stat().st_size - start) // layout.frame_bytes
    end = start + frames * layout.frame_bytes

    def decode() -> Pieces:
        with file.open("rb") as samples:
            samples.seek(start)
            yield from layout.pieces(lambda most: samples.read(min(most, end - samples.tell())))

    return Recording(path, layout.rate, tuple(range(layout.channels)), frames, "RAW", layout.subtype, decode)


def describe_rare_wav(path: Path, file: Path) -> Recording | None:
    """BW64, which libsndfile refuses, or 24 bits at the bottom of 32, which it reads 48 dB too low."""
    with reading_at(file) as read_at:
        found, is_bw64 = plain_wav(read_at, whole=True), read_at(0, 4) == b"BW64"
    if not found or not (is_bw64 or found[0].padding):
        return None
    layout, (_, start, size) = found
    frames = 0 if unfinished_audio(file) else min(size, file.stat().st_size - start) // layout.frame_bytes
    return replace(
        describe_headerless(path, file, layout, start, frames), format="RF64" if is_bw64 else "WAV"
    )


def despite_header(recording: Recording, file: Path, scratch: Scratch) -> Recording:
    """`recording` at its true length, where a WAV, AIFF or AU header misleads libsndfile."""
    with SequentialFile(native_name(file)) as audio:
        big = audio.endian == "BIG" or (audio.endian == "FILE" and audio.format in ("AIFF", "AU"))
        layout = RawFormat.of_subtype(audio.subtype, audio.samplerate, audio.channels, "be" if big else "le")
    if unfinished := unfinished_audio(file):
        if layout is None:
            return describe(recording.path, _with_true_size(file, unfinished, scratch()))
        whole = describe_headerless(recording.path, file, layout, unfinished.start)
    elif layout and layout.frame_bytes == 1 and (span := _unpadded_aiff(file, recording.declared_frames)):
        whole = describe_headerless(recording.path, file, layout, *span)
    else:
        return recording
    return replace(whole, format=recording.format)


def stops_early(file: Path) -> bool:
    """Whether audio follows the point in a FLAC or MPEG file past which libsndfile will not read."""
    with file.open("rb", buffering=0) as data:
        # The copy of the descriptor shares its position.
        with suppress(sf.LibsndfileError), SequentialFile(os.dup(data.fileno())) as audio:
            if audio.format == "FLAC" and audio.frames != _UNKNOWN_LENGTH:
                audio.seek(audio.frames - 1)  # FLAC seeks exactly, which saves decoding it all
            while len(audio.read(BLOCK_FRAMES, dtype="float32")):
                pass
        rest = data.read(_MAX_UNREAD)
    return len(rest) == _MAX_UNREAD and b"APETAGEX" not in rest  # that tag can hold a picture


def complaint(error: sf.LibsndfileError) -> str:
    return error.error_string.removeprefix("Error : ").rstrip(".")


def _pieces(path: Path, file: Path) -> Pieces:
    with SequentialFile(native_name(file)) as audio:
        unfinished = audio.frames == _UNKNOWN_LENGTH
        size = _CAUTIOUS_FRAMES if unfinished else BLOCK_FRAMES
        short = audio.subtype == "PCM_16"  # NumPy converts this in a third of libsndfile's time.
        try:
            while len(block := audio.read(size, dtype="int16" if short else "float32", always_2d=True)):
                yield Piece(block * np.float32(1 / FULL_SCALE) if short else block, audio.samplerate)
        except sf.LibsndfileError as error:
            if not unfinished:
                fix = f"save what is left with: {conversion(path)}"
                raise unreadable(path, f"it is damaged or cut short ({complaint(error)}); {fix}") from None
            yield Gap()


def _with_true_size(file: Path, unfinished: Unfinished, copy: Path) -> Path:
    size = min(file.stat().st_size - unfinished.size_at - 4, 2**32 - 1)
    with shutil.copyfile(file, copy).open("r+b") as mended:
        mended.seek(unfinished.size_at)
        mended.write(struct.pack(f"{unfinished.order}I", size))
    return copy


def _unpadded_aiff(file: Path, frames: int | None) -> tuple[int, int] | None:
    """The first byte and the number of frames, if libsndfile took the byte that pads them for one more."""
    with reading_at(file) as read_at:
        common, audio = find_chunk(read_at, b"COMM"), find_chunk(read_at, b"SSND")
        if not common or not audio:
            return None
        stated = int.from_bytes(read_at(common.start + 2, 4))
        start = audio.start + 8 + int.from_bytes(read_at(audio.start, 4))
    return (start, stated) if stated % 2 and frames == stated + 1 else None
