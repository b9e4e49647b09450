"""Synthetic telephone lines, for the line profile's tests."""

import numpy as np
from scipy.signal import butter, fftconvolve, lfilter

from echocancel import EchoCanceller
from tests.signals import at_level

RATE = 8000


def hybrid(rng, delay_ms, rate=RATE, loss_db=6):
    """A telephone-band response that rings for about 10 ms."""
    time = np.arange(rate * 12 // 1000) / rate
    ringing = rng.standard_normal(len(time)) * np.exp(-time / 0.0015)
    response = lfilter(*butter(2, [300, 3400], "bandpass", fs=rate), ringing)
    response *= 10 ** (-loss_db / 20) / np.linalg.norm(response)
    return np.r_[np.zeros(round(delay_ms * rate / 1000)), response]


def through(path, far):
    return fftconvolve(far, path)[: len(far)]


def hiss(rng, seconds):
    return at_level(lfilter([1], [1, -0.8], rng.standard_normal(round(seconds * RATE))), -20)


def line(rate=RATE, suppression="off", **settings):
    return EchoCanceller(rate, profile="line", suppression=suppression, **settings)


def span(start, stop=None, rate=RATE):
    return slice(round(start * rate), stop and round(stop * rate))
