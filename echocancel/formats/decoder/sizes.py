"""Whether an input has as many bytes as it says, which FFmpeg does not tell."""

import re
from pathlib import Path
from typing import NamedTuple

HEAD_BYTES = 28  # as far as the size in an RF64
TAIL_BYTES = 1 << 16  # more than an Ogg page
PADDING = 1_024  # bytes by which a whole file may differ from its stated size, as with an ID3v1 tag
TAGS = (b"ID3", b"TAG", b"APETAGEX")

# A writer that cannot go back puts about the greatest size that a field holds, with or without a sign.
_UNKNOWN_SIZES, _NEARLY = (2**31, 2**32, 2**63, 2**64), 2**25
_SIZE_FIELDS = {
    rb"RIFF....WAVE": (4, 8, "little"),
    rb"RIFX|FORM": (4, 8, "big"),
    rb"RF64|BW64": (20, 28, "little"),
    rb"riff": (16, 24, "little"),
    rb"\.snd": (8, 12, "big"),
}
_OGG_HEADER, _OGG_LAST_PAGE = 27, 0x04


class Ends(NamedTuple):
    head: bytes
    tail: bytes
    size: int

    @classmethod
    def of(cls, file: Path) -> "Ends":
        with file.open("rb") as data:
            head, size = data.read(HEAD_BYTES), file.stat().st_size
            data.seek(max(size - TAIL_BYTES, 0))
            return cls(head, data.read(), size)

    @property
    def stated_size(self) -> int | None:
        """Of a WAV, W64, AIFF or AU, if its header gives one."""
        for signature, (start, end, order) in _SIZE_FIELDS.items():
            if re.match(signature, self.head, re.DOTALL):
                size = int.from_bytes(self.head[start:end], "big" if order == "big" else "little")
                return None if any(abs(size - unknown) < _NEARLY for unknown in _UNKNOWN_SIZES) else size
        return None

    @property
    def last_ogg_position(self) -> int:
        """In samples, by the last page's header. FFmpeg drops that page in silence if it is damaged."""
        return int.from_bytes(self.tail[self.tail.rfind(b"OggS") :][6:14], "little", signed=True)

    @property
    def breaks_off(self) -> bool:
        if not self.head.startswith(b"OggS"):
            return self.size < (self.stated_size or 0) - PADDING
        page = self.tail[self.tail.rfind(b"OggS") :].ljust(_OGG_HEADER, b"\0")
        lengths = page[_OGG_HEADER:][: page[_OGG_HEADER - 1]]
        return not page[5] & _OGG_LAST_PAGE or len(page) < _OGG_HEADER + len(lengths) + sum(lengths)


def has_stale_size(file: Path) -> bool:
    """Whether samples follow a WAV's stated end. A recorder that dies leaves its last update of the size."""
    ends = Ends.of(file)
    if ends.stated_size is None:
        return ends.head.startswith(b"RF64")
    if ends.head[8:12] != b"WAVE" or ends.size <= ends.stated_size + PADDING:
        return False
    with file.open("rb") as data:
        data.seek(ends.stated_size)
        after = data.read(24)
    return not any(name in after for name in (*TAGS, b"LIST", b"id3 ", ends.head[:4]))
