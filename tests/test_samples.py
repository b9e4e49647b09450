"""What the engine makes of the WAV files in samples/: echo removed and voice kept.

Each figure is pinned both ways. After a change that improves one, pin it again, so that the gain is kept.
"""

from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import stft

from echocancel import EchoCanceller
from tests.signals import ratio_db, streamed

SAMPLES = Path(__file__).parent.parent / "samples"
TOLERANCE_DB = 2  # The CPU variants round differently, which moves a figure by up to 0.2 dB.


def read(name, part):
    return sf.read(SAMPLES / f"{name}_{part}.wav", dtype="float32")[0]


def cleaned(name, **settings):
    rate = sf.info(SAMPLES / f"{name}_mic.wav").samplerate
    return streamed(read(name, "far"), read(name, "mic"), rate, **settings), rate


def voice_over_damage_db(near, out):
    """Compares spectrograms, since a change of phase is not heard."""
    wanted, got = (np.abs(stft(audio)[2]) for audio in (near, out))
    return ratio_db(wanted, got - wanted)


@pytest.mark.parametrize(
    ("name", "profile", "suppression", "expected_db"),
    [
        ("call", "room", "off", 37.5),
        ("call", "room", "normal", 41.0),
        ("wireless", "room", "off", 28.3),
        ("wireless", "room", "normal", 42.5),
        ("line", "line", "off", 32.1),
        ("line", "line", "normal", 35.3),
    ],
)
def test_removes_the_echo_while_the_far_end_talks_alone(name, profile, suppression, expected_db):
    out, rate = cleaned(name, profile=profile, suppression=suppression)
    settled = slice(4 * rate, 7 * rate)
    assert ratio_db(read(name, "mic")[settled], out[settled]) == pytest.approx(expected_db, abs=TOLERANCE_DB)


@pytest.mark.parametrize(
    ("name", "profile", "suppression", "expected_db"),
    [
        ("call", "room", "off", 31.3),
        ("call", "room", "normal", 29.1),
        ("line", "line", "off", 41.8),
        ("line", "line", "normal", 35.1),
        ("headset", "room", "off", 44.5),
        ("headset", "room", "normal", 42.3),
    ],
)
def test_keeps_the_near_voice_while_both_ends_talk(name, profile, suppression, expected_db):
    out, _ = cleaned(name, profile=profile, suppression=suppression)
    near = read(name, "near")
    talking = slice(*np.flatnonzero(near)[[0, -1]])
    assert abs(ratio_db(near[talking], out[talking])) < 0.5
    kept_db = voice_over_damage_db(near[talking], out[talking])
    assert kept_db == pytest.approx(expected_db, abs=TOLERANCE_DB)


def test_leaves_a_headset_alone_once_it_has_heard_no_echo():
    out, rate = cleaned("headset")
    mic = read("headset", "mic")
    assert ratio_db(mic[4 * rate :], (out - mic)[4 * rate :]) > 50


@pytest.mark.parametrize(("name", "expected_db"), [("call", 41.3), ("wireless", 42.2)])
def test_the_suppressor_removes_most_of_what_the_filter_leaves_from_the_start(name, expected_db):
    out, rate = cleaned(name)
    removed_db = ratio_db(read(name, "mic")[: 7 * rate], out[: 7 * rate])
    assert removed_db == pytest.approx(expected_db, abs=TOLERANCE_DB)


@pytest.mark.parametrize(
    ("name", "rate", "profile", "delay_ms"),
    [("call", 16000, "room", 80), ("wireless", 16000, "room", 420), ("line", 8000, "line", 30)],
)
def test_finds_the_delay_that_the_sample_was_made_with(name, rate, profile, delay_ms):
    canceller = EchoCanceller(rate, profile=profile)
    canceller.process(read(name, "far"), read(name, "mic"))
    assert canceller.stats.delay_ms == pytest.approx(delay_ms, abs=5)


def test_the_samples_stay_small():
    assert sum(path.stat().st_size for path in SAMPLES.iterdir()) < 3_000_000
