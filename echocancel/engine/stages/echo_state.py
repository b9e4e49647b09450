"""The one state machine that decides what is known of the echo path, for both profiles.

The other stages only measure. Their measurements become an `Event`, and `TRANSITIONS` gives the next `State`
and the `Action` that the profile must carry out. An event with no row for the present state is ignored.
Every timer that the decision rests on is here. They count only while the far end sounds, so a state lasts
through its pauses.
"""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.layout import shared
from echocancel._stats import Status


class State(IntEnum):
    # No echo has been found in this call.
    IDLE = 0  # The far end has not sounded yet.
    SEARCHING = 1  # It has, and the searches are listening for its echo.
    NO_ECHO = 2  # They have heard none, as with a headset.
    # An echo has been found, but the filter's weights have not been seen to cancel it.
    CONVERGING = 3  # The filter is learning it.
    NONCAUSAL = 4  # It comes before the far end that caused it, so no filter can learn it.
    LOST = 5  # It has stopped.
    # The weights have been seen to work. A poor fit now means that the echo has changed, so they are kept.
    RESTORED = 6  # They come from a saved state, and the far end has not sounded yet.
    TRACKING = 7  # They explain the microphone now.
    COASTING = 8  # They did a moment ago. Pauses, loud near speech and changes of the echo all lead here.
    DORMANT = 9  # Their echo has been absent for seconds, as when the loudspeaker is muted.
    OVERTAKEN = 10  # Their echo has gone, and one that comes before the far end has taken its place.


class Event(IntEnum):
    # From the far end's level.
    FAR_SOUNDED = 0
    FAR_LOUDER = 1  # It is suddenly so much louder that what came before was only its own background.
    # From the timers.
    NOTHING_FOUND = 2
    ECHO_ABSENT = 3
    # From the filter.
    PATH_FITS = 4  # The weights explain the microphone at about their usual gain.
    PATH_UNCLEAR = 5  # They do not, or there is nothing to explain.
    PATH_PRESENT = 6  # They explain some of it, at whatever gain.
    CONVERGED = 7  # They have learned the echo that a search found.
    ECHO_PLAIN = 8  # They remove so much of the microphone that no search is needed.
    ECHO_STOPPED = 9  # The path gain has fallen to zero, and stayed there.
    # From the searches, which hear only the echo that the filter leaves.
    KNOWN_PATH_HEARD = 10  # It matches a path that has worked before.
    EARLY_ECHO = 11  # It comes before the far end.
    PATH_OVERTAKEN = 12  # It comes before the far end, and the filter's own echo has gone.
    PATH_REPLACED = 13  # It comes after the far end, and the filter's own echo has gone.
    ECHO_UNEXPLAINED = 14  # The filter explains none of it, and it is at another delay or back from a pause.
    SECOND_ECHO = 15  # It lies at taps that have no weights.
    PATH_ALTERED = 16  # It lies at taps that have weights.
    SAME_ECHO = 17  # It lies at the known delay.
    ECHO_HEARD = 18  # Any other finding.
    SKEW_FOUND = 19  # The two ends' clocks are further apart than the drift tracker assumed.
    DELAY_SLIPPED = 20  # The filter's estimate matches the microphone a few milliseconds earlier or later.


class Action(IntEnum):
    NOTHING = 0
    PLACE_FILTER = 1  # Move the window to the echo, and learn it.
    REPLACE_PATH = 2  # The same, from empty weights.
    ADD_CLUSTER = 3  # Give the filter more taps where the echo is.
    RECALL_PATH = 4  # Go back to the weights of a known path.
    RELEARN = 5  # Raise the weights' covariance, so that they adapt faster.
    NOTE_DELAY = 6
    NOTE_LEAD = 7  # Note by how much the echo comes before the far end.
    RESTART_SEARCH = 8  # From now on the search hears the filter's error, and not the microphone.
    FOLLOW_PATH = 9  # Read the delay from the weights, and keep the window around it.
    FORGET_FINDINGS = 10  # What the searches hold is of an echo that has ended.
    CORRECT_SKEW = 11
    SLIP_WINDOW = 12  # Move the window and the weights with the echo.


NONE_FOUND = State.IDLE, State.SEARCHING, State.NO_ECHO
LEARNING = State.CONVERGING, State.LOST
WITHOUT_PATH = (*NONE_FOUND, *LEARNING, State.NONCAUSAL)
ALIGNED_PATH = State.RESTORED, State.TRACKING, State.COASTING, State.DORMANT
WITH_PATH = (*ALIGNED_PATH, State.OVERTAKEN)
ALIGNED = (*LEARNING, *ALIGNED_PATH)
EARLY = State.NONCAUSAL, State.OVERTAKEN
HEARD = (State.CONVERGING, State.RESTORED, State.TRACKING, State.COASTING, *EARLY)


class Transition(NamedTuple):
    event: Event
    states: tuple[State, ...]
    then: State | None  # None leaves the state as it is.
    action: Action = Action.NOTHING


def _but(states: tuple[State, ...], left_out: State) -> tuple[State, ...]:
    return tuple(state for state in states if state != left_out)


TRANSITIONS = (
    Transition(Event.FAR_SOUNDED, (State.IDLE,), State.SEARCHING),
    Transition(Event.FAR_SOUNDED, (State.RESTORED,), State.COASTING),
    Transition(Event.FAR_LOUDER, (State.NO_ECHO,), State.SEARCHING),
    Transition(Event.NOTHING_FOUND, (State.SEARCHING,), State.NO_ECHO),
    Transition(Event.ECHO_ABSENT, (State.CONVERGING, State.NONCAUSAL), State.LOST),
    Transition(Event.ECHO_ABSENT, (State.TRACKING, State.COASTING, State.OVERTAKEN), State.DORMANT),
    Transition(Event.PATH_FITS, WITH_PATH, State.TRACKING),
    Transition(Event.PATH_UNCLEAR, (State.TRACKING,), State.COASTING),
    Transition(Event.PATH_PRESENT, (State.TRACKING,), None, Action.FOLLOW_PATH),
    Transition(Event.PATH_PRESENT, _but(WITH_PATH, State.TRACKING), State.COASTING, Action.FOLLOW_PATH),
    Transition(Event.CONVERGED, LEARNING, State.COASTING, Action.RESTART_SEARCH),
    Transition(Event.ECHO_STOPPED, LEARNING, None, Action.FORGET_FINDINGS),
    Transition(Event.ECHO_PLAIN, WITHOUT_PATH, State.COASTING, Action.RESTART_SEARCH),
    Transition(
        Event.KNOWN_PATH_HEARD, _but(tuple(State), State.TRACKING), State.COASTING, Action.RECALL_PATH
    ),
    Transition(Event.EARLY_ECHO, WITHOUT_PATH, State.NONCAUSAL, Action.NOTE_LEAD),
    Transition(Event.PATH_OVERTAKEN, WITH_PATH, State.OVERTAKEN, Action.NOTE_LEAD),
    Transition(Event.PATH_REPLACED, WITH_PATH, State.CONVERGING, Action.REPLACE_PATH),
    Transition(Event.ECHO_UNEXPLAINED, LEARNING, State.CONVERGING, Action.PLACE_FILTER),
    Transition(Event.SECOND_ECHO, ALIGNED, State.CONVERGING, Action.ADD_CLUSTER),
    Transition(Event.PATH_ALTERED, (State.TRACKING,), None, Action.RELEARN),
    Transition(Event.PATH_ALTERED, _but(ALIGNED_PATH, State.TRACKING), State.COASTING, Action.RELEARN),
    Transition(Event.SAME_ECHO, (State.CONVERGING,), None, Action.NOTE_DELAY),
    Transition(Event.ECHO_HEARD, (*NONE_FOUND, State.LOST, *EARLY), State.CONVERGING, Action.PLACE_FILTER),
    Transition(Event.ECHO_HEARD, (State.DORMANT,), State.COASTING),
    Transition(Event.SKEW_FOUND, ALIGNED, None, Action.CORRECT_SKEW),
    Transition(Event.DELAY_SLIPPED, ALIGNED, None, Action.SLIP_WINDOW),
)

_STATES = {int(state): state for state in State}  # Looking one up is quicker than calling the enum.
STATUS: dict[State, Status] = {
    State.IDLE: "idle",
    State.SEARCHING: "searching",
    State.NO_ECHO: "no_echo",
    State.CONVERGING: "cancelling",
    State.NONCAUSAL: "uncancelled",
    State.LOST: "no_echo",
    State.RESTORED: "idle",
    State.TRACKING: "cancelling",
    State.COASTING: "cancelling",
    State.DORMANT: "no_echo",
    State.OVERTAKEN: "uncancelled",
}

# These count steps of 10 ms in which the far end is loud.
SEARCH_STEPS = 300  # The search gives up after 3 s. It needs 0.2 s, but far longer in double talk.
PATIENCE_STEPS = 3000  # A call that has had an echo waits 30 s, because a headset is then less likely.
_EXPECTED_STEPS = 250  # A first echo is expected for 2.5 s, less and less through the last third.
# These count hops of 5 ms in which the far end is active.
ABSENT_HOPS = 500  # After 2.5 s with no sign of an echo, it counts as absent.
_FRESH_HOPS = 20  # A sign of an echo is fresh for 0.1 s.
_PAUSE_HOPS = 100  # After 0.5 s with none, the echo has paused.
CONVERGING_HOPS = 120  # New taps get 0.6 s to learn, before their fit counts as convergence.
PLAIN_HOPS = 100  # The filter must remove most of the microphone for 0.5 s, if no search backs it up.

# The far end is suddenly louder when its peak power is 15 dB above that peak's mean over the last 0.5 s.
_SUDDEN_RISE, _PEAK_RATE = 30.0, 0.02
_LOUDER = 10.0  # Whenever its peak has grown by 10 dB, a faint echo may show, so one is plausible again.
_NO_ROW = -1

_SCALARS = np.dtype(
    [
        ("state", "i8"),
        ("delay", "f8"),  # samples from the far end to the strongest echo that the filter works on
        ("early_delay", "f8"),  # the same, and negative, for an echo that comes before the far end
        ("slipped", "f8"),  # samples by which it has slipped in this call
        ("searched_steps", "i8"),  # of loud far end since it first sounded, or was suddenly louder
        ("mean_peak", "f8"),
        ("unheard_steps", "i8"),  # of loud far end since the last sign of an echo, or since it grew louder
        ("tried_peak", "f8"),  # the far end's peak power when that count began
        ("absent_hops", "i8"),  # of active far end since the last sign of an echo
        ("placed_hops", "i8"),  # of active far end since the filter was last placed on an echo
        ("plain_hops", "i8"),  # of active far end for which the filter has removed most of the microphone
    ]
)


class EchoState(NamedTuple):
    next_states: np.ndarray  # (states, events): TRANSITIONS as arrays, with _NO_ROW where it has no row
    actions: np.ndarray
    now: np.ndarray  # (1,) of _SCALARS

    @property
    def state(self) -> State:
        return _STATES[self.now.item()[0]]

    @property
    def path_delay(self) -> float:
        """The samples from the far end to the echo that the filter works on."""
        return self.now["delay"].item()

    def heard(self) -> tuple[State, float | None]:
        """The state, and the samples from the far end to the echo that is heard, or None if there is none."""
        number, delay, early_delay = self.now.item()[:3]  # in the order of _SCALARS
        state = _STATES[number]
        return state, (early_delay if state in EARLY else delay) if state in HEARD else None

    def has_converged(self, removes_echo: bool) -> bool:
        """Whether trusted weights are at work. A filter that is still on trial can remove sound by chance."""
        return removes_echo and self.state in (State.TRACKING, State.COASTING)

    def restore(self, delay: float, has_weights: bool) -> None:
        """Start from the echo of a saved state."""
        self.now["state"], self.now["delay"] = State.RESTORED if has_weights else State.CONVERGING, delay


def new_echo_state() -> EchoState:
    next_states, actions = _as_arrays()
    return EchoState(next_states, actions, np.zeros(1, _SCALARS))


@cache
def _as_arrays() -> tuple[np.ndarray, np.ndarray]:
    next_states = np.full((len(State), len(Event)), _NO_ROW, np.int64)
    actions = np.full_like(next_states, Action.NOTHING)
    for event, states, then, action in TRANSITIONS:
        for state in states:
            next_states[state, event], actions[state, event] = state if then is None else then, action
    return shared((next_states, actions))


@inlined
def expects(echo: EchoState, event: int) -> bool:
    """Whether the table has a row for `event` in the present state."""
    return echo.next_states[echo.now[0].state, event] != _NO_ROW


@inlined
def fire(echo: EchoState, event: int) -> int:
    """Make the transition for `event`, and return its `Action`. Nothing else changes the state."""
    now = echo.now[0]
    action = echo.actions[now.state, event]
    if expects(echo, event):
        now.state = echo.next_states[now.state, event]
    return action


@inlined
def has_found_echo(echo: EchoState) -> bool:
    """Whether this call has had an echo at any time."""
    return echo.now[0].state not in NONE_FOUND


@inlined
def hears_echo(echo: EchoState) -> bool:
    """Whether there was an echo in the far end's last seconds."""
    return echo.now[0].state in HEARD


@inlined
def has_path(echo: EchoState) -> bool:
    """Whether the filter's weights have been seen to work."""
    return echo.now[0].state in WITH_PATH


@inlined
def is_tracking(echo: EchoState) -> bool:
    return echo.now[0].state == State.TRACKING


@inlined
def is_early(echo: EchoState) -> bool:
    """Whether the echo comes before the far end."""
    return echo.now[0].state in EARLY


@inlined
def is_aligned(echo: EchoState) -> bool:
    """Whether the filter lies over an echo that it can learn."""
    return echo.now[0].state in ALIGNED


@inlined
def has_fresh_sign(echo: EchoState) -> bool:
    """Whether the far end's very last sounds have come back."""
    return echo.now[0].absent_hops < _FRESH_HOPS


@inlined
def is_newly_placed(echo: EchoState) -> bool:
    """Whether the filter has had its taps or weights for less than 0.1 s of far end."""
    return echo.now[0].placed_hops < _FRESH_HOPS


@inlined
def has_paused(echo: EchoState) -> bool:
    """Whether the far end has lately played without its echo, so that a filter may have unlearned it."""
    return echo.now[0].absent_hops > _PAUSE_HOPS


@inlined
def looks_back(echo: EchoState) -> bool:
    """Whether to search the delays that the call began with. An absent echo is sought there in turns."""
    return echo.now[0].absent_hops // ABSENT_HOPS % 2 == 1


@inlined
def echo_delay(echo: EchoState) -> float:
    """Return the samples from the far end to its echo. They are negative if the echo comes first."""
    return echo.now[0].early_delay if is_early(echo) else echo.now[0].delay


@inlined
def is_plausible(echo: EchoState) -> bool:
    """Whether the far end has not yet played for so long without an echo that there can be none."""
    return echo.now[0].unheard_steps < (PATIENCE_STEPS if has_found_echo(echo) else SEARCH_STEPS)


@inlined
def has_given_up(echo: EchoState) -> bool:
    """Whether the searches have heard no echo in all of this call."""
    return echo.now[0].state == State.NO_ECHO


@inlined
def expectation(echo: EchoState) -> float:
    """Return how far an echo is still expected. It falls from 1 to 0 as the far end plays and none comes."""
    return min(max((_EXPECTED_STEPS - echo.now[0].unheard_steps) / (_EXPECTED_STEPS / 3), 0.0), 1.0)


@inlined
def count_far_steps(echo: EchoState, loud: bool, peak: float, steps: int) -> None:
    """Take some steps of the far end: whether it was loud in them, and its peak power."""
    now = echo.now[0]
    if loud:
        now.searched_steps, now.unheard_steps = now.searched_steps + steps, now.unheard_steps + steps
        fire(echo, Event.FAR_SOUNDED)
    if peak > _LOUDER * now.tried_peak or (has_found_echo(echo) and not now.absent_hops):
        now.unheard_steps, now.tried_peak = 0, peak
    if peak > _SUDDEN_RISE * now.mean_peak:
        now.searched_steps = 0
        fire(echo, Event.FAR_LOUDER)
    now.mean_peak += steps * _PEAK_RATE * (peak - now.mean_peak)
    if now.searched_steps >= SEARCH_STEPS:
        fire(echo, Event.NOTHING_FOUND)


@inlined
def count_active_hops(echo: EchoState, hops: int) -> None:
    """Take some hops in which the far end was active, and so its echo was due."""
    now = echo.now[0]
    now.absent_hops = 0 if is_tracking(echo) else now.absent_hops + hops
    now.placed_hops += hops
    if now.absent_hops >= ABSENT_HOPS:
        fire(echo, Event.ECHO_ABSENT)


@inlined
def judge_convergence(echo: EchoState, hops: int, plain: bool, present: bool, well_fitted: bool) -> int:
    """Take the filter's results over some active hops, and return the `Action` if it has now converged.

    `plain` is whether it removes most of the microphone, and the other two are degrees of its path's fit.
    """
    now = echo.now[0]
    now.plain_hops = now.plain_hops + hops if plain else 0
    if now.plain_hops > PLAIN_HOPS and present:
        return fire(echo, Event.ECHO_PLAIN)
    if now.placed_hops > CONVERGING_HOPS and well_fitted:
        return fire(echo, Event.CONVERGED)
    return Action.NOTHING


@inlined
def note_sign(echo: EchoState) -> None:
    """An echo has just been heard."""
    echo.now[0].absent_hops = 0


@inlined
def note_delay(echo: EchoState, samples: float) -> None:
    """An echo has just been heard, so many samples after the far end."""
    echo.now[0].delay = samples
    note_sign(echo)


@inlined
def note_early_delay(echo: EchoState, samples: float) -> None:
    echo.now[0].early_delay = samples


@inlined
def note_placing(echo: EchoState) -> None:
    """The filter has just been given new taps or new weights."""
    echo.now[0].placed_hops = 0


@inlined
def lengthen_delay(echo: EchoState, samples: float, limit: float) -> None:
    now = echo.now[0]
    now.delay = min(max(now.delay + samples, -limit), limit)
    now.early_delay = min(max(now.early_delay + samples, -limit), limit)


@inlined
def note_slip(echo: EchoState, samples: float, limit: float) -> None:
    """The echo has just been heard, and has stepped `samples` later."""
    lengthen_delay(echo, samples, limit)
    note_sign(echo)
    echo.now[0].slipped += samples


@inlined
def lose_echo(echo: EchoState) -> None:
    """The far end has skipped, so the echo counts as absent until it is heard again."""
    echo.now[0].absent_hops = ABSENT_HOPS
    fire(echo, Event.ECHO_ABSENT)


@inlined
def slipped_samples(echo: EchoState) -> float:
    """Return how much later all the slips of this call have made the echo."""
    return echo.now[0].slipped
