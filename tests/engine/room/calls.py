"""Short synthetic calls at 16 kHz, for the tests of single mechanisms."""

import numpy as np
import soxr
from scipy.signal import lfilter

from tests.signals import noise, streamed

RATE = 16000


def clock(audio):
    """The time of each sample, in seconds."""
    return np.arange(len(audio)) / RATE


def run(far, sound, suppression="off", noise_dbfs=-72, **settings):
    """Return the microphone and the output. By default the filters work alone, so nothing hides a miss."""
    mic = np.float32(sound + noise(np.random.default_rng(0), len(sound), noise_dbfs))
    return mic, streamed(np.float32(far), mic, RATE, suppression=suppression, **settings)


def on_another_clock(audio, ppm):
    return soxr.resample(np.pad(audio, (0, RATE)), RATE, RATE * (1 + ppm / 1e6))[: len(audio)]


def through_a_loudspeaker(rng, audio):
    """Colour a sound. All synthetic rooms have the same direct sound, so without this they pass for one."""
    return lfilter(rng.standard_normal(24) / 5, [1], audio)


def over_seeds(count, figure):
    """Return `figure(rng)` for each of several seeds, where one call's figure depends too much on luck."""
    return np.array([figure(np.random.default_rng(seed)) for seed in range(count)])
