"""WAV headers of plain samples, where libsndfile would need to seek, or does not know the variant."""

import struct
import sys
from dataclasses import replace

import numpy as np

from echocancel.formats.headers import BYTE_ORDERS, HEAD_BYTES, Chunk, ReadAt, find_chunk
from echocancel.formats.raw import MAX_CHANNELS, RawFormat

_RIFF_LIMIT = _UNKNOWN_SIZE = 0xFFFFFFFF  # readers take this size for "to the end"
_PCM, _FLOAT, _ALAW, _MULAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
# The tag and the bytes in a sample, for each of libsndfile's subtypes that is plain samples in a WAV.
_LAYOUTS = {
    "PCM_U8": (_PCM, 1),
    "PCM_16": (_PCM, 2),
    "PCM_24": (_PCM, 3),
    "PCM_32": (_PCM, 4),
    "FLOAT": (_FLOAT, 4),
    "DOUBLE": (_FLOAT, 8),
    "ALAW": (_ALAW, 1),
    "ULAW": (_MULAW, 1),
}
_FORMAT_BYTES = 26  # of a `fmt ` chunk, as far as the tag inside an extensible one
_PROBE_BYTES = 1 << 16  # of samples, which show where 24 bits lie in 32


def wav_header(layout: RawFormat, frames: int | None, *, can_grow: bool = False) -> bytes:
    """The bytes before the samples. Their number does not depend on `frames`.

    One that `can_grow` becomes RF64 past 4 GB. Any other then gives no length, as for `None`.
    """
    tag = _LAYOUTS[layout.subtype][0]
    shape = layout.channels, layout.rate, layout.rate * layout.frame_bytes, layout.frame_bytes
    described = struct.pack("<HHIIHH", tag, *shape, 8 * layout.sample_bytes)
    audio_bytes = (frames or 0) * layout.frame_bytes

    def header(kind: bytes, long_sizes: bytes, total: int, size: int, count: int) -> bytes:
        chunks = [(b"ds64" if kind == b"RF64" else b"JUNK", long_sizes)] if can_grow else []
        if tag == _PCM:
            chunks += [(b"fmt ", described)]
        else:
            chunks += [(b"fmt ", described + bytes(2)), (b"fact", struct.pack("<I", count))]
        middle = b"".join(struct.pack("<4sI", name, len(body)) + body for name, body in chunks)
        return struct.pack("<4sI4s", kind, total, b"WAVE") + middle + struct.pack("<4sI", b"data", size)

    sizes = len(header(b"RIFF", bytes(28), 0, 0, 0)) - 8 + audio_bytes, audio_bytes, frames or 0
    long_sizes = struct.pack("<3QI", *sizes, 0)
    if frames is not None and sizes[0] < _RIFF_LIMIT:
        return header(b"RIFF", long_sizes, *sizes)
    kind = b"RF64" if can_grow and frames is not None else b"RIFF"
    return header(kind, long_sizes, _UNKNOWN_SIZE, _UNKNOWN_SIZE, _UNKNOWN_SIZE)


def plain_wav(read_at: ReadAt, *, whole: bool = False) -> tuple[RawFormat, Chunk] | None:
    """If this is a WAV of plain samples: how they lie, and where. Only a file may be read `whole` to tell."""
    head = read_at(0, HEAD_BYTES)
    if head[:4] not in BYTE_ORDERS or head[8:] != b"WAVE":
        return None
    described, audio = find_chunk(read_at, b"fmt "), find_chunk(read_at, b"data")
    if not described or not audio:
        return None
    order, fields = BYTE_ORDERS[head[:4]], read_at(described.start, min(described.size, _FORMAT_BYTES))
    tag, channels, rate, _, frame_bytes, bits, inner_tag = struct.unpack(
        f"{order}HHIIHH8xH", fields.ljust(_FORMAT_BYTES, b"\0")
    )
    if not 1 <= channels <= MAX_CHANNELS:
        return None
    width = max(-(-bits // 8), frame_bytes // channels)  # a sample may have more room than its bits need
    wanted = inner_tag if tag == _EXTENSIBLE else tag, width
    subtype = next((name for name, layout in _LAYOUTS.items() if layout == wanted), "")
    layout = RawFormat.of_subtype(subtype, rate, channels, "le" if order == "<" else "be")
    if layout and (layout.name, bits) == ("s32le", 24) and _in_low_bytes(read_at, audio, whole):
        layout = replace(layout, name="s24le", padding=1)
    return (layout, audio) if layout else None


def _in_low_bytes(read_at: ReadAt, audio: Chunk, whole: bool) -> bool:
    """WAV puts 24 bits at the top of 32. `arecord` puts them at the bottom, under zeros or their sign."""
    size = audio.size or sys.maxsize
    for done in range(0, size if whole else 1, _PROBE_BYTES):
        data = np.frombuffer(read_at(audio.start + done, min(_PROBE_BYTES, size - done)), np.uint8)
        if not np.isin(data[3::4], (0, 0xFF)).all():
            return False
        if not len(data) or data[::4].any():
            break
    return True
