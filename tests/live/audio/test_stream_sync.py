"""Two streams on simulated clocks. Each carries a ramp that tells the time, so a pair shows its own skew."""

import numpy as np
import pytest

from echocancel.live.audio.stream_sync import Inlet, TwoClockSync

RATE, PERIOD = 2_000, 40  # the rate matters little, and a low one is quick


def pair_up(seconds, ppm=0, lead=0.0, far_start=0.0, far_arrival=lambda time: time):
    """Returns the pairing, the time of each block, and how much newer its far end was than its mic."""
    rng = np.random.default_rng(0)
    far, mic = Inlet(RATE, RATE, 1, trimmable=True), Inlet(RATE, RATE, 1)
    pairing, events = TwoClockSync(far, mic, RATE, lead), []
    for inlet, start, rate, arrival in (
        (far, far_start, RATE * (1 + ppm / 1e6), far_arrival),
        (mic, 0.003, RATE, lambda time: time),
    ):
        for times in (start + np.arange(seconds * RATE) / rate).reshape(-1, PERIOD):
            if (when := arrival(times[-1])) is not None:
                events.append((when, inlet, times))
    rows = []
    for when, inlet, times in sorted(events, key=lambda event: event[0]):
        inlet.put(np.float32(times)[:, None], when + rng.exponential(0.001))
        played, heard = pairing.take()
        assert len(played) == len(heard)
        if len(heard) and when < seconds - 1:
            rows.append((heard[-1, 0], played[-1, 0] - heard[-1, 0]))
    return pairing, *np.transpose(rows)


def test_streams_that_start_apart_are_lined_up_and_then_left_alone():
    pairing, _, skew = pair_up(30, far_start=0.777)
    assert np.abs(skew).max() < 0.003
    assert np.ptp(skew) < 1e-4
    assert pairing.dropouts == pairing.far.resampler.trim == 0


def test_a_loopback_gets_its_lead():
    _, _, skew = pair_up(3, lead=0.03)
    assert skew == pytest.approx(0.03, abs=0.003)


@pytest.mark.parametrize("ppm", [-500, 150])
def test_drifting_clocks_stay_in_step_with_no_jump(ppm):
    pairing, _, skew = pair_up(150, ppm)  # uncorrected, they would part by 75 and 22 ms
    assert np.abs(skew).max() < 0.01
    assert np.abs(np.diff(skew)).max() < 1e-3
    assert pairing.far.resampler.trim * 1e6 == pytest.approx(ppm, rel=0.15)
    assert pairing.dropouts == 0


def test_a_late_far_end_is_counted_and_resumes_exactly_in_step():
    pairing, times, skew = pair_up(8, far_arrival=lambda time: 3.4 if 3 < time < 3.4 else time)
    assert pairing.dropouts == 1
    assert skew[times > 3.5] == pytest.approx(skew[0], abs=1e-4)


@pytest.mark.parametrize("gap", [0.06, 1.5])
def test_lost_far_frames_are_counted_and_the_streams_return_to_step(gap):
    pairing, times, skew = pair_up(20, far_arrival=lambda time: None if 3 < time < 3 + gap else time)
    assert pairing.dropouts >= 1
    assert np.abs(skew[times > 8]).max() < 0.003
    assert pairing.far.resampler.trim == 0
