"""What FFmpeg's containers are given beside the cleaned audio: tags, video and the other tracks."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from echocancel._atomic import replacing
from echocancel.formats.decoder.opening import file_address, opened, tags_of
from echocancel.formats.decoder.track import zero_seconds

# FFmpeg reads these fields of a Broadcast WAV under one name, and writes them from another.
_BEXT_FIELDS = {
    "comment": "description",
    "encoded_by": "originator",
    "date": "origination_date",
    "creation_time": "origination_time",
}
_TAG_OPTIONS = {"wav": {"rf64": "auto"}, "aiff": {"write_id3v2": "1"}}


@contextmanager
def muxing(path: Path, container: str, tags: Mapping[str, str], **options: str) -> Iterator[Any]:
    """Yield PyAV's output."""
    import av

    output: Any = av.open(file_address(path), "w", container.lower(), container_options=options)
    try:
        output.metadata.update(tags)
        yield output
        output.close()
    except av.FFmpegError as error:
        raise OSError(error.strerror) from None
    finally:
        with suppress(av.FFmpegError, OSError):
            output.close()


def add_tags(path: Path, tags: Mapping[str, str]) -> None:
    """Write the audio in `path` again as it is, with `tags`."""
    with replacing(path) as tagged, opened(path) as source, ExitStack() as stack:
        options = _TAG_OPTIONS.get(source.format.name, {})
        if source.format.name == "wav" and "time_reference" in tags:
            tags = {**tags, **{field: tags[name] for name, field in _BEXT_FIELDS.items() if name in tags}}
            options = options | {"write_bext": "1"}
        output = stack.enter_context(muxing(tagged, source.format.name, tags, **options))
        stream = output.add_stream_from_template(source.streams.audio[0])
        for packet in source.demux():
            if packet.size:
                packet.stream = stream
                output.mux(packet)


class Copier:
    """Copies the tracks of `source`, all but one, as far as the audio that takes its place has got."""

    def __init__(self, source: Any, output: Any) -> None:
        self._output, self._zero, self._packets = output, zero_seconds(source), source.demux()
        self._copies: dict[int, Any] = {}
        output.set_chapters(source.chapters())

    def add(self, stream: Any) -> None:
        """Raises `ValueError` if the output cannot hold a track of video, audio or subtitles."""
        if stream.type == "attachment" and self._output.format.name == "matroska":
            self._output.add_stream_from_template(stream, opaque=True)
        elif stream.type in ("video", "audio", "subtitle"):
            self._copies[stream.index] = copy = self._output.add_stream_from_template(stream, opaque=True)
            describe_like(copy, stream)
        elif "timecode" not in stream.metadata:  # That track is made afresh, from the video's tag.
            logging.getLogger("echocancel").warning(
                "a track of %s cannot be copied, and is left out", stream.type
            )

    def copy_until(self, seconds: float) -> None:
        for packet in self._packets:
            if not packet.size or packet.stream.index not in self._copies:
                continue
            shift = round(self._zero / packet.time_base)
            packet.pts, packet.dts = (
                None if time is None else time - shift for time in (packet.pts, packet.dts)
            )
            time = (packet.dts or packet.pts or 0) * packet.time_base
            packet.stream = self._copies[packet.stream.index]
            self._output.mux(packet)
            if time >= seconds:
                return


def describe_like(stream: Any, model: Any) -> None:
    stream.metadata.update(tags_of(model))
    stream.disposition = model.disposition.value
