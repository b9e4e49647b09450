"""Gain control and the chance of near speech, through the public interface where that can show them."""

import copy
import pickle

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel.agents import Timeline
from echocancel.engine.stages import cues
from echocancel.engine.stages.gain_control import GainControl
from tests.signals import echo, high_passed, noise, ratio_db, speech, streamed, voice

RATE, HOP = 16_000, 80


def dbfs(audio, start, stop, rate=RATE):
    part = audio[round(start * rate) : round(stop * rate)]
    return ratio_db(part, np.ones(len(part)))


def call(voice_dbfs, rate=RATE):
    """The far end talks until 3 s, the near end until 11, the far end until 16, and both until 20."""
    rng, time = np.random.default_rng(0), np.arange(20 * rate) / rate
    far = speech(rng, 20, rate, -26) * ((time < 3) | (time > 11))
    near = np.r_[
        np.zeros(3 * rate), voice(8, voice_dbfs, rate), np.zeros(5 * rate), voice(4, voice_dbfs, rate)
    ]
    return far, (0.5 * echo(rng, far, rate) + near + noise(rng, len(far), -76)).astype(np.float32)


def each_20_ms(canceller, far, mic, field):
    figures = []
    for ends in zip(far.reshape(-1, 320), mic.reshape(-1, 320), strict=True):
        canceller.process(*ends)
        figures.append(getattr(canceller.stats, field))
    return np.array(figures)


@pytest.mark.parametrize(("rate", "level"), [(16_000, -45), (8_000, -38), (44_100, -35), (16_000, -16)])
def test_a_voice_comes_to_the_target_and_the_echo_stays_down(rate, level):
    out = streamed(*call(level, rate), rate, gain_control=True)
    assert dbfs(out, 7, 11, rate) == pytest.approx(-23, abs=2)
    assert dbfs(out, 16, 20, rate) == pytest.approx(-23, abs=2)
    assert dbfs(out, 12, 16, rate) < -58


@pytest.mark.parametrize(("level", "gain_db"), [(-56, 25), (-9, -10)])
def test_the_gain_has_limits(level, gain_db):
    canceller, mic = EchoCanceller(RATE, gain_control=True), voice(6, level)
    canceller.process(0 * mic, mic)
    assert canceller.stats.gain_db == pytest.approx(gain_db, abs=0.1)


def test_the_gain_waits_for_a_voice_and_holds_through_the_far_ends_turn():
    gains = each_20_ms(EchoCanceller(RATE, gain_control=True), *call(-40), "gain_db")
    assert not gains[: 3 * 50].any()
    assert gains[12 * 50 : 16 * 50] == pytest.approx(gains[12 * 50], abs=0.01) and gains[12 * 50] > 15


def test_a_voice_that_only_ever_speaks_over_the_far_end_is_learned():
    rng = np.random.default_rng(1)
    far = speech(rng, 12)
    mic = 0.5 * echo(rng, far) + np.r_[np.zeros(4 * RATE), voice(8, -38)] + noise(rng, len(far), -76)
    assert dbfs(streamed(far, mic, RATE, gain_control=True), 8, 12) == pytest.approx(-23, abs=3)


@pytest.mark.parametrize("levels", [(-45, -18), (-18, -42)])
def test_it_follows_a_new_talker_and_never_clips(levels):
    mic = np.r_[voice(9, levels[0]), voice(9, levels[1])]
    plain, out = high_passed(mic), streamed(0 * mic, mic, RATE, gain_control=True)
    assert dbfs(out, 14, 18) == pytest.approx(-23, abs=2.5)
    assert np.abs(out).max() < 0.95
    # Within each hop the output is the plain one times a smooth gain, so no peak has been cut off.
    ours, theirs = out.reshape(-1, HOP), plain.reshape(-1, HOP)
    fitted = theirs * (ours * theirs).sum(1, keepdims=True) / ((theirs**2).sum(1, keepdims=True) + 1e-20)
    assert ratio_db(ours, ours - fitted) > 30


def test_audio_beyond_full_scale_is_limited():
    mic = np.r_[voice(4, -45), 7 * np.sign(noise(np.random.default_rng(0), RATE, 0))]
    assert np.abs(streamed(0 * mic, mic, RATE, gain_control=True)).max() < 0.99


def test_until_it_hears_a_voice_it_changes_nothing_and_adds_no_latency():
    far, mic = (end[: 3 * RATE] for end in call(-40))
    plain, controlled = (EchoCanceller(RATE, keep_background=False, gain_control=on) for on in (False, True))
    assert np.array_equal(plain.process(far, mic), controlled.process(far, mic))
    assert plain.stats == controlled.stats and plain.latency_samples == controlled.latency_samples


@pytest.mark.parametrize("channels", [1, 2])
def test_the_bits_depend_neither_on_the_chunks_nor_on_a_copy(channels):
    far, mic = (end[: 7 * RATE] for end in call(-40))
    mic = np.c_[mic, mic[::-1]][:, :channels]
    whole = EchoCanceller(RATE, mic_channels=channels, gain_control=True)
    canceller, parts = copy.deepcopy(whole), []
    cuts = np.cumsum(np.random.default_rng(0).choice([0, 1, 79, 80, 333, 4000, 21_000], 40))
    for index, ends in enumerate(zip(np.split(far, cuts), np.split(mic, cuts), strict=True)):
        canceller = pickle.loads(pickle.dumps(canceller)) if index % 9 == 8 else canceller
        parts.append(canceller.process(*ends))
    assert np.array_equal(np.concatenate(parts), whole.process(far, mic))
    assert canceller.stats.gain_db == whole.stats.gain_db > 10


def test_microphones_share_the_gain_of_the_loudest():
    mic = voice(8, -40)[:, None] * np.float32([0, 0.5, 1])
    out = streamed(0 * mic[:, 0], mic, RATE, gain_control=True)
    assert dbfs(out[:, 2], 4, 8) == pytest.approx(-23, abs=2)
    assert ratio_db(out[:, 2], out[:, 1]) == pytest.approx(6.02, abs=0.05)


def steer(control, seconds, size, speech=0.0, echo=0.0):
    """Return the gain in dB at the end of a steady sound with these cues."""
    rows = np.zeros((round(200 * seconds), cues.COLUMNS), np.float32)
    columns = [cues.SPEECH, cues.POWER, cues.PEAK, cues.ECHO_EXPECTED, cues.FAR_ACTIVE]
    rows[:, columns] = speech, size**2, size, echo, echo
    control.apply(rows, audio := np.full(HOP * len(rows), size, np.float32))
    return 20 * np.log10(audio[-1] / size)


def test_only_a_voice_is_raised_while_there_may_be_echo():
    control = GainControl(HOP, 1)
    assert steer(control, 4, 10 ** (-43 / 20), speech=1) == pytest.approx(20, abs=0.1)
    assert steer(control, 2, 1e-4, echo=1) == pytest.approx(0, abs=0.1)
    assert steer(control, 0.1, 1e-2, echo=1) == pytest.approx(0, abs=0.1)
    assert steer(control, 0.01, 1e-2, speech=1, echo=1) == pytest.approx(20, abs=0.1)
    steer(control, 1, 1e-4, echo=1)
    assert steer(control, 0.1, 1e-4) == pytest.approx(6, abs=0.5)
    assert steer(control, 0.3, 1e-4) == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(("seconds", "echo"), [(0.03, 0), (0.25, 1)])
def test_clicks_and_short_leaks_that_pass_for_a_voice_teach_it_nothing(seconds, echo):
    control = GainControl(HOP, 1)
    for _ in range(30):
        steer(control, seconds, 1e-3, speech=1, echo=echo)
        steer(control, 0.5, 1e-4, echo=echo)
    assert control.gain_db == 0


def test_a_timeline_takes_it_and_a_line_refuses_it():
    assert Timeline(gain_control=True).stats.gain_db == 0
    with pytest.raises(ValueError, match="line profile has no gain_control"):
        EchoCanceller(8000, profile="line", gain_control=True)
    with pytest.raises(ValueError, match="gain_control is 'yes'"):
        EchoCanceller(8000, gain_control="yes")


def test_near_probability_tells_a_voice_from_echo_and_near_active_follows():
    far, mic = call(-30)
    chances, active = (
        each_20_ms(EchoCanceller(RATE), far, mic, f) for f in ("near_probability", "near_active")
    )
    assert chances.min() >= 0 and chances.max() <= 1
    for start, seconds in (3, 8), (16, 4):
        loud = voice(seconds, -30).reshape(-1, 320).std(axis=1) > 10 ** (-36 / 20)
        assert np.median(chances[start * 50 :][: len(loud)][loud]) > 0.95
    assert chances[12 * 50 : 16 * 50].max() < 0.2
    assert active[chances > 0.8].all()


def test_on_a_line_near_probability_is_near_active():
    far, mic = (end[: 5 * RATE] for end in call(-26))
    chances, active = (
        each_20_ms(EchoCanceller(RATE, profile="line"), far, mic, f)
        for f in ("near_probability", "near_active")
    )
    assert np.array_equal(chances, active) and 0 < active.mean() < 1
