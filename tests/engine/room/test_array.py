"""`beamform`: four microphones in a synthetic room, with a loudspeaker, a talker and a fan."""

import copy
from functools import cache

import numpy as np
import pytest
from scipy.signal import fftconvolve

from echocancel import EchoCanceller, cancel
from echocancel.agents import Timeline
from tests.signals import noise, ratio_db, room, speech, streamed, voice

RATE, MICS, SECONDS = 16000, 4, 9
TALKING, ALONE = slice(6 * RATE, None), slice(3 * RATE, 5 * RATE)


def from_direction(rng, sound, lags, reverberation=0.15):
    """The direct sound reaches each microphone so many samples late."""
    paths = reverberation * np.array([room(rng, RATE, 0.15) for _ in lags])
    paths[:, 0] = 0
    paths[np.arange(len(lags)), lags] += 1
    return np.stack([fftconvolve(sound, path)[: len(sound)] for path in paths], axis=1).astype(np.float32)


@cache
def scene(fan_dbfs=-90, talker=(1, 2, 3, 4)):
    rng = np.random.default_rng(0)
    far, words = speech(rng, SECONDS, RATE, -22), np.r_[np.zeros(5 * RATE), voice(4, -28)]
    near = from_direction(rng, words, talker)
    fan = from_direction(rng, noise(rng, len(far), fan_dbfs), (4, 3, 2, 1))
    echo = from_direction(rng, np.roll(far, 320), (2, 1, 1, 2), 0.5)
    return far, near + fan + echo + noise(rng, MICS * len(far), -75).reshape(-1, MICS), near[:, 0]


def clarity_db(near, out):
    near, out = near[TALKING], out[TALKING]
    return ratio_db(near, near - out * (near @ out) / (out @ out))


def beamformer():
    return EchoCanceller(RATE, mic_channels=MICS, beamform=True)


@pytest.mark.parametrize("talker", [(1, 2, 3, 4), (1, 4, 1, 4)])
def test_a_voice_beside_a_fan_is_clearer_than_in_one_microphone(talker):
    far, mics, near = scene(-30, talker)
    one, beam = streamed(far, mics[:, 0], RATE), streamed(far, mics, RATE, beamform=True)
    assert beam.shape == far.shape
    assert clarity_db(near, beam) > clarity_db(near, one) + 2
    assert abs(ratio_db(near[TALKING], beam[TALKING])) < 3


@pytest.mark.parametrize("fan_dbfs", [-90, -30])
def test_the_beam_is_no_louder_than_one_microphone_while_the_filters_learn(fan_dbfs):
    far, mics, _ = scene(fan_dbfs)
    one, beam = streamed(far, mics[:, 0], RATE), streamed(far, mics, RATE, beamform=True)
    for second in range(5):
        part = slice(second * RATE, (second + 1) * RATE)
        assert ratio_db(beam[part], one[part]) < 3


def test_a_knock_on_the_lead_does_not_make_the_next_word_loud():
    rng = np.random.default_rng(1)
    near = from_direction(rng, np.r_[np.zeros(5 * RATE), voice(1, -28)], (1, 2, 3, 4))
    mics = near + from_direction(rng, noise(rng, len(near), -60), (4, 3, 2, 1))
    mics[2 * RATE : 2 * RATE + 800, 0] += noise(rng, 800, -15)
    beam, word = streamed(0 * mics[:, 0], mics, RATE, beamform=True), slice(5 * RATE, 5 * RATE + RATE // 2)
    assert abs(ratio_db(beam[word], near[word, 0])) < 3


def test_a_lead_that_dies_in_a_word_does_not_silence_the_beam():
    far, mics, near = scene(-60)
    mics, dying = mics.copy(), slice(round(6.7 * RATE), 7 * RATE)
    mics[round(6.5 * RATE) :, 0] = 0
    assert ratio_db(near[dying], streamed(far, mics, RATE, beamform=True)[dying]) < 5


def test_a_brief_dropout_of_the_lead_lets_no_echo_through():
    far, mics, _ = scene(-60)
    broken, after = mics.copy(), slice(4 * RATE, 5 * RATE)
    broken[4 * RATE : round(4.03 * RATE), 0] = 0
    assert ratio_db(mics[after, 1], streamed(far, broken, RATE, beamform=True)[after]) > 30


@pytest.mark.parametrize("mic", [0, 2])
@pytest.mark.parametrize("fault", [lambda x: x, lambda x: 0 * x, lambda x: x.clip(-0.03, 0.03)])
def test_the_echo_goes_and_the_voice_stays_with_a_dead_or_clipping_microphone(mic, fault):
    far, mics, near = scene()
    mics = mics.copy()
    mics[:, mic] = fault(mics[:, mic])
    out = cancel(far, mics, RATE, beamform=True)
    assert ratio_db(mics[ALONE, 1], out[ALONE]) > 30
    assert abs(ratio_db(near[TALKING], out[TALKING])) < 3


def test_the_bits_do_not_depend_on_the_chunks_or_on_a_copy():
    far, mics, _ = scene(-30)
    canceller, parts = beamformer(), []
    for played, heard in zip(*(np.array_split(end, 211) for end in (far, mics)), strict=True):
        canceller = copy.deepcopy(canceller) if len(parts) == 150 else canceller
        parts.append(canceller.process(played, heard))
    assert np.array_equal(np.concatenate(parts), beamformer().process(far, mics))


def test_a_saved_state_keeps_every_filter_and_the_beam(tmp_path):
    far, mics, near = scene(-30)
    (first := beamformer()).process(far, mics)
    first.save(tmp_path / "room.npz")
    loaded, part = EchoCanceller.load(tmp_path / "room.npz"), slice(6 * RATE, 7 * RATE)
    assert (loaded.beamform, loaded.out_channels) == (True, 1)
    warm, cold = (each.process(far[part], mics[part])[320:] for each in (loaded, beamformer()))
    assert ratio_db(cold - near[part][:-320], warm - near[part][:-320]) > 1


def test_bytes_and_timelines_give_one_channel():
    assert len(beamformer().process(bytes(320), bytes(MICS * 320))) == 320
    assert beamformer().capture(np.zeros((160, MICS), np.int16)).shape == (160,)
    assert len(Timeline(mic_channels=MICS, beamform=True).capture(bytes(MICS * 320), RATE)) == 320
    with pytest.raises(ValueError, match="line profile has no beamform"):
        EchoCanceller(RATE, profile="line", beamform=True)
