"""Tells encoded audio from bare samples and from text, since FFmpeg can take those for anything."""

import re
from pathlib import Path

from echocancel.formats.raw import HEADERLESS_SUFFIXES

SIGNATURE_BYTES = 12
_SIGNATURES = (
    rb"(RIF[FX]|RF64|BW64)....(WAVE|AVI )|FORM....AIF|fLaC|OggS|ID3[\x02-\x04]\x00|caff|\.snd"
    rb"|....(ftyp|moov|mdat|wide)|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75|#!AMR|FLV\x01|\x00\x00\x01\xba[!D]"
    rb"|nut/multimed|wvpk|riff\x2e\x91|NIST_1A"
)
# MP3 and AAC, AC-3, and a transport stream begin with bytes that could as well be samples.
_FRAME_SYNC = rb"\xff[\xe2-\xe7\xf0-\xfd]|\x0b\x77|G[@-_]"
_FRAMED_SUFFIXES = (".mp3", ".aac", ".ac3", ".eac3", ".ts", ".mts", ".m2ts")


def is_encoded(path: Path, head: bytes, may_be_raw: bool) -> bool:
    """`may_be_raw` says that the user has described headerless audio."""
    suffix = path.suffix.lower()
    if re.match(_SIGNATURES, head, re.DOTALL) or suffix in _FRAMED_SUFFIXES:
        return True
    return bool(re.match(_FRAME_SYNC, head)) and not may_be_raw and suffix not in HEADERLESS_SUFFIXES


def is_text(head: bytes) -> bool:
    return bool(re.fullmatch(rb"[\t\n\r -~]+", head))
