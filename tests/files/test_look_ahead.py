"""A file's new echo is removed from its first sound, and nothing before it is touched."""

import numpy as np
import pytest
import soxr

from echocancel import cancel
from echocancel.files.processing import process_files
from echocancel.files.settings import Settings
from tests.engine.room.calls import over_seeds
from tests.files.calls import RATE, clean, load
from tests.formats.inputs import needs_pipes, piped
from tests.signals import echo, noise, removed, speech, streamed, voice

GONE_DB = 30  # The stream removes under 10 in the first half second.


def changing_call(seed, rate=RATE, seconds=14, loudspeakers=1):
    """No echo for 4 s, with a voice until just before that. At 9 s the echo takes another route."""
    rng, time = np.random.default_rng(seed), np.arange(seconds * rate) / rate
    far = np.stack([speech(rng, seconds, rate) for _ in range(loudspeakers)], axis=1)
    first, second = (sum(echo(rng, one, rate, ms) for one in far.T) for ms in (250, 90))
    near = np.pad(voice(2.8, -28, rate), (rate, seconds * rate))[: len(far)]
    mic = np.where(time < 9, first * (time >= 4), second) + near + noise(rng, len(far), -75)
    return far, mic.astype(np.float32)


@pytest.mark.parametrize(("seed", "rate", "loudspeakers"), [(0, RATE, 1), (1, 44100, 1), (2, 8000, 2)])
def test_each_new_echo_is_gone_from_its_start(seed, rate, loudspeakers):
    far, mic = changing_call(seed, rate, loudspeakers=loudspeakers)
    out = cancel(far, mic, rate)
    assert min(removed(mic, out, time, time + 0.5, rate) for time in (4, 9)) > GONE_DB - 5 * (
        loudspeakers > 1
    )
    before = slice(round(3.9 * rate))
    assert np.array_equal(out[before], streamed(far, mic, rate)[before])


@pytest.mark.parametrize(
    "settings", [{}, {"profile": "line"}, {"gain_control": True}, {"noise_suppression": True}], ids=str
)
@pytest.mark.parametrize("seconds", [2, 8])
def test_an_echo_at_the_very_start_is_gone_too(settings, seconds):
    rng = np.random.default_rng(3)
    far = speech(rng, seconds)
    mic = np.stack([echo(rng, far, rt60=0.02) / 2 + noise(rng, len(far), -80) for _ in range(2)], axis=1)
    assert removed(mic, cancel(far, mic, RATE, **settings), 0, 0.5) > GONE_DB


def test_the_stretch_that_is_cleaned_again_starts_with_no_burst_of_comfort_noise():
    def over_background_db(rng):
        far, hiss = speech(rng, 9) + noise(rng, 9 * RATE, -30), noise(rng, 9 * RATE, -70)
        mic = echo(rng, far) * (np.arange(len(far)) > 4 * RATE) + hiss
        return removed(cancel(far, mic, RATE), hiss, 4, 4.2)

    assert over_seeds(4, over_background_db).mean() < 6  # It is 9 if the second canceller knows no floor.


def test_it_allows_for_the_drift_since():
    far, mic = changing_call(4)
    mic = soxr.resample(mic, RATE, RATE * 1.0003)[: len(mic)]
    assert removed(mic, cancel(far, mic, RATE), 9.02, 9.5) > GONE_DB - 5


def test_a_voice_over_the_first_echo_is_clearer_than_in_the_stream():
    rng = np.random.default_rng(5)
    far, near = speech(rng, 8), np.pad(voice(2, -28), (0, 6 * RATE))
    mic = echo(rng, far) + near + noise(rng, len(far), -75)
    ahead, stream = (removed(near, run(far, mic, RATE) - near, 0, 2) for run in (cancel, streamed))
    assert ahead > stream + 2


@needs_pipes
def test_two_pass_adds_it_without_lining_up_and_to_a_pipe(tmp_path):
    far, mic = changing_call(0)
    expected, pipe = cancel(far, mic, RATE), piped(tmp_path / "pipe", np.c_[far, mic].tobytes(), 1 << 16)
    assert np.array_equal(clean(tmp_path, far, mic, line_up=False, two_pass=True)[1], expected)
    process_files(
        pipe, pipe, tmp_path / "piped.wav", Settings(far_channel=(1,), raw="f32le,16000,2", two_pass=True)
    )
    assert np.array_equal(load(tmp_path / "piped.wav"), expected)
