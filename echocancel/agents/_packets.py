"""Checks the audio that a timeline is given, and converts between its encoding and 16-bit PCM."""

from numbers import Integral
from typing import Any

import numpy as np

from echocancel._limits import MAX_RATE, MIN_RATE
from echocancel.engine.far_queue import MAX_AHEAD_SECONDS, SAMPLE_BYTES
from echocancel.formats.raw import COMPANDED, companding

Pcm = bytes | bytearray | memoryview

ENCODINGS = ("s16le", *COMPANDED)
_MOST_SECONDS = {"far": MAX_AHEAD_SECONDS, "mic": 60}
_TOO_LONG = {
    "far": "s ahead; send the audio nearer to when it plays",
    "mic": "s; give capture each packet as it arrives, or use echocancel.cancel",
}


def checked_format(name: str, rate: Any, channels: Any, most_channels: int) -> tuple[int, int]:
    for what, value, low, high in (
        ("sample_rate", rate, MIN_RATE, MAX_RATE),
        ("channels", channels, 1, most_channels),
    ):
        if not (isinstance(value, Integral) and low <= int(value) <= high):
            raise ValueError(f"{what} of {name} is {value!r}; give an integer from {low} to {high}")
    return int(rate), int(channels)


class Codec:
    __slots__ = ("_encoding", "_sample_bytes", "_tables")

    def __init__(self, encoding: Any) -> None:
        if not isinstance(encoding, str) or encoding not in ENCODINGS:
            raise ValueError(f"encoding is {encoding!r}; choose one of {', '.join(map(repr, ENCODINGS))}")
        self._encoding = encoding
        self._tables = companding(encoding) if encoding in COMPANDED else None
        self._sample_bytes = 1 if self._tables else SAMPLE_BYTES

    def decode(self, name: str, audio: Any, rate: int, channels: int) -> bytes:
        """Return the end `name` as PCM that its owner cannot change, or say what is wrong with it."""
        data = audio if type(audio) is bytes else self._view(name, audio)
        size, frame_bytes = (
            len(data) if isinstance(data, bytes) else data.nbytes,
            self._sample_bytes * channels,
        )
        if size > _MOST_SECONDS[name] * rate * frame_bytes:
            raise ValueError(f"{name} is longer than the limit of {_MOST_SECONDS[name]} {_TOO_LONG[name]}")
        if size % frame_bytes:
            raise ValueError(
                f"{name} has {size} bytes, but a frame of {self._encoding} with channels={channels} has "
                f"{frame_bytes}; give whole frames, set encoding for mu-law or A-law, and decode Opus first"
            )
        return (
            self._tables[0][np.frombuffer(bytes(data), np.uint8)].tobytes() if self._tables else bytes(data)
        )

    def encode(self, pcm: bytes) -> bytes:
        return self._tables[1][np.frombuffer(pcm, np.uint16)].tobytes() if self._tables else pcm

    def _view(self, name: str, audio: Any) -> memoryview:
        wanted = self._encoding if self._tables else "16-bit PCM"
        try:
            view = memoryview(audio)
        except TypeError:
            raise TypeError(f"{name} is a {type(audio).__name__}; give bytes of {wanted}") from None
        if view.format.lstrip("<=@") not in ("B", "b", "c", "B" if self._tables else "h"):
            raise TypeError(f"{name} holds items of type {view.format!r}; convert them to {wanted}")
        return view
