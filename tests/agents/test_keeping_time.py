"""Transports and clocks that misbehave: the echo still goes, at no more latency than is needed."""

import math

import pytest

from echocancel import Stats
from echocancel.agents import Timeline
from echocancel.agents._pairing.hold import Hold
from tests.agents.server import GONE_DB, Call, logged
from tests.agents.speakerphone import ROUND_TRIP_MS, words


@pytest.mark.parametrize("seconds", [2.5, 12])
def test_a_stall_and_its_burst_cost_no_echo(seconds):
    call = Call(4 + math.ceil(seconds))
    call.speak(0.2, 3)
    call.speak(3.5, 2, seed=1)
    call.speak(2.9 + seconds, 1, seed=2)
    call.run(held=[(3, 3 + seconds)])
    assert min(call.removed_from_packets(time, time + 0.5) for time in (3.7, 4.2, 4.7)) > GONE_DB
    assert call.timeline.summary()["lost_seconds"] == 0


@pytest.mark.parametrize("seconds", [0.6, 3, 5])
def test_a_greeting_is_cancelled_when_the_first_packets_come_at_once(seconds):
    call = Call(6)
    call.speak(0.1, 3)
    call.run(held=[(0, seconds)])
    assert call.removed_from_packets(2, 3) > GONE_DB
    assert call.timeline.stats.delay_ms == pytest.approx(ROUND_TRIP_MS - 5, abs=10)
    assert call.held_ms() == 0


@pytest.mark.parametrize("packet_ms", [20, 100])
@pytest.mark.parametrize("step", [0.5, 3600])
def test_a_clock_that_steps_back_costs_no_echo(step, packet_ms):
    call = Call(6)
    call.speak(0.2, 4)
    call.at(3, setattr, call, "clock_zero", call.clock_zero - step)
    call.speak(4.6, 2, seed=1)
    call.run(packet_ms=packet_ms, jitter=0)
    assert min(call.removed(3, 4), call.removed(4.8, 5.8)) > GONE_DB


def test_a_time_of_sending_is_by_the_clock_as_it_is_after_a_step():
    call, speech = Call(6), words(2, 24000, 1)
    call.speak(0.2, 3)
    call.at(3, setattr, call, "clock_zero", 0)
    call.at(4, call.phone.play, speech, 4)
    call.at(3.9, call.timeline.playback, speech, 24000, at=4)
    call.run(jitter=0)
    assert call.removed(4.2, 5) > GONE_DB


@pytest.mark.parametrize("reading", [math.nan, math.inf, None])
def test_a_clock_that_gives_no_time_is_refused_and_the_next_call_works(reading):
    call, misreadings = Call(4), []
    call.timeline = Timeline(clock=lambda: misreadings.pop() if misreadings else call.now, suppression="off")

    def misread():
        for method in call.timeline.playback, call.timeline.capture:
            misreadings.append(reading)
            with pytest.raises(ValueError, match=f"the clock gave {reading}"):
                method(bytes(320), 8000)

    call.speak(0.2, 4)
    call.at(0, misread)
    call.at(2.9, misread)
    call.run()
    assert call.removed(3, 4) > GONE_DB


@pytest.mark.parametrize("needed_ms", [40, 130, 245])
def test_the_microphone_is_held_for_a_late_far_end_by_just_what_it_needs(needed_ms, caplog):
    call, late = Call(8), (ROUND_TRIP_MS + needed_ms) / 1000
    call.speak(0.2, 4, late)
    call.speak(5, 2, late, seed=1)
    call.run()
    summary = call.timeline.summary()
    assert call.removed_from_packets(5.1, 6) > GONE_DB
    assert needed_ms <= call.held_ms() == summary["hold_ms"] <= min(needed_ms + 25, 250)
    assert {len(data) for now, data in call.cleaned.parts if 5.5 < now < 7} == {320}
    assert (summary["status"], logged(caplog)) == ("cancelling", [])


@pytest.mark.parametrize("spare_ms", [-1, 10, 100])
def test_a_far_end_that_is_in_time_adds_no_latency(spare_ms):
    call = Call(5)
    call.speak(0.2, 6, (ROUND_TRIP_MS - spare_ms) / 1000)
    call.run(jitter=0)
    assert call.removed(4, 5) > GONE_DB
    assert call.timeline.summary()["longest_hold_ms"] == 0


def test_a_far_end_that_is_too_late_to_wait_for_adds_no_latency_and_is_named():
    call = Call(6)
    call.speak(0.2, 6, late=0.55)
    call.run()
    assert call.held_ms() == 0
    assert [warning["code"] for warning in call.timeline.summary()["warnings"]] == ["far_late"]


def test_a_program_that_runs_faster_than_its_clock_gets_its_audio_back():
    timeline = Timeline(clock=lambda: 0.0)
    timeline.playback(words(1), 24000)
    assert [len(timeline.capture(bytes(320), 8000)) for _ in range(100)] == 100 * [320]


def review(hold, seconds, delay_ms, *, far_active=True, echo=True):
    late_ms = delay_ms if delay_ms is not None and delay_ms < 0 else None
    fixed = {"drift_ppm": 0, "erle_db": 0, "converged": echo, "near_active": False}
    fixed["status"] = "uncancelled" if late_ms else "cancelling" if delay_ms else "no_echo"
    stats = Stats(delay_ms=delay_ms, far_active=far_active, uncancelled_delay_ms=late_ms, **fixed)
    for _ in range(round(10 * seconds)):
        hold.review(stats, 0.1)
    return hold.ms


def test_a_verdict_from_before_the_hold_does_not_lengthen_it_again():
    assert review(Hold(), 0.2, -85) == 0
    assert review(hold := Hold(), 10, -85) == 100
    assert review(hold, 0.5, -42) == 150


@pytest.mark.parametrize("worked", [False, True])
def test_a_hold_that_finds_no_echo_is_given_back_soon_unless_it_has_worked(worked):
    review(hold := Hold(), 1, -85, echo=False)
    review(hold, 1, 10, echo=worked)
    assert review(hold, 1, None, echo=False) == 100
    assert review(hold, 2, None, echo=False) == 100 * worked


@pytest.mark.parametrize(("delay_ms", "kept_ms"), [(10, 100), (70, 40), (300, 0), (None, 0)])
def test_a_hold_that_proves_needless_is_given_back_in_a_pause(delay_ms, kept_ms):
    review(hold := Hold(), 1, -85)
    assert review(hold, 21, delay_ms) == 100
    assert review(hold, 1, delay_ms, far_active=False) == kept_ms
