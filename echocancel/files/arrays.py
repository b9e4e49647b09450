"""`cancel`: what `echocancel process` does, for audio that is in memory."""

import logging
from pathlib import Path
from typing import Any, overload

import numpy as np

from echocancel._samples import Bytes
from echocancel.calls.log import CallLog
from echocancel.engine import EchoCanceller
from echocancel.engine.samples import as_float32, like
from echocancel.files.cleaning.job import Cleaning
from echocancel.formats.recording import BLOCK_FRAMES, Piece, Pieces, Recording

# The other warnings say only that there was no echo to remove, which a program need not hear of.
_LOGGED = ("swapped", "crosstalk", "same_file", "far_late", "delay_out_of_range", "echo_left", "bad_samples")


@overload
def cancel(
    far: np.ndarray | Bytes, mic: np.ndarray, sample_rate: int, *, line_up: bool = ..., **settings: Any
) -> np.ndarray: ...
@overload
def cancel(
    far: np.ndarray | Bytes, mic: Bytes, sample_rate: int, *, line_up: bool = ..., **settings: Any
) -> bytes: ...
def cancel(
    far: Any, mic: Any, sample_rate: int, *, line_up: bool = True, **settings: Any
) -> np.ndarray | bytes:
    """Return the whole of `mic` without the echo of `far`, with the samples that `echocancel process` gives.

    The two may start apart, lose step and differ in length. Echo that stays is logged on the `echocancel`
    logger. With `line_up=False` the result is exactly that of a stream, less its latency.

    `settings` are EchoCanceller's; the channel counts come from the shapes.
    """
    for name, audio in ("far", far), ("mic", mic):
        if isinstance(audio, np.ndarray) and audio.ndim == 2:
            settings.setdefault(f"{name}_channels", audio.shape[1])
    canceller = EchoCanceller(sample_rate, **settings)
    played = as_float32("far", far, canceller.far_channels).reshape(-1, canceller.far_channels)
    heard = as_float32("mic", mic, canceller.mic_channels).reshape(-1, canceller.mic_channels)
    clean = _lined_up if line_up and len(played) and len(heard) else _streamed
    is_combined = isinstance(mic, np.ndarray) and canceller.out_channels < canceller.mic_channels
    return like(clean(canceller, played, heard), mic[:, 0] if is_combined else mic)


def _streamed(canceller: EchoCanceller, far: np.ndarray, mic: np.ndarray) -> np.ndarray:
    lag = canceller.latency_samples
    ends = (np.pad(end, ((0, len(mic) + lag - len(end)), (0, 0))) for end in (far[: len(mic)], mic))
    return canceller.process(next(ends), next(ends))[lag:]


def _lined_up(canceller: EchoCanceller, far: np.ndarray, mic: np.ndarray) -> np.ndarray:
    rate = canceller.sample_rate
    cleaning = Cleaning(_recording("far", far, rate), _recording("mic", mic, rate), canceller, line_up=True)
    parts = [block.out for block in cleaning.blocks()]
    for finding in cleaning.summary("").warnings:
        if finding.code in _LOGGED:  # The remedies name the command's options.
            CallLog("cancel", None).write(logging.WARNING, finding.message, code=finding.code)
    return np.concatenate(parts)


def _recording(name: str, audio: np.ndarray, rate: int) -> Recording:
    def decode() -> Pieces:
        for start in range(0, len(audio), BLOCK_FRAMES):
            yield Piece(audio[start : start + BLOCK_FRAMES], rate)

    return Recording(Path(name), rate, tuple(range(audio.shape[1])), len(audio), "FLOAT", decode)
