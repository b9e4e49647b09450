"""WAV headers of plain samples, where libsndfile would need to seek."""

import struct

from echocancel.formats.raw import RawFormat

_RIFF_LIMIT = _UNKNOWN_SIZE = 0xFFFFFFFF  # readers take this size for "to the end"
_PCM, _FLOAT, _ALAW, _MULAW = 1, 3, 6, 7
_TAGS = {"FLOAT": _FLOAT, "DOUBLE": _FLOAT, "ALAW": _ALAW, "ULAW": _MULAW}


def wav_header(layout: RawFormat, frames: int | None, *, can_grow: bool = False) -> bytes:
    """The bytes before the samples. Their number does not depend on `frames`.

    One that `can_grow` becomes RF64 past 4 GB. Any other then gives no length, as for `None`.
    """
    tag = _TAGS.get(layout.subtype, _PCM)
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
