"""Inputs as other programs make them, ways to damage them, and pipes to send them through."""

import os
import shutil
import subprocess
import threading
from contextlib import suppress

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from echocancel.formats.reader import Reader
from echocancel.formats.reading import open_recording
from tests.files.calls import RATE, read_all
from tests.signals import at_level, ratio_db

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")

# Lossy codecs keep its waveform, and it never repeats, so a shift of a few samples ruins a comparison.
HISS = at_level(
    lfilter(*butter(4, (200, 1500), "bandpass", fs=RATE), np.random.default_rng(0).standard_normal(5 * RATE)),
    -20,
)


def encoded(path, audio, options="", *, streamed=False):
    """By ffmpeg. What is `streamed` goes through a pipe, and so has no length in its header."""
    source = ["-f", "f32le", "-ar", str(RATE), "-ac", str(audio[0].size), "-i", "-"]
    command = ["ffmpeg", "-v", "error", "-y", *source, *options.split(), "-" if streamed else f"file:{path}"]
    printed = subprocess.run(command, input=audio.astype("<f4").tobytes(), stdout=subprocess.PIPE, check=True)
    if streamed:
        path.write_bytes(printed.stdout)
    return path


def read_with_losses(path, rate=RATE, **choices):
    with (
        open_recording(path, None, max_rate=96000, **choices) as recording,
        Reader(recording, rate) as reader,
    ):
        return reader.read_some(30 * rate, least=30 * rate), reader.losses


def refusal(path, channel=None):
    with pytest.raises(ValueError) as caught:
        read_all(path, channel)
    assert path.name in str(caught.value)
    return str(caught.value)


def assert_in_step_or_named(path, expected):
    """The promise for a damaged or joined input."""
    try:
        audio, losses = read_with_losses(path)
    except ValueError as error:
        assert path.name in str(error)
        return
    if losses.places:
        assert path.name in losses.message
    else:
        assert len(audio) == len(expected)
        assert error_db(expected[-RATE:], audio[-RATE:]) < -8


def error_db(expected, audio):
    """The two must be of one length."""
    return ratio_db(expected - audio.reshape(expected.shape), expected)


def flipped(data, *shares):
    """With a bad byte at each of those shares of the way through."""
    damaged = bytearray(data)
    for share in shares:
        damaged[round(share * len(data))] ^= 0xFF
    return bytes(damaged)


def zeroed(data, share, count):
    at = round(share * len(data))
    return data[:at] + bytes(count) + data[at + count :]


def piped(path, data, size=4_001):
    """A named pipe, which gets `data` in pieces that end within samples."""

    def send():
        with suppress(BrokenPipeError), path.open("wb", buffering=0) as pipe:
            for start in range(0, len(data), size):
                pipe.write(data[start : start + size])

    os.mkfifo(path)
    threading.Thread(target=send, daemon=True).start()
    return path
