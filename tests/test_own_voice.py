"""The far end may hold the near voice too. No way through the product may then cancel the talker."""

from typing import NamedTuple

import numpy as np
import pytest
from pystoi import stoi
from scipy.signal import fftconvolve

from echocancel import EchoCanceller, cancel
from echocancel.agents import Timeline
from tests.files.calls import clean, lost
from tests.files.pipes import through_a_pipe
from tests.formats.inputs import needs_pipes
from tests.signals import noise, removed, room, speech, streamed

RATE, PACKET = 16000, 320
LATENCY = EchoCanceller(RATE).latency_samples
AUDIBLE_STOI = 0.03
HARMFUL = {"far_late", "swapped"}


class Route(NamedTuple):
    delay_ms: float
    gain_db: float
    rt60: float = 0  # 0 is a bare copy

    def of(self, rng, sound):
        response = room(rng, RATE, self.rt60) if self.rt60 else [1]
        path = np.r_[np.zeros(round(self.delay_ms * RATE / 1000)), response] * 10 ** (self.gain_db / 20)
        return fftconvolve(sound, path)[: len(sound)]


HEADSET, LOUDSPEAKERS = Route(0, -200), Route(40, -3, 0.25)


def conversation(seed, echo, back, turn=4, overlap=-0.4, near_first=False):
    """Four turns. Returns the far end, the microphone and the near voice."""
    rng, time = np.random.default_rng(seed), np.arange(4 * turn * RATE) / RATE
    remote, near = (
        speech(rng, 4 * turn) * ((time - side * turn) % (2 * turn) < turn + overlap)
        for side in (near_first, not near_first)
    )
    ends = remote + back.of(rng, near), near + echo.of(rng, remote) + noise(rng, len(near), -70)
    return *(end.clip(-1, 0.999).astype(np.float32) for end in ends), near


def pcm(audio):
    return np.rint(np.pad(audio, (0, RATE)) * 32767).astype(np.int16).reshape(-1, PACKET)


def in_timeline(far, mic):
    now, out = 0.0, b""
    timeline = Timeline(clock=lambda: now)
    for played, heard in zip(pcm(far), pcm(mic), strict=True):
        timeline.playback(played.tobytes(), RATE)
        now += PACKET / RATE
        out += timeline.capture(heard.tobytes(), RATE)
    codes = {warning["code"] for warning in timeline.summary()["warnings"]}
    return np.frombuffer(out, np.int16)[LATENCY:][: len(mic)] / 32768, codes


def in_capture(far, mic):
    canceller = EchoCanceller(RATE)
    canceller.playback(far)
    return canceller.capture(np.pad(mic, (0, LATENCY)))[LATENCY:]


def assert_unharmed(folder, far, mic, near):
    summary, as_files = clean(folder, far, mic)
    as_agent, codes = in_timeline(far, mic)
    plain = stoi(near, streamed(far, mic, RATE), RATE)
    assert stoi(near, as_files, RATE) > plain - AUDIBLE_STOI
    assert stoi(near, in_capture(far, mic), RATE) > plain - AUDIBLE_STOI
    # A timeline reads the far end 5 ms later, unless the echo has no delay to spare.
    ends = (pcm(end).ravel()[: len(mic)] for end in (np.pad(far, (RATE // 200, 0))[: len(far)], mic))
    lagged = stoi(near, streamed(*ends, RATE) / 32768, RATE)
    assert stoi(near, as_agent, RATE) > min(plain, lagged) - AUDIBLE_STOI
    assert not HARMFUL & (codes | {warning.code for warning in summary.warnings})


@pytest.mark.parametrize("echo", [HEADSET, LOUDSPEAKERS], ids=["headset", "loudspeakers"])
@pytest.mark.parametrize(
    "back",
    [
        Route(60, 0),
        *(
            pytest.param(route, marks=pytest.mark.slow)
            for route in (Route(40, -15), Route(150, 6), Route(200, -15, 0.3), Route(4000, -3))
        ),
    ],
    ids=["mixed in", "sidetone", "mixed in louder", "the other side's room", "played back"],
)
def test_a_voice_that_comes_back_is_kept(tmp_path, echo, back):
    assert_unharmed(tmp_path, *conversation(0, echo, back))


@pytest.mark.parametrize("back", [Route(60, 6), Route(200, 3, 0.03)], ids=["mixed in", "a dry loudspeaker"])
@pytest.mark.slow
def test_a_louder_copy_of_the_calls_first_words_is_no_proof(tmp_path, back):
    assert_unharmed(tmp_path, *conversation(0, HEADSET, back, turn=6, near_first=True))


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_each_end_may_hold_the_other_at_any_level_and_delay(tmp_path, seed):
    rng = np.random.default_rng([33, seed])
    echo, back = (
        Route(np.exp(rng.uniform(np.log(15), np.log(600))), rng.uniform(-30, 0), rng.choice([0, 0.05, 0.3]))
        for _ in range(2)
    )
    call = conversation(seed, echo, back, rng.integers(2, 6), rng.uniform(-0.5, 1), rng.random() < 0.5)
    assert_unharmed(tmp_path, *call)


@needs_pipes
@pytest.mark.parametrize("back", [Route(60, 0), Route(200, -15, 0.3)])
def test_no_warning_advises_a_run_that_would_cancel_it(tmp_path, back):
    far, mic, _ = conversation(1, HEADSET, back)
    for summary in clean(tmp_path, far, mic, line_up=False)[0], through_a_pipe(tmp_path, far, mic):
        assert [warning.code for warning in summary.warnings] == ["no_echo"]


def test_a_voicemail_that_is_played_back_minutes_later_is_no_lost_echo(tmp_path):
    rng = np.random.default_rng(2)
    prompt, message = speech(rng, 8), speech(rng, 10)
    far = np.r_[prompt, np.zeros(5 * RATE), speech(rng, 70), 2 * message]
    mic = np.r_[LOUDSPEAKERS.of(rng, prompt), message, np.zeros(75 * RATE)] + noise(rng, len(far), -70)
    assert clean(tmp_path, far, mic)[0].warnings == ()


@pytest.mark.parametrize("fault", ["starts late", "starts early", "stalls"])
def test_lining_up_a_true_echo_does_not_bring_the_voice_within_reach(fault):
    far, mic, near = conversation(3, LOUDSPEAKERS, Route(30, 0))
    plain = stoi(near, streamed(far, mic, RATE), RATE)
    mic, near = (
        np.pad(x, (3 * RATE, 0)) if fault == "starts early" else lost(x, 3 * (fault == "stalls"), 0.3)
        for x in (mic, near)
    )
    out, start = cancel(far, mic, RATE), 8.5 + 3 * (fault == "starts early")
    assert stoi(near, out, RATE) > plain - AUDIBLE_STOI
    assert removed(mic, out, start, start + 2.5) > 25


@pytest.mark.parametrize("echo", [LOUDSPEAKERS, Route(40, -10)], ids=["a room", "a wire"])
@pytest.mark.parametrize("at", [0, 3], ids=["from the start", "after a stall"])
def test_a_far_end_that_is_really_late_is_followed_by_every_path(echo, at):
    rng = np.random.default_rng(4)
    far = speech(rng, 18)
    mic = lost(echo.of(rng, far) + noise(rng, len(far), -75), at, 0.16).astype(np.float32)
    far = far[: len(mic)]
    for out in cancel(far, mic, RATE), in_timeline(far, mic)[0], in_capture(far, mic):
        assert removed(mic, out, 14, 17) > 25
