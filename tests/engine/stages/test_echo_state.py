"""The state machine by itself, uncompiled. `tests/engine/test_status.py` drives it with audio."""

from typing import get_args

import pytest

from echocancel._native.interpreter import call
from echocancel._stats import Status
from echocancel.engine.stages import echo_state as machine
from echocancel.engine.stages.echo_state import STATUS, TRANSITIONS, Action, Event, State

ROWS = [(state, row) for row in TRANSITIONS for state in row.states]


def in_state(state):
    echo = machine.new_echo_state()
    echo.now["state"] = state
    return echo


def play(echo, steps, peak=1.0, loud=True):
    for _ in range(steps):
        call(machine.count_far_steps, echo, loud, peak, 1)
    return echo.state


def wait(echo, hops):
    call(machine.count_active_hops, echo, hops)
    return echo.state


@pytest.mark.parametrize(
    "story",
    [
        "FAR_SOUNDED SEARCHING, ECHO_HEARD CONVERGING PLACE_FILTER, SAME_ECHO CONVERGING NOTE_DELAY, "
        "CONVERGED COASTING RESTART_SEARCH, PATH_FITS TRACKING, PATH_PRESENT TRACKING FOLLOW_PATH",
        "FAR_SOUNDED SEARCHING, NOTHING_FOUND NO_ECHO, FAR_SOUNDED NO_ECHO, FAR_LOUDER SEARCHING, "
        "NOTHING_FOUND NO_ECHO, ECHO_HEARD CONVERGING PLACE_FILTER, ECHO_ABSENT LOST, NOTHING_FOUND LOST",
        "ECHO_PLAIN COASTING RESTART_SEARCH, PATH_FITS TRACKING, PATH_UNCLEAR COASTING, ECHO_ABSENT DORMANT, "
        "PATH_UNCLEAR DORMANT, PATH_PRESENT COASTING FOLLOW_PATH",
        "ECHO_PLAIN COASTING RESTART_SEARCH, PATH_REPLACED CONVERGING REPLACE_PATH, PATH_FITS CONVERGING, "
        "KNOWN_PATH_HEARD COASTING RECALL_PATH, PATH_FITS TRACKING, KNOWN_PATH_HEARD TRACKING",
        "ECHO_PLAIN COASTING RESTART_SEARCH, PATH_FITS TRACKING, PATH_ALTERED TRACKING RELEARN, "
        "DELAY_SLIPPED TRACKING SLIP_WINDOW, SKEW_FOUND TRACKING CORRECT_SKEW, "
        "SECOND_ECHO CONVERGING ADD_CLUSTER, ECHO_HEARD CONVERGING",
        "EARLY_ECHO NONCAUSAL NOTE_LEAD, SKEW_FOUND NONCAUSAL, ECHO_HEARD CONVERGING PLACE_FILTER",
        "ECHO_PLAIN COASTING RESTART_SEARCH, EARLY_ECHO COASTING, PATH_OVERTAKEN OVERTAKEN NOTE_LEAD, "
        "PATH_FITS TRACKING",
    ],
    ids=["plain call", "headset", "muted", "routes", "second echo", "far end late", "far end falls behind"],
)
def test_a_calls_events_lead_to_the_right_states_and_actions(story):
    echo = machine.new_echo_state()
    for event, state, action, *_ in (f"{step} NOTHING".split() for step in story.split(", ")):
        assert (Action(call(machine.fire, echo, Event[event])), echo.state) == (Action[action], State[state])


def test_an_event_without_a_row_is_ignored_and_none_has_two():
    with_rows = {(state, row.event) for state, row in ROWS}
    assert len(with_rows) == len(ROWS)
    for state, event in {(state, event) for state in State for event in Event} - with_rows:
        echo = in_state(state)
        assert not call(machine.expects, echo, event)
        assert (call(machine.fire, echo, event), echo.state) == (Action.NOTHING, state)


def test_every_state_event_and_action_is_used_and_no_state_is_a_trap():
    assert {row.event for row in TRANSITIONS} == set(Event)
    assert {row.action for row in TRANSITIONS} == set(Action)
    assert {row.then for row in TRANSITIONS} - {None} == set(State) - {State.IDLE, State.RESTORED}
    assert set(STATUS) == set(State) and set(STATUS.values()) == set(get_args(Status))
    leading_there = {State.TRACKING}
    for _ in State:
        leading_there |= {state for state, row in ROWS if row.then in leading_there}
    assert leading_there == set(State)


def test_the_search_gives_up_after_three_seconds_of_sound_whatever_the_pauses():
    echo = machine.new_echo_state()
    assert play(echo, 1000, 1e-14, loud=False) == State.IDLE
    assert play(echo, 280) == play(echo, 1000, loud=False) == State.SEARCHING
    assert play(echo, 30) == play(echo, 1000, loud=False) == State.NO_ECHO


def test_a_far_end_that_rises_out_of_its_own_hiss_is_searched_again_but_a_loud_word_is_not():
    echo = machine.new_echo_state()
    assert play(echo, 400, 1e-8) == State.NO_ECHO
    assert play(echo, 250, 1e-3) == State.SEARCHING
    assert play(echo, 100, 1e-3) == play(echo, 10, 2e-2) == State.NO_ECHO
    assert call(machine.is_plausible, echo)


@pytest.mark.parametrize(("state", "steps"), [(State.SEARCHING, 300), (State.DORMANT, 3000)])
def test_an_echo_stays_plausible_ten_times_as_long_in_a_call_that_has_had_one(state, steps):
    echo = in_state(state)
    wait(echo, 1)
    play(echo, steps - 10)
    assert call(machine.is_plausible, echo)
    play(echo, 20)
    assert not call(machine.is_plausible, echo)


@pytest.mark.parametrize(("state", "then"), [(State.COASTING, State.DORMANT), (State.CONVERGING, State.LOST)])
def test_an_echo_is_absent_after_two_and_a_half_seconds_without_a_sign(state, then):
    echo = in_state(state)
    wait(echo, 490)
    call(machine.note_sign, echo)
    assert wait(echo, 490) == state
    assert wait(echo, 10) == then
    assert wait(in_state(State.TRACKING), 10_000) == State.TRACKING


def test_convergence_takes_time_and_a_good_fit_or_else_a_plain_echo():
    def judged(echo, **fit):
        wait(echo, 80)
        call(machine.judge_convergence, echo, 80, *(name in fit for name in ("plain", "present", "fitted")))
        return echo.state

    echo = in_state(State.CONVERGING)
    assert judged(echo, fitted=True) == judged(echo) == State.CONVERGING
    assert judged(echo, fitted=True) == State.COASTING
    echo = in_state(State.SEARCHING)
    assert judged(echo, plain=True, present=True) == judged(echo, fitted=True) == State.SEARCHING
    assert judged(echo, plain=True, present=True) == State.SEARCHING
    assert judged(echo, plain=True, present=True) == State.COASTING
