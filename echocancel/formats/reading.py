"""Opens audio as its recorders wrote it, and checks it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from echocancel._limits import MIN_RATE
from echocancel.formats.commands import conversion
from echocancel.formats.decoders.choice import Chooser
from echocancel.formats.pipes import Tap
from echocancel.formats.raw import RawFormat
from echocancel.formats.reader import check_length
from echocancel.formats.recording import Recording, TrackChoice, unreadable
from echocancel.formats.sources import Source, open_sources


@contextmanager
def open_recording(
    source: Path | Source,
    channel: int | None,
    *,
    max_rate: int,
    min_rate: int = MIN_RATE,
    track: TrackChoice | None = None,
    raw: RawFormat | None = None,
) -> Iterator[Recording]:
    """Check an input and describe it, or only its `channel` (from 1). Raises `ValueError` with the cause.

    `raw` describes it only if it has no header.
    """
    with ExitStack() as stack:
        if not isinstance(source, Source):
            (source,) = stack.enter_context(open_sources([source], raw))
        path, content = source
        chooser = Chooser(path, raw, track or TrackChoice(), stack)
        try:
            if isinstance(content, Tap):
                recording = replace(chooser.describe_pipe(content), stop=content.pipe.close)
            elif content.is_dir():
                raise unreadable(path, "it is a folder; `echocancel batch` takes those")
            elif content.exists() and not content.is_file():
                raise unreadable(path, "it is a device; pipe it in, or save it first")
            else:
                recording = chooser.describe_file(content)
        except FileNotFoundError:
            raise unreadable(path, "there is no such file") from None
        except OSError as error:
            raise unreadable(path, error.strerror) from None
        _check_limits(recording, channel, min_rate, max_rate)
        yield recording if channel is None else replace(recording, channels=(channel - 1,))


def _check_limits(recording: Recording, channel: int | None, min_rate: int, max_rate: int) -> None:
    name, count = recording.name, len(recording.channels)
    if not min_rate <= recording.rate <= max_rate:
        resample = f"resample it with: {conversion(recording.path, after='-ar 48000')}"
        raise ValueError(
            f"cannot use {name}: its rate of {recording.rate} Hz is outside {min_rate} to {max_rate} Hz;"
            f" {'check the rate in --raw' if recording.format == 'RAW' else resample}"
        )
    if channel is not None and not 1 <= channel <= count:
        raise ValueError(f"{name} has no channel {channel}: it has {count}, counted from 1")
    check_length(recording, max(recording.declared_frames or 0, recording.start_seconds * recording.rate))
