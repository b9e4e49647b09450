"""AAC in M4A and Opus in WebM, through PyAV. It is imported on first use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MAX_CHANNELS = 2  # these codecs take more for surround sound, and keep only the bass of one


class _Codec(NamedTuple):
    name: str
    rates: tuple[int, ...]  # audio at any other is raised to the next
    bits_per_second: int  # for each channel: ample for speech


_AAC_RATES = (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 64_000, 88_200, 96_000)
_CODECS = {
    "MP4": _Codec("aac", _AAC_RATES, 96_000),
    "WEBM": _Codec("libopus", (8_000, 12_000, 16_000, 24_000, 48_000), 64_000),
}
_MAX_BITS_PER_SAMPLE = 5  # AAC allows 6


@contextmanager
def writing(path: Path, container: str, rate: int, channels: int) -> Iterator[Callable[[np.ndarray], None]]:
    import av

    codec, layout, done = _CODECS[container], "mono" if channels == 1 else "stereo", 0
    coded_rate = next((other for other in codec.rates if other >= rate), codec.rates[-1])

    def write(audio: np.ndarray) -> None:
        nonlocal done
        frame = av.AudioFrame.from_ndarray(audio.clip(-1, 1).reshape(1, -1), format="flt", layout=layout)
        frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), done
        done += len(audio)
        output.mux(stream.encode(frame))

    # MP4 would round its length to a millisecond. FFmpeg gets no name, which it might take for an address.
    options = {"movie_timescale": str(coded_rate)} if container == "MP4" else {}
    with path.open("wb") as file:
        output: Any = av.open(file, "w", container.lower(), container_options=options)
        try:
            stream = output.add_stream(codec.name, coded_rate, layout=layout)
            stream.bit_rate = channels * min(codec.bits_per_second, _MAX_BITS_PER_SAMPLE * coded_rate)
            yield write
            output.mux(stream.encode(None))
            output.close()
        except av.FFmpegError as error:
            raise OSError(error.strerror) from None
        finally:
            with suppress(av.FFmpegError, OSError):
                output.close()
