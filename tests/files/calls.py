"""A seeded synthetic call, and short ways to put audio on disk and take it back."""

from functools import cache

import numpy as np
import soundfile as sf

from echocancel.files.processing import process_files
from echocancel.files.settings import Settings
from echocancel.formats.reader import Reader
from echocancel.formats.reading import open_recording
from tests.signals import echo, noise, ratio_db, speech

RATE = 16000
DELAY_MS = 40


@cache
def call(seconds=6, seed=0, rate=RATE, delay_ms=DELAY_MS):
    """The far end, and a microphone that hears only its echo and faint noise."""
    rng = np.random.default_rng(seed)
    far = speech(rng, seconds, rate)
    mic = echo(rng, far, rate, delay_ms, rt60=0.15) + noise(rng, len(far), -80)
    return far.astype(np.float32), mic.astype(np.float32)


def lost(audio, at, seconds, rate=RATE):
    """As a recorder leaves it that stalls, and closes up the gap."""
    return np.delete(audio, slice(round(at * rate), round((at + seconds) * rate)), axis=0)


def gained(audio, at, seconds, rate=RATE):
    return np.insert(audio, round(at * rate), noise(np.random.default_rng(0), round(seconds * rate), -80))


def save(path, audio, rate=RATE, subtype="FLOAT", **form):
    sf.write(path, audio, rate, subtype, **form)
    return path


def load(path):
    return sf.read(path, dtype="float32")[0]


def read_all(path, channel=None):
    with (
        open_recording(path, None if channel is None else [channel], max_rate=96000) as recording,
        Reader(recording, recording.rate) as reader,
    ):
        return reader.read(30 * RATE)[: reader.frames_given]


def clean(folder, far, mic, rate=RATE, *, state=None, report=None, **settings):
    """Put both ends on disk and process them. Gives the summary and the output."""
    paths = save(folder / "far.wav", far, rate), save(folder / "mic.wav", mic, rate), folder / "out.wav"
    return process_files(*paths, Settings(**settings), state=state, report=report), load(paths[2])


def removed_at_end(mic, out, rate=RATE):
    return ratio_db(mic[-2 * rate :], out[-2 * rate :])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
