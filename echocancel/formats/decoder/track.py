"""One audio track's samples, with whatever is missing from it marked."""

import re
from collections.abc import Generator, Iterator
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from echocancel.formats.decoder import timestamps
from echocancel.formats.decoder.opening import PipeReader
from echocancel.formats.decoder.sizes import PADDING, TAGS, TAIL_BYTES, Ends
from echocancel.formats.decoder.timestamps import Stamped
from echocancel.formats.recording import Gap, Piece, Pieces

_MP4, _MATROSKA, _OGG = "mov", "matroska", "ogg"
# FFmpeg stamps these by counting packets, and joins any junk to the packet after it. This begins a true one.
_SYNC_BYTES = {"mp3": 0xFF, "aac": 0xFF, "ac3": 0x0B, "eac3": 0x0B}
_MAX_INDEX_SHARE, _MAX_INDEX_BYTES = 0.25, 1 << 14  # more than both after the last packet is no index or tag
# In these, a packet is a stretch of any length, and FFmpeg calls the last one corrupt if it is shorter.
_UNPACKETED = ("wav", "w64", "aiff", "au", "caf")
_MAX_START_SECONDS = 60  # a file whose every track starts later was cut from a stream, or stamped by a clock
_CODEC_DELAY_SECONDS = 0.1  # a lone track that starts within this starts at zero
_ROUNDING_SECONDS = 0.001
_SHORT_SECONDS = 0.25  # how far a good track may end before its stated length: delays, and a last packet


def zero_seconds(container: Any) -> float:
    """The time by the file's own clock at which its tracks are taken to begin."""
    earliest = max(container.start_time or 0, 0) / 1e6
    counts_from_zero = container.format.name.startswith((_MP4, _MATROSKA, _OGG))
    return 0.0 if counts_from_zero and earliest <= _MAX_START_SECONDS else earliest


class Track:
    def __init__(self, container: Any, number: int, source: Path | PipeReader, head: bytes) -> None:
        self.stream, self.kind = container.streams.audio[number - 1], container.format.name.split(",")[0]
        self._container, self._source, self._head = container, source, head
        self._broken = False  # since the last frame
        self._end = 0.0  # of the last frame, in seconds
        self._last_byte = 0  # of the last packet of any track

    def frames(self) -> Generator[Stamped, None, None]:
        import av

        codec, is_first = self.stream.codec_context, True
        if self._head.startswith(b"RIFX") and codec.name.endswith("le"):  # which would give noise
            rate, layout = codec.sample_rate, codec.layout
            codec = av.CodecContext.create(codec.name.removesuffix("le") + "be", "r")
            codec.sample_rate, codec.layout = rate, layout
        if codec.name == "flac":  # it would pass on the noise of a frame whose checksum fails
            codec.options = {"err_detect": "crccheck+explode"}
        for packet in self._packets():
            if packet is not None and is_first and (self.kind, codec.name) == (_MATROSKA, "opus"):
                packet, is_first = _without_side_data(packet), False
            try:
                decoded = codec.decode(packet)
            except av.FFmpegError:
                self._broken |= packet is not None and not bytes(packet).startswith(TAGS)
                continue
            for frame in decoded:
                time = None if frame.pts is None else float(frame.pts * self.stream.time_base)
                self._end = (self._end if time is None else time) + frame.samples / frame.sample_rate
                after_error, self._broken = self._broken, False
                yield Stamped(Piece(_samples(frame), frame.sample_rate), time, after_error)

    def pieces(self, frames: Iterator[Stamped], proof_seconds: float) -> Pieces:
        yield from timestamps.with_gaps(
            self._unpadded(frames) if self.kind == _MP4 else frames, proof_seconds
        )
        if self._broken or self._ends_early():
            yield Gap()

    def start_seconds(self, time: float | None) -> float:
        """How far into the file the first sample lies, which is at `time` by the file's clock."""
        start = max((time or 0) - zero_seconds(self._container), 0)
        return 0.0 if len(self._container.streams) == 1 and start < _CODEC_DELAY_SECONDS else start

    def stated_end(self) -> float | None:
        """By the file's clock, if the file says so. For other kinds FFmpeg only guesses."""
        stream = self.stream
        if self.kind == "caf" and stream.duration:  # which FFmpeg cuts to what is there
            return float(max(stream.duration, stream.frames) * stream.time_base)
        # An MP3 that states its encoder's delay also states its length.
        if stream.duration and (self.kind in (_MP4, "flac") or (self.kind == "mp3" and stream.start_time)):
            return float(((stream.start_time or 0) + stream.duration) * stream.time_base)
        if self.kind == _MATROSKA and self._container.duration and len(self._container.streams) == 1:
            return float(self._container.duration / 1e6)
        clock = re.fullmatch(r"(\d{1,9}):(\d\d):(\d\d\.?\d*)", stream.metadata.get("DURATION", ""))
        if self.kind == _MATROSKA and clock:
            return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
        return None

    def _packets(self) -> Iterator[Any]:
        """The track's own, and then `None` for what the decoder still holds."""
        import av

        sync, after_junk = _SYNC_BYTES.get(self.kind), False
        try:
            for packet in self._container.demux():
                self._last_byte = max(self._last_byte, (packet.pos or 0) + packet.size)
                if packet.size and packet.stream.index == self.stream.index:
                    self._broken |= after_junk or (packet.is_corrupt and self.kind not in _UNPACKETED)
                    self._broken |= self._end > 0 and self._begins_another_file(packet)
                    after_junk = sync is not None and memoryview(packet)[0] != sync
                    yield packet
        except (av.FFmpegError, OSError, IndexError):  # the last for a track that turns up in mid-file
            self._broken |= self.kind != "caf"  # which fails at the end of a file that gives no length
        if isinstance(self._source, PipeReader):
            self._source.raise_interruption()
        yield None

    def _begins_another_file(self, packet: Any) -> bool:
        """FFmpeg reads on through these joins, and keeps the padding or drops a frame."""
        if self.kind == "mp3":
            return bool(re.search(rb"\0{8}(Xing|Info)\0{3}", bytes(packet)))
        if self.kind == "flac":
            return packet.pts is not None and packet.pts * packet.time_base < self._end - _ROUNDING_SECONDS
        return self.stream.codec_context.name == "vorbis" and packet.has_sidedata("new_extradata")

    def _unpadded(self, frames: Iterator[Stamped]) -> Iterator[Stamped]:
        """An encoder fills up its last frame, and MP4 says where the audio really ends."""
        for frame, following in pairwise(chain(frames, [None])):
            assert frame is not None
            if following is None and frame.time is not None and (end := self.stated_end()):
                samples, rate = frame.piece
                if (kept := round((end - frame.time) * rate)) > 0:
                    frame = frame._replace(piece=Piece(samples[:kept], rate))
            yield frame

    def _ends_early(self) -> bool:
        """Whether the input breaks off, or goes on after the last packet, as a joined one does."""
        ends = Ends.of(self._source) if isinstance(self._source, Path) else self._source.ends()
        stated, unread = self.stated_end(), ends.size - self._last_byte
        if self.kind == _OGG and len(self._container.streams) == 1:
            stated = float(ends.last_ogg_position * self.stream.time_base)
        if ends.breaks_off or (stated is not None and self._end < stated - _SHORT_SECONDS):
            return True
        if ends.stated_size is not None and min(unread, ends.size - ends.stated_size) > PADDING:
            return not any(tag in ends.tail[-unread:][:PADDING] for tag in TAGS)
        if (
            self.kind == "wav" and PADDING < unread <= TAIL_BYTES
        ):  # Only a named chunk may follow its samples.
            return not re.match(rb"\0?([ -~]{4}|ID3|TAG)", ends.tail[-unread:])
        if self.kind == _MATROSKA and not self._container.duration:  # so it has no index either
            return unread > PADDING
        page = TAIL_BYTES if self.kind == _OGG else 0  # FFmpeg gives each packet the place of its page.
        return unread > max(_MAX_INDEX_SHARE * ends.size, _MAX_INDEX_BYTES, page)


def _without_side_data(packet: Any) -> Any:
    """Opus then skips the delay in its own header. Files by FFmpeg 5 misstate it, except at 48 kHz."""
    import av

    bare = av.Packet(bytes(packet))
    bare.pts, bare.time_base = packet.pts, packet.time_base
    return bare


def _samples(frame: Any) -> np.ndarray:
    stored = frame.to_ndarray()
    stored = stored.T if frame.format.is_planar else stored.reshape(frame.samples, -1)
    with np.errstate(all="ignore"):  # the reader counts what is not audio
        samples = stored.astype(np.float32, order="C")
    if stored.dtype.kind != "f":
        samples *= np.float32(2.0 ** (1 - 8 * stored.itemsize))
    return samples - np.float32(1) if stored.dtype.kind == "u" else samples
