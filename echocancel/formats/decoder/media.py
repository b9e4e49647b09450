"""Describes one track of a file or a pipe, and refuses what FFmpeg would misread."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from echocancel.formats.commands import conversion
from echocancel.formats.decoder import timestamps
from echocancel.formats.decoder.opening import PipeReader, opened, tags_of
from echocancel.formats.decoder.sizes import has_stale_size
from echocancel.formats.decoder.track import Track
from echocancel.formats.pipes import Tap
from echocancel.formats.recording import (
    BLOCK_FRAMES,
    Gap,
    Piece,
    Pieces,
    Recording,
    TrackChoice,
    channels_in_words,
    unreadable,
)

_MAX_TRACK_NAME = 40
_FILE_PACKET_BYTES, _PIPE_PACKET_BYTES = (
    1 << 17,
    1 << 11,
)  # of a WAV: long ones are quicker, but must be waited for
# By codec or else by sample format. Lossy codecs give floats, and are neither.
_SUBTYPES = {"pcm_mulaw": "ULAW", "pcm_alaw": "ALAW", "pcm_s32": "PCM_32", "pcm_f32": "FLOAT"}
_SUBTYPES |= {"pcm_f64": "DOUBLE", "u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_24"}


def describe(path: Path, file: Path | Tap, head: bytes, choice: TrackChoice, stack: ExitStack) -> Recording:
    """`file` holds the bytes of what the user calls `path`. A pipe stays open on `stack`."""
    source = PipeReader(file) if isinstance(file, Tap) else file
    piped = isinstance(file, Tap)
    options = (
        {"max_size": str(_PIPE_PACKET_BYTES if piped else _FILE_PACKET_BYTES)}
        if head[8:12] == b"WAVE"
        else {}
    )
    if isinstance(source, Path) and has_stale_size(source):
        options["ignore_length"] = "1"
    with ExitStack() as probe:
        container = (stack if piped else probe).enter_context(opened(source, **options))
        if not container.streams.audio:
            raise unreadable(path, "it has no audio track")
        number = choice.among([_in_words(stream) for stream in container.streams.audio], path)
        track = Track(container, number, source, head)
        _check_codec(path, track.stream.codec_context)
        frames = (stack if piped else probe).enter_context(closing(track.frames()))
        if (first := next(frames, None)) is None:
            raise unreadable(path, "it holds no audio that can be decoded, or was left unfinished")

        def decode() -> Pieces:
            if piped:
                yield from track.pieces(chain([first], frames), timestamps.PIPE_PROOF_SECONDS)
                return
            with opened(source, **options) as again:
                anew = Track(again, number, source, head)
                yield from _in_blocks(anew.pieces(anew.frames(), timestamps.FILE_PROOF_SECONDS))

        (samples, rate), start = first.piece, track.start_seconds(first.time)
        if (track.kind, track.stream.codec_context.name) == ("ogg", "opus"):
            rate = _rate_before_opus(track.stream.codec_context.extradata)
        end = track.stated_end()
        if track.kind == "wav":
            end = (track.stream.duration or 0) * track.stream.time_base
        return Recording(
            path,
            rate,
            tuple(range(samples.shape[1])),
            max(round((end - (first.time or 0) + start) * rate), 0) if end and not piped else None,
            _subtype(track.stream.codec_context),
            decode,
            piped=piped,
            track=number,
            start_seconds=start,
            tags=tags_of(container) | (tags_of(track.stream) if track.kind == "ogg" else {}),
            has_video=any(not _is_cover(stream) for stream in container.streams.video),
            file=source if isinstance(source, Path) else None,
        )


def _check_codec(path: Path, codec: Any) -> None:
    if codec is None or codec.name.startswith("pcm_s64"):  # PyAV cannot hand those samples over.
        raise unreadable(path, f"its encoding is unsupported or it is damaged; try: {conversion(path)}")
    if codec.name == "pcm_f24le":
        remedy = "save it as a plain WAV with SoX or an audio editor, or record S32_LE"
        raise unreadable(path, f"it has 24 bits in 32, which FFmpeg reads as noise; {remedy}")


def _rate_before_opus(header: bytes) -> int:
    """FFmpeg decodes it at 48 kHz, whatever it was made from. The reader converts it back."""
    stated = int.from_bytes(header[12:16], "little")
    return stated if stated in (8_000, 12_000, 16_000, 24_000) else 48_000


def _subtype(codec: Any) -> str:
    return _SUBTYPES.get(re.sub("[lb]e$", "", codec.name)) or _SUBTYPES.get(codec.format.packed.name, "")


def _is_cover(stream: Any) -> bool:
    return bool(stream.disposition & stream.disposition.attached_pic)


def _in_blocks(pieces: Pieces) -> Pieces:
    """Join a codec's short frames, since each piece costs the reader more than its samples do."""
    for form, alike in groupby(pieces, _form):
        yield from _joined(alike, form[0]) if form else alike  # noqa: B031


def _form(piece: Piece | Gap) -> tuple[int, int] | None:
    return (piece.rate, piece.samples.shape[1]) if isinstance(piece, Piece) else None


def _joined(pieces: Iterator[Any], rate: int) -> Pieces:
    parts, frames = [], 0
    for samples, _ in pieces:
        parts.append(samples)
        if (frames := frames + len(samples)) >= BLOCK_FRAMES:
            yield Piece(np.concatenate(parts), rate)
            parts, frames = [], 0
    if parts:
        yield Piece(np.concatenate(parts), rate)


def _in_words(stream: Any) -> str:
    codec, tags = stream.codec_context, {key.lower(): value for key, value in tags_of(stream).items()}
    title = tags.get("title") or tags.get("name", "")
    words = [f'"{title[:_MAX_TRACK_NAME]}"'] if title else []
    if codec is not None:
        words += [codec.name, f"{codec.sample_rate} Hz", channels_in_words(codec.layout.nb_channels)]
    return ", ".join(words) or "an unknown codec"
