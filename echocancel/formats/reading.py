"""Opens audio as its recorders wrote it, and checks it."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from echocancel._limits import MIN_RATE
from echocancel.formats.commands import conversion
from echocancel.formats.decoder import media
from echocancel.formats.decoder.opening import NotMedia
from echocancel.formats.pipes import Tap
from echocancel.formats.raw import RAW_EXAMPLE, RawFormat
from echocancel.formats.reader import check_length
from echocancel.formats.recording import Pieces, Recording, TrackChoice, channels_in_words, unreadable
from echocancel.formats.signatures import SIGNATURE_BYTES, is_encoded, is_text
from echocancel.formats.sources import Source, open_sources

_TEXT_BYTES = 512  # this many printable characters in a row are no audio
_NO_HEADER = f"it has no known audio header; if it is headerless, describe it as in {RAW_EXAMPLE}"


@contextmanager
def open_recording(
    source: Path | Source,
    channels: Sequence[int] | None,
    *,
    max_rate: int,
    min_rate: int = MIN_RATE,
    track: TrackChoice | None = None,
    raw: RawFormat | None = None,
) -> Iterator[Recording]:
    """Check an input and describe it, or only its `channels` (from 1). Raises `ValueError` with the cause.

    `raw` describes it only if it has no header.
    """
    with ExitStack() as stack:
        if not isinstance(source, Source):
            (source,) = stack.enter_context(open_sources([source]))
        path, content = source
        try:
            if isinstance(content, Path) and content.is_dir():
                raise unreadable(path, "it is a folder; `echocancel batch` takes those")
            if isinstance(content, Path) and content.exists() and not content.is_file():
                raise unreadable(path, "it is a device; pipe it in, or save it first")
            recording = _describe(path, content, track or TrackChoice(), raw, stack)
        except FileNotFoundError:
            raise unreadable(path, "there is no such file") from None
        except OSError as error:
            raise unreadable(path, error.strerror) from None
        if isinstance(content, Tap):
            recording = replace(recording, stop=content.pipe.close)
        _check_limits(recording, channels or (), min_rate, max_rate)
        yield replace(recording, channels=tuple(number - 1 for number in channels)) if channels else recording


def _describe(
    path: Path, content: Path | Tap, track: TrackChoice, raw: RawFormat | None, stack: ExitStack
) -> Recording:
    if not (head := _head(content, SIGNATURE_BYTES)):
        raise unreadable(path, "it is empty")
    if is_encoded(path, head, raw is not None):
        if not is_text(head) or not is_text(_head(content, _TEXT_BYTES)):
            try:
                return media.describe(path, content, head, track, stack)
            except NotMedia as error:
                problem = f"it is damaged, unfinished or unsupported ({error}); try: {conversion(path)}"
                raise unreadable(path, problem) from None
    elif raw is not None:
        track.among([f"{raw.rate} Hz, {channels_in_words(raw.channels)}"], path)
        return _headerless(path, content, raw)
    raise unreadable(path, "it holds text, not audio" if is_text(_head(content, _TEXT_BYTES)) else _NO_HEADER)


def _head(content: Path | Tap, count: int) -> bytes:
    if isinstance(content, Tap):
        return content.peek(0, count)
    with content.open("rb") as file:
        return file.read(count)


def _headerless(path: Path, content: Path | Tap, raw: RawFormat) -> Recording:
    """Bare samples need no decoder, so each is passed on as soon as it comes."""

    def decode() -> Pieces:
        with nullcontext(content) if isinstance(content, Tap) else content.open("rb") as samples:
            yield from raw.pieces(samples.read)

    frames = None if isinstance(content, Tap) else content.stat().st_size // raw.frame_bytes
    channels = tuple(range(raw.channels))
    return Recording(
        path, raw.rate, channels, frames, raw.subtype, decode, piped=frames is None, headerless=True
    )


def _check_limits(recording: Recording, channels: Sequence[int], min_rate: int, max_rate: int) -> None:
    name, count = recording.name, len(recording.channels)
    if not min_rate <= recording.rate <= max_rate:
        resample = f"resample it with: {conversion(recording.path, after='-ar 48000')}"
        raise ValueError(
            f"cannot use {name}: its rate of {recording.rate} Hz is outside {min_rate} to {max_rate} Hz;"
            f" {'check the rate in --raw' if recording.headerless else resample}"
        )
    if missing := [number for number in channels if not 1 <= number <= count]:
        raise ValueError(f"{name} has no channel {missing[0]}: it has {count}, counted from 1")
    check_length(recording, max(recording.declared_frames or 0, recording.start_seconds * recording.rate))
