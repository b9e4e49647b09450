"""Keys pass whole before the echo is known, in both profiles, and the echo of keys does not."""

import numpy as np
import pytest

from tests.engine.line.lines import hybrid, through
from tests.keypad import KEYPAD, decoded, dialled, needs_decoder
from tests.signals import at_level, echo, noise, removed, speech, streamed, voice_kept_db


def echo_in(profile, rng, far, rate):
    return echo(rng, far, rate, 300) if profile == "room" else through(hybrid(rng, 300, rate), far)


def calls_with_early_keys(profile, rate):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        number, start = "".join(rng.choice(list(KEYPAD), 6)), round(rate * rng.uniform(0.3, 1))
        far, keys = speech(rng, 3, rate, -22), dialled(number, rate, 0.2)
        near = np.pad(keys, (start, len(far) - start - len(keys)))
        mic = np.float32(at_level(echo_in(profile, rng, far, rate), -44) + near + noise(rng, len(far), -70))
        yield number, near, streamed(far, mic, rate, profile=profile)


@needs_decoder
@pytest.mark.parametrize(("profile", "rate"), [("room", 8000), ("room", 44100), ("line", 8000)])
def test_a_decoder_reads_keys_that_are_pressed_in_the_greetings_first_second(profile, rate):
    wrong = [
        number for number, _, out in calls_with_early_keys(profile, rate) if decoded(out, rate) != number
    ]
    assert len(wrong) <= 1  # A peak of the echo beside a key can split it for the decoder.


@pytest.mark.parametrize("profile", ["room", "line"])
def test_those_keys_keep_their_waveform(profile):
    for _, near, out in calls_with_early_keys(profile, 8000):
        assert voice_kept_db(near, out * (near != 0), 0, 3, 8000) > 10


@pytest.mark.parametrize("profile", ["room", "line"])
def test_the_echo_of_keys_that_we_send_is_not_spared(profile):
    rng = np.random.default_rng(0)
    far = np.float32(np.r_[speech(rng, 2, 8000, -22), dialled("159#", 8000), np.zeros(4000)])
    mic = np.float32(echo_in(profile, rng, far, 8000) + noise(rng, len(far), -70))
    assert removed(mic, streamed(far, mic, 8000, profile=profile), 2.3, 4.5, 8000) > 25
