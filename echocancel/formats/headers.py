"""What libsndfile does not tell about a file: that its header is wrong, or why it is unreadable."""

import os
import re
import shlex
import struct
import subprocess
from pathlib import Path
from typing import BinaryIO

_MAX_CHUNKS = 1_000  # before the audio. Real files have a handful; a damaged one must not hold us up.
_MAX_PADDING = 1_024  # bytes of nothing in particular that a finished file may have after its audio

# Container -> byte order of its sizes, and the name of the chunk that holds the samples.
_CONTAINERS = {
    b"RIFF": ("<", b"data"),
    b"RIFX": (">", b"data"),
    b"RF64": ("<", b"data"),
    b"FORM": (">", b"SSND"),
}
# Offset, signature and name of formats that ffmpeg reads and libsndfile does not.
_FOREIGN = (
    (4, b"ftyp", "an M4A or MP4 file"),
    (0, b"\x1a\x45\xdf\xa3", "a WebM or Matroska file"),
    (0, b"\x30\x26\xb2\x75", "a WMA file"),
    (0, b"#!AMR", "an AMR file"),
    (0, b"\xff\xf1", "an AAC file"),
)
HEADERLESS_SUFFIXES = (".raw", ".pcm")


def unfinished_audio_start(path: Path) -> int | None:
    """The byte at which the samples start, if more follow than a WAV, AIFF or AU header admits.

    A recorder writes the sizes last. When it dies first, they stay at zero or at its last update.
    """
    with path.open("rb") as file:
        head = file.read(12)
        if head.startswith(b".snd") and head[8:] == bytes(4):  # AU has no chunks: an offset, then the size
            return int.from_bytes(head[4:8], "big")
        container = _CONTAINERS.get(head[:4])
        found = container and _find_audio(file, *container)
        if not container or not found:
            return None
        start, size = found
        end = start + size + size % 2
        extra = path.stat().st_size - end
        if extra <= (_MAX_PADDING if size else 0):
            return None
        file.seek(end - size % 2)
        after = file.read(9)
    # Some writers leave out the byte that pads an odd size, so look with and without it.
    return None if any(_is_metadata(after[at:], container[0], extra) for at in {0, size % 2}) else start


def conversion(path: Path, before: str = "", after: str = "") -> str:
    """The ffmpeg command that makes a plain WAV of `path`, with options `before` and `after` the input."""
    # ffmpeg would take a leading dash for an option, and a word before a colon for a protocol.
    ambiguous = re.match(r"-|[^/\\]*:", str(path)) and not path.drive
    source = os.path.join(".", path) if ambiguous else str(path)
    target = f"{os.path.splitext(source)[0]}-converted.wav"
    words = ["ffmpeg", *before.split(), "-i", source, *after.split(), target]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def why_unreadable(path: Path, complaint: str) -> str:
    """The cause and the fix for a file that libsndfile refused with `complaint`."""
    if _head(path).startswith((*_CONTAINERS, b"fLaC", b"OggS", b"ID3", b"caff")):
        return f"its encoding is unsupported or it is damaged ({complaint}); try: {conversion(path)}"
    return _other_content(path) or _headerless(path)


def why_not_to_try(path: Path) -> str | None:
    """The cause and the fix for a file on which libsndfile would let its noisy MP3 decoder loose."""
    if path.suffix.lower() in HEADERLESS_SUFFIXES and _head(path):  # samples can pass for MP3 by chance
        return _headerless(path)
    return _other_content(path) if path.suffix.lower() in (".mp3", *HEADERLESS_SUFFIXES) else None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _other_content(path: Path) -> str | None:
    head = _head(path)
    if not head:
        return "the file is empty"
    for offset, signature, name in _FOREIGN:
        if head.startswith(signature, offset):
            return f"it is {name}; convert it with: {conversion(path)}"
    return "it holds text, not audio" if re.fullmatch(rb"[\t\n\r -~]+", head) else None


def _headerless(path: Path) -> str:
    return (
        "it has no known audio header; if it is headerless PCM, put its sample format, rate and channels"
        f" into: {conversion(path, before='-f s16le -ar 16000 -ac 1')}"
    )


def _find_audio(file: BinaryIO, order: str, audio_chunk: bytes) -> tuple[int, int] | None:
    """Walk the chunks to the samples, and give their offset and declared size in bytes."""
    long_size = None
    for _ in range(_MAX_CHUNKS):
        start = file.tell() + 8
        head = file.read(24).ljust(24, b"\0")
        name, size = struct.unpack_from(f"{order}4sI", head)
        if file.tell() < start:
            break
        if name == b"ds64":  # RF64 keeps the real size here
            (long_size,) = struct.unpack_from("<Q", head, 16)
        if name == audio_chunk:
            skipped = 8 + struct.unpack_from(">I", head, 8)[0] if name == b"SSND" else 0
            return start + skipped, max(size - skipped, 0) if long_size is None else long_size
        file.seek(start + size + size % 2)
    return None


def _is_metadata(head: bytes, order: str, room: int) -> bool:
    if head.startswith((b"ID3", b"TAG", b"APETAGEX")):
        return True
    named = re.fullmatch(rb"[\w ]{4}.{4}", head[:8], re.DOTALL)
    return bool(named) and struct.unpack_from(f"{order}I", head, 4)[0] <= room
