"""MP3 files that libsndfile would cut short or shift: joined ones, damaged ones, and those with no length.

It stops at the length that the first frame gives or suggests, and closes up over frames that are damaged.
So the frames are counted here, and it gets a copy that holds only good ones and says how many.
"""

import re
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from echocancel.formats.decoders import sndfile
from echocancel.formats.headers import TAGS, ReadAt, reading_at
from echocancel.formats.recording import Gap, Piece, Pieces, Recording

# Layer III, by the version in a frame's header: MPEG 2.5, 2 and 1.
_RATES = {0: (11_025, 12_000, 8_000), 2: (22_050, 24_000, 16_000), 3: (44_100, 48_000, 32_000)}
_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_LOW_RATE_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_FRAMES_TO_SYNC = 3  # in a row. One or two headers turn up by chance in a tag's picture.
_MISCOUNT = 2  # frames
_SEARCH_BYTES = 4_096
_COUNT_TAGS = (b"Xing", b"Info")  # in a first frame that holds no audio, and says how many do


class _Frame(NamedTuple):
    size: int
    rate: int
    samples: int
    tag_at: int  # after the header and the side information


@dataclass
class _Survey:
    """The frames of audio in a file."""

    frames: int = 0
    stated: int | None = None  # by the frame at `count_at`
    count_at: int | None = None
    spans: list[list[int]] = field(default_factory=list)  # first and last bytes of each unbroken stretch
    holes: list[tuple[int, int]] = field(default_factory=list)  # frames before each, and its bytes
    kinds: set[tuple[int, int]] = field(default_factory=set)  # rate and `tag_at`, which tells the channels
    ends_in_junk: bool = False

    @property
    def is_cut_short(self) -> bool:
        """Whether frames are missing at the end. Some encoders count the frame that holds the count."""
        return self.frames + sum(lost for _, lost in self.frames_lost()) + _MISCOUNT < (self.stated or 0)

    def frames_lost(self) -> Iterator[tuple[int, int]]:
        """For each hole, the frames before it, and those that it took: by the count, or else by its size."""
        frames_per_byte = self.frames / sum(end - start for start, end in self.spans)
        if self.holes and not self.ends_in_junk and (self.stated or 0) > self.frames:
            frames_per_byte = ((self.stated or 0) - self.frames) / sum(size for _, size in self.holes)
        return ((at, round(size * frames_per_byte)) for at, size in self.holes)


def made_whole(recording: Recording, file: Path, scratch: sndfile.Scratch) -> Recording | None:
    """`recording` as it is if nothing would be lost, or else mended. `None` if there is no mending it."""
    with reading_at(file) as read_at:
        survey = _survey(read_at)
        first = _frame(read_at(survey.spans[0][0], 4)) if survey.spans else None
        if first is None or len(survey.kinds) > 1:  # another layer, no standard bit rate, or a change of rate
            return None if sndfile.stops_early(file) else recording
        readable = survey.stated or -(-(recording.declared_frames or 0) // first.samples)
        if survey.frames <= readable + 1 and not survey.holes and not survey.is_cut_short:
            return recording
        copy = scratch()
        with copy.open("wb") as mended:
            mended.writelines(_good_frames(read_at, survey))
    whole = sndfile.describe(recording.path, copy)
    gaps = [(at * first.samples, lost * first.samples) for at, lost in survey.frames_lost()]
    return replace(whole, decode=lambda: _with_gaps(whole.decode(), deque(gaps), survey.is_cut_short))


def stated_seconds(read_at: ReadAt) -> float | None:
    """The length, if this is an MP3 whose first frame gives it. It reads no further than a few frames."""
    survey = _survey(read_at, only_start=True)
    first = _frame(read_at(survey.count_at, 4)) if survey.count_at is not None else None
    return survey.stated * first.samples / first.rate if first and survey.stated else None


def _survey(read_at: ReadAt, *, only_start: bool = False) -> _Survey:
    survey, at, junk = _Survey(), 0, 0
    while not (only_start and survey.frames) and (head := read_at(at, 10)):
        in_step = bool(survey.spans) and survey.spans[-1][1] == at
        frame = _frame(head[:4])
        if frame and _frames_follow(read_at, at, 1 if in_step else _FRAMES_TO_SYNC):
            if not in_step and read_at(at + frame.tag_at, 4) in _COUNT_TAGS and not survey.frames:
                flags, count = struct.unpack(">II", read_at(at + frame.tag_at + 4, 8).ljust(8, b"\0"))
                survey.count_at, survey.stated = (at, count) if flags & 1 else (None, None)
            elif read_at(at + frame.tag_at, 4) not in _COUNT_TAGS:
                if junk > 0 and (survey.frames or survey.stated):
                    survey.holes.append((survey.frames, junk))
                if not in_step:
                    survey.spans.append([at, at])
                survey.spans[-1][1] += frame.size
                survey.frames += 1
                survey.kinds.add((frame.rate, frame.tag_at))
            at, junk = at + frame.size, 0
        elif head.startswith(b"ID3"):  # its size has seven bits to the byte
            at += 10 + sum(byte % 128 << 7 * place for place, byte in enumerate(reversed(head[6:])))
        elif only_start:
            break
        else:
            sync = _SYNC.search(read_at(at + 1, _SEARCH_BYTES))
            step = 1 + (sync.start() if sync else _SEARCH_BYTES - 1)
            junk = -1 if junk < 0 or head.startswith(TAGS) else junk + step  # -1 within a tag
            at += step
    survey.ends_in_junk = junk > 0
    return survey


@lru_cache(maxsize=1_024)
def _frame(header: bytes) -> _Frame | None:
    if len(header) < 4 or not _SYNC.match(header):
        return None
    version, rate_index, mono = header[1] >> 3 & 3, header[2] >> 2 & 3, header[3] >> 6 == 3
    kbps, samples, side = (_KBPS, 1152, (32, 17)) if version == 3 else (_LOW_RATE_KBPS, 576, (17, 9))
    if rate_index == 3 or not kbps[header[2] >> 4]:
        return None
    rate = _RATES[version][rate_index]
    size = samples * 125 * kbps[header[2] >> 4] // rate + (header[2] >> 1 & 1)
    return _Frame(size, rate, samples, 4 + side[mono])


def _frames_follow(read_at: ReadAt, at: int, count: int) -> bool:
    for _ in range(count):
        if (frame := _frame(read_at(at, 4))) is None:
            return False
        at += frame.size
    return bool(read_at(at - 1, 1))


def _good_frames(read_at: ReadAt, survey: _Survey) -> Iterator[bytes]:
    """A frame with the count, and then the audio. The file's own is kept for the encoder's delay in it."""
    header = bytearray(read_at(survey.spans[0][0] if survey.count_at is None else survey.count_at, 4))
    if survey.count_at is None:  # with no checksum, and at a bit rate that leaves room
        header[1:3] = header[1] | 1, header[2] & 0x0F | 0x90
    frame = _frame(bytes(header))
    assert frame is not None
    own = (header.ljust(frame.tag_at, b"\0") + b"Xing\0\0\0\1").ljust(frame.size, b"\0")
    counting = own if survey.count_at is None else bytearray(read_at(survey.count_at, frame.size))
    size = frame.size + sum(end - start for start, end in survey.spans)
    counts = struct.pack(">II", survey.frames, size % 2**32)[: 8 if counting[frame.tag_at + 7] & 2 else 4]
    counting[frame.tag_at + 8 : frame.tag_at + 8 + len(counts)] = counts
    yield bytes(counting)
    for start, end in survey.spans:
        for at in range(start, end, _SEARCH_BYTES):
            yield read_at(at, min(_SEARCH_BYTES, end - at))


def _with_gaps(pieces: Pieces, gaps: deque[tuple[int, int]], is_cut_short: bool) -> Pieces:
    """Each of `gaps` is the frames of audio before it, and how many it lacks."""
    done = 0
    for samples, rate in (piece for piece in pieces if isinstance(piece, Piece)):
        while gaps and gaps[0][0] < done + len(samples):
            at, lacking = gaps.popleft()
            yield Piece(samples[: at - done], rate)
            yield Gap(lacking / rate)
            samples, done = samples[at - done :], at
        yield Piece(samples, rate)
        done += len(samples)
    if is_cut_short:
        yield Gap()
