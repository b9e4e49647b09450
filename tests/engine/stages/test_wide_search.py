import numpy as np
import pytest

from echocancel.engine.stages.wide_search import FINGERPRINT, Fingerprinter, correlate, fingerprints, peaks_of
from tests.signals import echo, noise, overdriven, speech


def echoes(far, mic, rate):
    """The seconds into `far` at which `mic` starts, beyond chance, with the best first."""
    (played, step), (heard, _) = fingerprints(far, rate), fingerprints(mic, rate)
    places, heights, certain = correlate(played, heard).peaks()
    return places[certain][np.argsort(-heights[certain])] * step / rate


@pytest.mark.parametrize("rate", [8000, 11025, 15999, 44100, 96000])
def test_it_places_a_faint_distorted_echo_under_a_voice_to_half_a_step(rate):
    rng = np.random.default_rng(0)
    far = speech(rng, 8, rate)
    mic = echo(rng, overdriven(far), rate, delay_ms=0)[round(2.345 * rate) :][: 4 * rate]
    mic = -0.01 * (mic + speech(rng, 4, rate) + noise(rng, len(mic), -55))
    assert echoes(far, mic, rate)[0] == pytest.approx(2.345, abs=0.008)


def test_other_syllables_in_the_very_same_voice_are_no_echo():
    for seed in range(3):
        far, near = np.split(speech(np.random.default_rng(seed), 20, 8000), 2)
        assert not any(len(echoes(far, second, 8000)) for second in np.split(near, 10))


def test_fingerprints_depend_on_neither_chunks_nor_channels_nor_bad_samples():
    rng = np.random.default_rng(0)
    audio = speech(rng, 1, 22050)
    audio[1000:1004] = 0
    stereo = np.c_[2 * audio, 0 * audio]
    stereo[1000:1004, 1] = np.nan, np.inf, -np.inf, 1e30
    fingerprinter, made = Fingerprinter(22050, 2), b""
    for index, chunk in enumerate(np.split(stereo, np.sort(rng.integers(0, len(audio), 50)))):
        fingerprinter.add(chunk)
        made += fingerprinter.take().tobytes() if index % 10 == 0 else b""
    expected = fingerprints(audio, 22050)[0]
    assert expected["changed"].any() and made == expected.tobytes()


def test_the_correlation_counts_the_bins_that_changed_alike():
    words = np.random.default_rng(0).integers(-(2**63), 2**63, (50, 2))
    bits = np.unpackbits(words.view(np.uint8)).reshape(50, 2, 64).astype(int)
    changes, prints = (2 * bits[:, 0] - 1) * bits[:, 1], words.reshape(-1).view(FINGERPRINT)
    products = np.array([changes[place : place + 19] * changes[7:26] for place in range(32)])
    found = correlate(prints, prints[7:26])
    assert found.agreement.tolist() == products.sum(axis=(1, 2)).tolist()
    assert found.votes.tolist() == products.sum(axis=2).clip(-3, 3).sum(axis=1).tolist()
    assert found.bits.tolist() == np.abs(products).sum(axis=(1, 2)).tolist()


@pytest.mark.parametrize(("far_frames", "mic_frames"), [(8000, 4000), (4000, 8000), (8000, 0), (0, 0)])
def test_silence_and_empty_audio_match_nothing(far_frames, mic_frames):
    assert not len(echoes(np.zeros(far_frames), np.zeros(mic_frames), 8000))


def test_a_peak_is_placed_between_two_steps():
    places, heights = peaks_of(9 - (np.arange(6) - 2.25) ** 2)
    assert places == pytest.approx([2.25]) and heights == pytest.approx([8.9375 + 8.4375])
