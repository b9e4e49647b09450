import numpy as np

from echocancel._samples import to_int16
from echocancel.engine.stages.pcm import to_floats, to_pcm

EVERY_SAMPLE = np.arange(-32768, 32768).astype(np.int16)


def test_every_sample_comes_back_as_it_was():
    floats = to_floats(EVERY_SAMPLE, EVERY_SAMPLE.shape)
    assert np.array_equal(floats, EVERY_SAMPLE / 32768)
    assert np.array_equal(to_pcm(floats, floats.shape), EVERY_SAMPLE)


def test_silence_follows_pcm_that_is_too_short():
    assert to_floats(bytearray(b"\0\x40\0\xc0"), (2, 2)).tolist() == [[0.5, -0.5], [0, 0]]


def test_rounding_and_clipping_are_numpys():
    halves = np.arange(-40000, 40000, 0.5) / 32768
    audio = np.float32([*halves, *np.random.default_rng(0).uniform(-2, 2, 1001), 1e30, -np.inf])
    assert np.array_equal(to_pcm(audio, audio.shape), to_int16(audio))
