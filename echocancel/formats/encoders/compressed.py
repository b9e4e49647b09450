"""M4A, MP4, MOV, MKV and WebM, through PyAV. It is imported on first use."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from echocancel.formats.decoder.opening import opened
from echocancel.formats.encoders.muxing import Copier, describe_like, muxing
from echocancel.formats.encoders.rates import coded_rate
from echocancel.formats.recording import Recording


class Codec(NamedTuple):
    name: str
    encoder: str  # in FFmpeg
    bits_per_second: int  # for each channel: ample for speech
    max_channels: int  # A lossy codec takes more than two for surround sound, and keeps only the bass of one.


_LOSSLESS = Codec("PCM_24", "pcm_s24le", 0, 16)
CODECS = {
    "MP4": Codec("AAC", "aac", 96_000, 2),
    "WEBM": Codec("OPUS", "libopus", 64_000, 2),
    "MOV": _LOSSLESS,
    "MATROSKA": _LOSSLESS,
}
_MAX_BITS_PER_SAMPLE = 5  # AAC allows 6
_LAYOUTS = {1: "mono", 2: "stereo"}


@contextmanager
def writing(
    path: Path, container: str, mic: Recording, with_video: bool
) -> Iterator[Callable[[np.ndarray], None]]:
    """`with_video` has the rest of the microphone's file copied, with this audio in its track's place."""
    import av

    codec, channels, done = CODECS[container], len(mic.channels), 0
    rate = coded_rate(codec.name, mic.rate)  # PyAV resamples
    layout = _LAYOUTS.get(channels, f"{channels} channels")

    def add_audio() -> Any:
        stream = output.add_stream(codec.encoder, rate, layout=layout)
        stream.codec_context.bit_rate = channels * min(codec.bits_per_second, _MAX_BITS_PER_SAMPLE * rate)
        return stream

    def write(audio: np.ndarray) -> None:
        nonlocal done
        frame = av.AudioFrame.from_ndarray(audio.clip(-1, 1).reshape(1, -1), format="flt", layout=layout)
        frame.sample_rate, frame.time_base, frame.pts = mic.rate, Fraction(1, mic.rate), done
        done += len(audio)
        output.mux(cleaned.encode(frame))
        if copier:
            copier.copy_until(done / mic.rate)

    with ExitStack() as stack:
        # MP4 would round its length to a millisecond.
        options = {"movie_timescale": str(rate)} if container in ("MP4", "MOV") else {}
        output = stack.enter_context(muxing(path, container, mic.tags, **options))
        copier = None
        if with_video and mic.file:
            source = stack.enter_context(opened(mic.file))
            copier = Copier(source, output)
            for stream in source.streams:
                if stream.index == source.streams.audio[mic.track - 1].index:
                    describe_like(cleaned := add_audio(), stream)
                else:
                    _copy(copier, stream, mic)
        else:
            cleaned = add_audio()
        yield write
        output.mux(cleaned.encode(None))
        if copier:
            copier.copy_until(math.inf)


def _copy(copier: Copier, stream: Any, mic: Recording) -> None:
    try:
        copier.add(stream)
    except ValueError as error:
        raise ValueError(
            f"cannot copy the {stream.type} of {mic.name} ({error}); write a .mkv, or a .wav"
        ) from None
