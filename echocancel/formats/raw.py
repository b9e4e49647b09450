"""Samples with no header around them, in ffmpeg's names for their formats, to and from float32."""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from echocancel.formats.recording import BLOCK_FRAMES, Piece, Pieces

# Each format, and libsndfile's name for the nearest that a file with a header can hold.
SUBTYPES = {
    "u8": "PCM_U8",
    "s8": "PCM_S8",
    "mulaw": "ULAW",
    "alaw": "ALAW",
    **{f"{sign}{bits}{end}": f"PCM_{bits}" for sign in "su" for bits in (16, 24, 32) for end in ("le", "be")},
    **{f"f{bits}{end}": name for bits, name in ((32, "FLOAT"), (64, "DOUBLE")) for end in ("le", "be")},
}
HEADERLESS_SUFFIXES = (
    *(".raw", ".pcm", ".ulaw", ".ul", ".pcmu", ".al", ".pcma", ".sln", ".sln16"),
    *(f".{name}" for name in SUBTYPES),
)
RAW_EXAMPLE = "--raw s16le,16000,1"
MAX_CHANNELS = 1_024  # libsndfile's limit for files with a header

COMPANDED = ("mulaw", "alaw")
_MAX_READ_BYTES = 1 << 20


@dataclass(frozen=True)
class RawFormat:
    """How samples lie in a stream of bytes, with their channels interleaved."""

    name: str
    rate: int
    channels: int

    @classmethod
    def parse(cls, text: str) -> "RawFormat":
        """From `FORMAT,RATE,CHANNELS`. Raises `ValueError`."""
        found = re.fullmatch(r"(\w+),([0-9]{1,9}),([0-9]{1,9})", text.replace(" ", "").lower())
        if not found:
            raise ValueError(f'--raw takes FORMAT,RATE,CHANNELS, as in {RAW_EXAMPLE}, not "{text}"')
        name, rate, channels = found[1], int(found[2]), int(found[3])
        if name not in SUBTYPES:
            raise ValueError(f'--raw has no format "{name}"; use one of {", ".join(SUBTYPES)}')
        if not rate or not 1 <= channels <= MAX_CHANNELS:
            raise ValueError(f'--raw needs a rate in Hz and 1 to {MAX_CHANNELS} channels, not "{text}"')
        return cls(name, rate, channels)

    @classmethod
    def of_subtype(cls, subtype: str, rate: int, channels: int) -> "RawFormat | None":
        """The little-endian format that libsndfile calls `subtype`, or `None` if that is compressed."""
        names = (name for name in SUBTYPES if SUBTYPES[name] == subtype and not name.endswith("be"))
        return next((cls(name, rate, channels) for name in names), None)

    @property
    def subtype(self) -> str:
        return SUBTYPES[self.name]

    @property
    def sample_bytes(self) -> int:
        return 1 if self.name in COMPANDED else int(self.name.strip("sufleb")) // 8

    @property
    def frame_bytes(self) -> int:
        return self.sample_bytes * self.channels

    def pieces(self, read: Callable[[int], bytes]) -> Pieces:
        """Decode what `read` gives until it gives nothing. It may stop short, even within a sample."""
        data = b""
        while more := read(min(BLOCK_FRAMES * self.frame_bytes, _MAX_READ_BYTES)):
            data += more
            whole = len(data) - len(data) % self.frame_bytes
            yield Piece(self._decode(data[:whole]).reshape(-1, self.channels), self.rate)
            data = data[whole:]

    def encode(self, audio: np.ndarray) -> bytes:
        """Integers are rounded and clipped."""
        if self.name[0] == "f":
            return audio.astype(self._float_type).tobytes()
        if self.name in COMPANDED:
            return companding(self.name)[1][quantised(audio, 16).view(np.uint16)].tobytes()
        words = quantised(audio, 8 * self.sample_bytes, width=32).astype("<i4").reshape(-1, 1)
        top = words.view(np.uint8)[:, -self.sample_bytes :]
        top[:, -1] ^= self._sign_flip
        return top[:, :: self._direction].tobytes()

    def _decode(self, data: bytes) -> np.ndarray:
        if self.name[0] == "f":
            with np.errstate(all="ignore"):  # the reader counts what is not audio
                return np.frombuffer(data, self._float_type).astype(np.float32)
        stored = np.frombuffer(data, np.uint8)
        if self.name in COMPANDED:
            return companding(self.name)[0][stored] / np.float32(2**15)
        stored = stored.reshape(-1, self.sample_bytes)
        words = np.zeros((len(stored), 4), np.uint8)
        words[:, -self.sample_bytes :] = stored[:, :: self._direction]
        words[:, -1] ^= self._sign_flip
        return words.view("<i4").astype(np.float32) / np.float32(2**31)

    @property
    def _direction(self) -> int:
        return -1 if self.name.endswith("be") else 1

    @property
    def _float_type(self) -> str:
        return f"{'>' if self.name.endswith('be') else '<'}f{self.sample_bytes}"

    @property
    def _sign_flip(self) -> int:
        return 0x80 if self.name[0] == "u" else 0


def quantised(audio: np.ndarray, bits: int, width: int = 16) -> np.ndarray:
    """Rounded and clipped to `bits`, in the top of integers of at least `width` bits."""
    scale, width = 2.0 ** (bits - 1), width if bits <= width else 32
    exact = audio if bits <= 24 else audio.astype(np.float64)  # float32 holds every integer of 24 bits
    steps = np.rint(exact.clip(-1, 1 - 1 / scale) * scale)
    return (steps * 2.0 ** (width - bits)).astype(f"int{width}")


@cache
def companding(name: str) -> tuple[np.ndarray, np.ndarray]:
    """libsndfile's G.711 as tables: the 16-bit sample for each byte, and the byte for each such sample."""
    import soundfile as sf  # only now, so that a server of 16-bit PCM needs no libsndfile

    form = {"samplerate": 8_000, "subtype": SUBTYPES[name], "format": "RAW"}
    samples = sf.read(io.BytesIO(bytes(range(256))), dtype="int16", channels=1, **form)[0]
    codes = io.BytesIO()
    sf.write(codes, np.arange(2**16, dtype=np.uint16).view(np.int16), **form)
    return samples, np.frombuffer(codes.getvalue(), np.uint8)
