"""AAC in M4A and Opus in WebM, through PyAV. It is imported on first use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from echocancel.formats.encoders.rates import coded_rate

MAX_CHANNELS = 2  # these codecs take more for surround sound, and keep only the bass of one


class _Codec(NamedTuple):
    name: str
    encoder: str  # in FFmpeg
    bits_per_second: int  # for each channel: ample for speech


_CODECS = {"MP4": _Codec("AAC", "aac", 96_000), "WEBM": _Codec("OPUS", "libopus", 64_000)}
_MAX_BITS_PER_SAMPLE = 5  # AAC allows 6


@contextmanager
def writing(path: Path, container: str, rate: int, channels: int) -> Iterator[Callable[[np.ndarray], None]]:
    import av

    codec, layout, done = _CODECS[container], "mono" if channels == 1 else "stereo", 0
    new_rate = coded_rate(codec.name, rate)  # PyAV resamples
    bit_rate = channels * min(codec.bits_per_second, _MAX_BITS_PER_SAMPLE * new_rate)

    def write(audio: np.ndarray) -> None:
        nonlocal done
        frame = av.AudioFrame.from_ndarray(audio.clip(-1, 1).reshape(1, -1), format="flt", layout=layout)
        frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), done
        done += len(audio)
        output.mux(stream.encode(frame))

    # MP4 would round its length to a millisecond. FFmpeg gets no name, which it might take for an address.
    options = {"movie_timescale": str(new_rate)} if container == "MP4" else {}
    with path.open("wb") as file:
        output: Any = av.open(file, "w", container.lower(), container_options=options)
        try:
            stream = output.add_stream(codec.encoder, new_rate)
            stream.codec_context.layout = layout
            stream.codec_context.bit_rate = bit_rate
            yield write
            output.mux(stream.encode(None))
            output.close()
        except av.FFmpegError as error:
            raise OSError(error.strerror) from None
        finally:
            with suppress(av.FFmpegError, OSError):
                output.close()
