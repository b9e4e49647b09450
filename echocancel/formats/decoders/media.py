"""M4A, WebM, the tracks of a video, and whatever else only PyAV reads. It is imported on first use."""

import io
import os
import re
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from echocancel.formats.commands import conversion
from echocancel.formats.decoders import mp3, timestamps
from echocancel.formats.decoders.timestamps import Stamped
from echocancel.formats.headers import MAX_PADDING, promised_bytes
from echocancel.formats.pipes import Tap
from echocancel.formats.recording import (
    Gap,
    Piece,
    Pieces,
    Recording,
    TrackChoice,
    channels_in_words,
    unreadable,
)

# FFmpeg gets an open stream with no name, and may open nothing itself. Playlists, scripts and lists of
# other files are not among these kinds.
_SEALED = {
    "format_whitelist": "mov,matroska,ogg,asf,flv,avi,mpegts,mpeg,nut,aac,ac3,eac3,amr,mp3,flac,wv,"
    "wav,w64,aiff,au,caf,nistsphere",
    "protocol_whitelist": "none",
}
_PIPE_OPTIONS = {"analyzeduration": "500000"}  # microseconds to wait before the first audio, in place of 5 s
_MP4, _MATROSKA = "mov", "matroska"
# FFmpeg stamps these by counting packets, and takes a damaged stretch of any length for one.
_UNSTAMPED = ("aac", "ac3", "eac3", "mp3")
_MAX_INDEX_SHARE, _MAX_INDEX_BYTES = 0.25, 1 << 14  # more than both after the last packet is no index or tag
_MAX_OGG_PAGE = 65_307  # bytes. FFmpeg gives each packet the place of its page, so the last page counts too.
# In these, a packet is a stretch of any length, and FFmpeg calls the last one corrupt if it is shorter.
_UNPACKETED = ("wav", "w64", "aiff", "au", "caf")
_MAX_START_SECONDS = 60  # a file whose every track starts later was cut from a stream, or stamped by a clock
_CODEC_DELAY_SECONDS = 0.1  # a lone track that starts within this starts at zero
_SHORT_SECONDS = 0.25  # how far a good track may end before its stated length: delays, and a last packet
_MAX_TRACK_NAME = 40
_MAX_PLANES = 7  # PyAV 14 crashes as it hands over more
_NOT_FOR_NUMPY = ("pcm_s64le", "pcm_s64be")  # PyAV decodes them, and cannot hand over the samples
# By codec or else by sample format. Lossy codecs give floats, and are neither.
_SUBTYPES = {"pcm_mulaw": "ULAW", "pcm_alaw": "ALAW", "pcm_s32": "PCM_32", "pcm_f32": "FLOAT"}
_SUBTYPES |= {"pcm_f64": "DOUBLE", "u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_24"}


class NotMedia(Exception):
    """FFmpeg cannot open it. The message is FFmpeg's reason."""


def describe(path: Path, file: Path | Tap, choice: TrackChoice, stack: ExitStack) -> Recording:
    """`file` holds the bytes of what the user calls `path`. A pipe stays open on `stack`."""
    source = _PipeForFFmpeg(file) if isinstance(file, Tap) else file
    piped = isinstance(file, Tap)
    with ExitStack() as probe:
        container = (stack if piped else probe).enter_context(_opened(source))
        if not container.streams.audio:
            raise unreadable(path, "it has no audio track")
        number = choice.among([_in_words(stream) for stream in container.streams.audio], path)
        track = _Track(container, number, source)
        if track.stream.codec_context is None or track.stream.codec_context.name in _NOT_FOR_NUMPY:
            raise unreadable(path, f"its encoding is unsupported or it is damaged; try: {conversion(path)}")
        frames = (stack if piped else probe).enter_context(closing(track.frames()))
        if (first := next(frames, None)) is None:
            raise unreadable(path, "it holds no audio that can be decoded")

        def decode() -> Pieces:
            if piped:
                yield from track.pieces(chain([first], frames), timestamps.PIPE_PROOF_SECONDS)
                return
            with _opened(source) as again:
                anew = _Track(again, number, source)
                yield from anew.pieces(anew.frames(), timestamps.FILE_PROOF_SECONDS)

        samples, rate = first.piece
        channels, stated = tuple(range(samples.shape[1])), track.stated_end()
        start = track.start_seconds(first.time)
        length = None if stated is None else max(round((stated - (first.time or 0) + start) * rate), 0)
        recording = Recording(path, rate, channels, length, track.kind.upper(), track.subtype(), decode)
        return replace(recording, piped=piped, track=number, start_seconds=start)


class _Track:
    def __init__(self, container: Any, number: int, source: "_Source") -> None:
        self.stream, self.kind = container.streams.audio[number - 1], container.format.name.split(",")[0]
        self._container, self._source = container, source
        self._broken = False  # since the last frame
        self._end = 0.0  # of the last frame, in seconds
        self._last_byte = 0  # of the last packet of any track

    def frames(self) -> Generator[Stamped, None, None]:
        import av

        codec, good, good_bytes, uncounted = self.stream.codec_context, 0, 0, 0
        if codec.name == "flac":  # it would pass on the noise of a frame whose checksum fails
            codec.options = {"err_detect": "crccheck+explode"}
        for packet in self._packets():
            if packet is not None and not good and (self.kind, codec.name) == (_MATROSKA, "opus"):
                packet = _without_side_data(packet)
            try:
                decoded = codec.decode(packet)
            except av.FFmpegError:
                self._broken |= packet is not None
                if packet is not None and good and self.kind in _UNSTAMPED:
                    uncounted += max(round(packet.size * good / good_bytes) - 1, 0) * (packet.duration or 0)
                continue
            good, good_bytes = good + 1, good_bytes + (0 if packet is None else packet.size)
            for frame in decoded:
                time = None if frame.pts is None else float((frame.pts + uncounted) * self.stream.time_base)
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
        earliest = max(self._container.start_time or 0, 0) / 1e6
        from_zero = self.kind in (_MP4, _MATROSKA) and earliest <= _MAX_START_SECONDS
        start = max((time or 0) - (0 if from_zero else earliest), 0)
        return 0.0 if len(self._container.streams) == 1 and start < _CODEC_DELAY_SECONDS else start

    def stated_end(self) -> float | None:
        """By the file's clock, if the file says so. For other kinds FFmpeg only guesses."""
        stream = self.stream
        if self.kind == _MP4 and stream.duration:
            return float(((stream.start_time or 0) + stream.duration) * stream.time_base)
        if self.kind == _MATROSKA and self._container.duration and len(self._container.streams) == 1:
            return float(self._container.duration / 1e6)
        if self.kind == "mp3" and isinstance(self._source, _PipeForFFmpeg):
            return self._source.mp3_seconds
        clock = re.fullmatch(r"(\d{1,9}):(\d\d):(\d\d\.?\d*)", stream.metadata.get("DURATION", ""))
        if self.kind == _MATROSKA and clock:
            return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
        return None

    def subtype(self) -> str:
        codec = self.stream.codec_context
        return _SUBTYPES.get(re.sub("[lb]e$", "", codec.name)) or _SUBTYPES.get(codec.format.packed.name, "")

    def _packets(self) -> Iterator[Any]:
        """The track's own, and then `None` for what the decoder still holds."""
        import av

        try:
            for packet in self._container.demux():
                self._last_byte = max(self._last_byte, (packet.pos or 0) + packet.size)
                if packet.size and packet.stream.index == self.stream.index:
                    self._broken |= packet.is_corrupt and self.kind not in _UNPACKETED
                    yield packet
        except (av.FFmpegError, OSError, IndexError):  # the last for a track that turns up in mid-file
            self._broken |= self.kind != "caf"  # which fails at the end of a file that gives no length
        _raise_interruption(self._source)
        yield None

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
        if (stated := self.stated_end()) is not None:
            return self._end < stated - _SHORT_SECONDS
        size = self._source.stat().st_size if isinstance(self._source, Path) else self._source.drain()
        if isinstance(self._source, _PipeForFFmpeg) and size < self._source.promised:
            return True
        if self.kind == _MATROSKA and not self._container.duration:  # so it has no index either
            return size - self._last_byte > MAX_PADDING
        page = _MAX_OGG_PAGE if self.kind == "ogg" else 0
        return size - self._last_byte > max(_MAX_INDEX_SHARE * size, _MAX_INDEX_BYTES, page)


class _FileForFFmpeg(io.FileIO):
    """A damaged file sends FFmpeg to places that cannot be, and PyAV would print each exception."""

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        try:
            return super().seek(offset, whence)
        except OSError as error:
            return -(error.errno or 1)


class _PipeForFFmpeg:
    """PyAV swallows Ctrl-C inside a read, so whatever interrupts one is kept, and raised afterwards."""

    def __init__(self, tap: Tap) -> None:
        self._tap, self._given = tap, 0
        # FFmpeg passes over the lengths that these headers give, when it cannot compare them with a size.
        self.promised, self.mp3_seconds = promised_bytes(tap.peek), mp3.stated_seconds(tap.peek)
        self.interruption: BaseException | None = None

    def read(self, most: int) -> bytes:
        try:
            data = b"" if self.interruption else self._tap.read(most)
        except BaseException as error:
            self.interruption, data = error, b""
        self._given += len(data)
        return data

    def drain(self) -> int:
        """Read to the end, and give the size of it all."""
        while data := self._tap.read(io.DEFAULT_BUFFER_SIZE):
            self._given += len(data)
        return self._given


_Source = Path | _PipeForFFmpeg


def _raise_interruption(source: _Source) -> None:
    if isinstance(source, _PipeForFFmpeg) and source.interruption:
        raise source.interruption


@contextmanager
def _opened(source: _Source) -> Iterator[Any]:
    import av

    with ExitStack() as stack:
        stream: Any
        if isinstance(source, _PipeForFFmpeg):
            stream, options = source, _SEALED | _PIPE_OPTIONS
        else:
            descriptor = os.open(source, os.O_RDONLY | getattr(os, "O_BINARY", 0))
            stream, options = stack.enter_context(_FileForFFmpeg(descriptor)), _SEALED
        # Tags need not be UTF-8. PyAV 19 always escapes such bytes, and older ones raise unless told to.
        is_strict = int(av.__version__.partition(".")[0]) < 19
        leniency: dict[str, Any] = {"metadata_errors": "surrogateescape"} if is_strict else {}
        try:
            container = av.open(stream, "r", container_options=options, **leniency)
        except (av.FFmpegError, OSError) as error:
            _raise_interruption(source)
            raise NotMedia(error.strerror) from None
        yield stack.enter_context(container)


def _without_side_data(packet: Any) -> Any:
    """Opus then skips the delay in its own header. FFmpeg 5 misstates it in Matroska's, except at 48 kHz."""
    import av

    bare = av.Packet(bytes(packet))
    bare.pts, bare.time_base = packet.pts, packet.time_base
    return bare


def _samples(frame: Any) -> np.ndarray:
    if frame.format.is_planar and frame.layout.nb_channels > _MAX_PLANES:
        import av

        (frame,) = av.AudioResampler(frame.format.packed).resample(frame)
    stored = frame.to_ndarray()
    stored = stored.T if frame.format.is_planar else stored.reshape(frame.samples, -1)
    if stored.dtype.kind == "f":
        return stored.astype(np.float32, order="C")
    scale = np.float32(2 ** (8 * stored.itemsize - 1))
    return stored.astype(np.float32, order="C") / scale - np.float32(stored.dtype.kind == "u")


def _in_words(stream: Any) -> str:
    codec, tags = stream.codec_context, {key.lower(): value for key, value in stream.metadata.items()}
    title = (
        (tags.get("title") or tags.get("name", "")).encode(errors="surrogateescape").decode(errors="replace")
    )
    words = [f'"{title[:_MAX_TRACK_NAME]}"'] if title else []
    if codec is not None:
        words += [codec.name, f"{codec.sample_rate} Hz", channels_in_words(codec.layout.nb_channels)]
    return ", ".join(words) or "an unknown codec"
