"""Ogg files that libsndfile would cut short or shift: chained ones, and those with audio missing.

It stops after a chain's first link, and closes up over a page that is lost. Each page says where in time it
ends (its granule, RFC 3533), so every unbroken run of pages is decoded alone and put back in its place.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, takewhile
from pathlib import Path
from typing import NamedTuple

import soundfile as sf

from echocancel.formats.decoders import sndfile
from echocancel.formats.headers import ReadAt, reading_at
from echocancel.formats.recording import Gap, Piece, Pieces, Recording

SIGNATURE = b"OggS"
_HEADER = struct.Struct("<5sBqII4sB")  # signature and version, flags, granule, stream, number, CRC, segments
_CONTINUED, _FIRST, _LAST = 1, 2, 4
_FULL_SEGMENT = 255  # a shorter one ends its packet
_SEARCH_BYTES = 1 << 16
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))

_OPUS, _VORBIS = b"OpusHead", b"\x01vorbis"
_AUDIO_CODECS = (_OPUS, _VORBIS, b"\x7fFLAC", b"Speex")
_OPUS_RATE = 48_000  # of its granules, whatever the audio's
_PRE_SKIP = slice(10, 12)  # in Opus' first packet: the encoder's delay
# Samples in a frame for each configuration in a packet's first byte (RFC 6716, section 3.1).
_OPUS_FRAMES = (*(480, 960, 1920, 2880) * 3, *(480, 960) * 2, *(120, 240, 480, 960) * 4)
# Recorders of calls stamp pages from the network's clock, which skips over lost packets and silences.
_MIN_SKIP_SECONDS = 0.01  # the shortest packet that calls use
_VORBIS_RATE, _VORBIS_BLOCKS = slice(12, 16), slice(28, 29)  # in its first packet


class _Page(NamedTuple):
    start: int
    end: int
    flags: int
    granule: int  # -1 if no packet ends here
    stream: int
    number: int
    segments: bytes
    body: bytes

    def packed(self) -> bytes:
        fields = SIGNATURE, self.flags, self.granule, self.stream, self.number, bytes(4), len(self.segments)
        data = _HEADER.pack(*fields) + self.segments + self.body
        return data[:22] + _checksum(data) + data[26:]


@dataclass
class _Run:
    start: int  # these two in bytes
    end: int
    after_loss: bool
    granule: int = -1
    expected: int | None = None  # the granule that its packets add up to


@dataclass
class Link:
    """One link of a chain, which is a whole Ogg file in itself. Only its first audio stream is followed."""

    start: int
    streams: set[int] = field(default_factory=set)
    tracks: int = 0
    headers: list[_Page] = field(default_factory=list)
    runs: list[_Run] = field(default_factory=list)
    breaks_off: bool = False  # within a page
    _last: _Page | None = None
    _header_packets: int = 0
    _last_block: int = 0  # of Vorbis, in samples

    @property
    def is_native(self) -> bool:
        """Whether it is for libsndfile, which knows one track of Opus or Vorbis."""
        return self.tracks == 1 and self.headers[0].body.startswith((_OPUS, _VORBIS))

    @property
    def is_whole(self) -> bool:
        return not self.breaks_off and not any(run.after_loss for run in self.runs)

    @property
    def is_opus(self) -> bool:
        return self.headers[0].body.startswith(_OPUS)

    @property
    def is_finished(self) -> bool:
        return bool(self._last and self._last.flags & _LAST)

    def add(self, page: _Page, after_junk: bool) -> None:
        self.streams.add(page.stream)
        self.tracks += bool(page.flags & _FIRST and page.body.startswith(_AUDIO_CODECS))
        if not self.tracks or (self._last and page.stream != self._last.stream):
            return
        if self._last is None or self._header_packets < (2 if self.is_opus else 3):
            self.headers.append(page)
            self._header_packets += sum(size < _FULL_SEGMENT for size in page.segments)
        else:
            # A capture that joined a broadcast has the headers and then a late page, and has lost nothing.
            self._extend(page, page.number != self._last.number + 1 and (bool(self.runs) or after_junk))
        self._last = page

    def _extend(self, page: _Page, lost: bool) -> None:
        run = self.runs[-1] if self.runs else None
        settled = page.granule >= 0 and page.segments[-1:] != bytes([_FULL_SEGMENT])
        samples = _opus_samples(page) if self.is_opus else self._vorbis_samples(page)
        if run and run.expected is not None:
            run.expected += samples
            lost |= settled and page.granule - run.expected >= _MIN_SKIP_SECONDS * self._granule_rate
        if run is None or lost:
            self.runs.append(run := _Run(page.start, page.end, lost))
        run.end, run.granule = page.end, max(run.granule, page.granule)
        if run.expected is None and settled and self.is_native:
            run.expected = page.granule

    @property
    def _granule_rate(self) -> int:
        return _OPUS_RATE if self.is_opus else int.from_bytes(self.headers[0].body[_VORBIS_RATE], "little")

    def _vorbis_samples(self, page: _Page) -> int:
        """How long the packets that begin in this page last. Blocks overlap by half.

        A packet's second bit is taken to choose the short block or the long, as libvorbis and FFmpeg have it.
        """
        exponents, samples = int.from_bytes(self.headers[0].body[_VORBIS_BLOCKS]), 0
        for first, _ in _packet_heads(page):
            block = 1 << (exponents >> 4 if first & 2 else exponents & 15)
            samples, self._last_block = samples + (self._last_block + block) // 4, block
        return samples


def links(file: Path) -> list[Link]:
    found, end, opening = [Link(0)], 0, True
    with reading_at(file) as read_at:
        for page in _pages(read_at, 0):
            first = bool(page.flags & _FIRST)
            # A stream that was never opened belongs to a link whose first page is lost.
            if end and (not opening if first else page.stream not in found[-1].streams):
                found.append(Link(page.start))
            found[-1].add(page, page.start > end)
            end, opening = page.end, first
        found[-1].breaks_off = file.stat().st_size > end and not found[-1].is_finished
    return found


def in_step(recording: Recording, file: Path, link: Link, scratch: sndfile.Scratch) -> Pieces:
    """Decode the only link in `file`, with a gap wherever audio is missing."""
    copy, clock = scratch(), _OPUS_RATE if link.is_opus else recording.rate
    reached = int.from_bytes(link.headers[0].body[_PRE_SKIP], "little") if link.is_opus else 0
    for run in link.runs:
        _write_alone(file, link, run, copy)
        try:
            alone = sndfile.describe(recording.path, copy)
            seconds = (
                sum(len(part.samples) for part in alone.decode() if isinstance(part, Piece)) / alone.rate
            )
        except (sf.LibsndfileError, ValueError):
            seconds = 0  # too short to decode, so it is part of the gap
        if seconds and run.after_loss:
            yield Gap(max((run.granule - reached) / clock - seconds, 0))
        if seconds:
            yield from alone.decode()
            reached = run.granule
    if link.breaks_off or reached != link.runs[-1].granule:
        yield Gap()


def _write_alone(file: Path, link: Link, run: _Run, copy: Path) -> None:
    first, *others = link.headers
    if link.is_opus and run.after_loss:  # the encoder's delay lies only at the very start
        body = bytearray(first.body)
        body[_PRE_SKIP] = bytes(2)
        first = first._replace(body=bytes(body))
    with reading_at(file) as read_at, copy.open("wb") as alone:
        within = takewhile(lambda page: page.start < run.end, _pages(read_at, run.start))
        audio = (page for page in within if page.stream == first.stream)
        for number, page in enumerate(chain([first], others, audio)):
            alone.write(page._replace(number=number).packed())


def _pages(read_at: ReadAt, at: int) -> Iterator[_Page]:
    """Every page from the byte `at` whose checksum holds."""
    while len(head := read_at(at, _HEADER.size)) == _HEADER.size:
        signature, flags, granule, stream, number, checksum, count = _HEADER.unpack(head)
        if signature == SIGNATURE + b"\0":
            segments = read_at(at + len(head), count)
            body = read_at(at + len(head) + count, sum(segments))
            if checksum == _checksum(head[:22] + bytes(4) + head[26:] + segments + body):
                end = at + len(head) + count + len(body)
                yield _Page(at, end, flags, granule, stream, number, segments, body)
                at = end
                continue
        ahead = read_at(at + 1, _SEARCH_BYTES).find(SIGNATURE)
        at += 1 + (ahead if ahead >= 0 else _SEARCH_BYTES - len(SIGNATURE))


def _checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits of each byte in the other order, and nothing inverted."""
    mirrored = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4).translate(_REVERSED_BITS)


def _opus_samples(page: _Page) -> int:
    """How long the packets that begin in this page last."""
    return sum(
        _OPUS_FRAMES[contents >> 3] * (1, 2, 2, more & 63)[contents & 3]
        for contents, more in _packet_heads(page)
    )


def _packet_heads(page: _Page) -> Iterator[bytes]:
    """The first two bytes of each packet that begins in this page."""
    at, begins = 0, not page.flags & _CONTINUED
    for size in page.segments:
        if begins and size:
            yield page.body[at : at + 2].ljust(2, b"\0")
        at, begins = at + size, size < _FULL_SEGMENT
