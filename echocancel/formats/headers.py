"""What libsndfile does not tell about a file: what kind it is, and where its header is wrong."""

import os
import re
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

HEAD_BYTES = 12  # enough to tell each kind of file by its signature
MAX_PADDING = 1_024  # bytes of nothing in particular that a finished file may have after its audio
_MAX_CHUNKS = 1_000  # before the audio. Real files have a handful; a damaged one must not hold us up.
_MAX_BOXES = 1_000_000  # in a whole file. A day of MP4 in fragments of a second has 172,800.
# A writer that cannot go back puts about the greatest size that a field holds, with or without a sign.
_UNKNOWN_SIZES, _NEARLY = (2**31, 2**32, 2**63, 2**64), 2**25

# Container -> byte order of its sizes.
BYTE_ORDERS = {b"RIFF": "<", b"RIFX": ">", b"RF64": "<", b"BW64": "<", b"FORM": ">"}
TAGS = (b"ID3", b"TAG", b"APETAGEX")
_NATIVE = (
    rb"(RIF[FX]|RF64|BW64)....WAVE|FORM....AIF|fLaC|OggS|ID3[\x02-\x04]\x00|caff|\.snd|riff\x2e\x91|NIST_1A"
)
# Formats that PyAV reads and libsndfile does not.
_FOREIGN = {
    rb"....(ftyp|moov|mdat|wide)": "an M4A or MP4 file",
    rb"\x1a\x45\xdf\xa3": "a WebM or Matroska file",
    rb"\x30\x26\xb2\x75": "a WMA file",
    rb"#!AMR": "an AMR file",
    rb"FLV\x01": "an FLV file",
    rb"RIFF....AVI ": "an AVI file",
    rb"\x00\x00\x01\xba[!D]": "an MPEG file",
    rb"nut/multimed": "a NUT file",
    rb"wvpk": "a WavPack file",
}
# Formats whose first bytes could as well be samples.
UNSIGNED_SUFFIXES = {".aac": "an AAC file", ".ac3": "an AC-3 file", ".eac3": "an AC-3 file"}
UNSIGNED_SUFFIXES |= dict.fromkeys((".ts", ".mts", ".m2ts"), "an MPEG transport stream")

ReadAt = Callable[[int, int], bytes]  # so many bytes from an offset, or fewer at the end


class Chunk(NamedTuple):
    name: bytes
    start: int  # of its contents
    size: int


class Unfinished(NamedTuple):
    start: int  # of the samples
    size_at: int  # where the header keeps their size
    order: str


def native_name(path: Path) -> str | bytes:
    """`path` for soundfile, which cannot encode a name that is not valid Unicode."""
    return str(path.absolute()) if sys.platform == "win32" else os.fsencode(path.absolute())


@contextmanager
def reading_at(path: Path) -> Iterator[ReadAt]:
    with path.open("rb") as file:
        end = path.stat().st_size

        def read_at(offset: int, count: int) -> bytes:
            file.seek(min(offset, end))
            return file.read(count)

        yield read_at


def is_native(head: bytes) -> bool:
    return bool(re.match(_NATIVE, head, re.DOTALL))


def foreign_kind(head: bytes) -> str | None:
    return next((kind for signature, kind in _FOREIGN.items() if re.match(signature, head, re.DOTALL)), None)


def chunks(read_at: ReadAt) -> Iterator[Chunk]:
    """The chunks of a WAV, AIFF or CAF file, or the boxes of an MP4, as far as they make sense."""
    head, long_size = read_at(0, HEAD_BYTES), None
    order, boxes = BYTE_ORDERS.get(head[:4]), head[4:8] == b"ftyp"
    if not (order or boxes or head.startswith(b"caff")):
        return
    layout = struct.Struct(f"{order}4sI" if order else ">I4s" if boxes else ">4sQ")
    at = HEAD_BYTES if order else 0 if boxes else 8
    while len(fields := read_at(at, layout.size)) == layout.size:
        name, size = layout.unpack(fields)[:: -1 if boxes else 1]
        at += layout.size
        if boxes:  # a box counts its own header, and 1 stands for a long size
            size = (int.from_bytes(read_at(at, 8)) if size == 1 else size) - layout.size
        if size < 0 or not any(name):
            return
        if name == b"ds64":  # RF64 keeps the real size here
            long_size = int.from_bytes(read_at(at + 8, 8), "little")
        yield Chunk(name, at, size := long_size if name == b"data" and long_size is not None else size)
        at += size + (size % 2 if order else 0)


def find_chunk(read_at: ReadAt, *names: bytes) -> Chunk | None:
    return next((chunk for chunk in islice(chunks(read_at), _MAX_CHUNKS) if chunk.name in names), None)


def promised_bytes(read_at: ReadAt) -> int:
    """The least that a whole WAV, AIFF, AU, CAF or W64 holds, by its header. It is 0 if that does not say."""
    head = read_at(0, HEAD_BYTES)
    if head.startswith(b".snd"):
        start, size = int.from_bytes(head[4:8]), int.from_bytes(head[8:])
    elif head.startswith(b"riff"):
        start, size = 0, int.from_bytes(read_at(16, 8), "little")
    elif is_native(head) and (audio := find_chunk(read_at, b"data", b"SSND")):
        _, start, size = audio
    else:
        return 0
    is_unknown = not size or any(abs(size - unknown) < _NEARLY for unknown in _UNKNOWN_SIZES)
    return 0 if is_unknown else max(start + size - MAX_PADDING, 1)  # some writers count their header twice


def joined_starts(path: Path) -> list[int]:
    """Where each file begins, if `path` is several made of chunks and joined end to end."""
    starts = [0]
    with reading_at(path) as read_at:

        def from_last(offset: int, count: int) -> bytes:
            return read_at(starts[-1] + offset, count)

        while length := _length_before_next(from_last):
            starts.append(starts[-1] + length)
    return starts


def unfinished_audio(path: Path) -> Unfinished | None:
    """Where the samples start, if more follow than a WAV, AIFF or AU header admits.

    A recorder writes the sizes last. When it dies first, they stay at zero or at its last update.
    """
    with reading_at(path) as read_at:
        head = read_at(0, HEAD_BYTES)
        if head.startswith(b".snd"):  # AU has no chunks: an offset, then the size
            found, size = Unfinished(int.from_bytes(head[4:8]), 8, ">"), int.from_bytes(head[8:])
        elif head[:4] in BYTE_ORDERS and (audio := find_chunk(read_at, b"data", b"SSND")):
            skipped = 8 + int.from_bytes(read_at(audio.start, 4)) if audio.name == b"SSND" else 0
            found = Unfinished(audio.start + skipped, audio.start - 4, BYTE_ORDERS[head[:4]])
            size = max(audio.size - skipped, 0)
        else:
            return None
        extra = path.stat().st_size - (found.start + size + size % 2)
        if extra <= (MAX_PADDING if size else 0):
            return None
        return None if is_metadata(read_at(found.start + size, 9), size, found.order, extra) else found


def is_metadata(after: bytes, audio_bytes: int, order: str, room: int) -> bool:
    """Whether the 9 bytes `after` the audio begin a tag, or a chunk that fits in `room`."""
    # Some writers leave out the byte that pads an odd size, so look with and without it.
    for head in {after, after[audio_bytes % 2 :]}:
        named = re.fullmatch(rb"[\w ]{4}.{4}", head[:8], re.DOTALL)
        if head.startswith(TAGS) or (named and struct.unpack_from(f"{order}I", head, 4)[0] <= room):
            return True
    return False


def _length_before_next(read_at: ReadAt) -> int | None:
    head = read_at(0, HEAD_BYTES)
    signature = b"ftyp" if head[4:8] == b"ftyp" else head[:4]
    for chunk in islice(chunks(read_at), 1, _MAX_BOXES):
        if chunk.name == signature:
            return chunk.start - (12 if signature == b"caff" else 8)
    return None
