"""Transparent mode: where there can be no echo, the microphone passes untouched.

The suppressor steps aside when the far end has been silent for longer than an echo lasts. It also does when
the state machine has given up on finding an echo, as with a headset. Then the filters' estimate is left out
as well, since all that they could remove is voice. Both come back at once, and leave gradually.

In a call that has never had an echo the filters rest meanwhile. The phase search goes on, and wakes them.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel.engine.stages.echo_state import (
    EchoState,
    echo_delay,
    expectation,
    has_found_echo,
    has_given_up,
    has_path,
    hears_echo,
    is_newly_placed,
    is_plausible,
    slipped_samples,
)

_RING_STEPS = 80  # A room rings for up to 0.8 s after the far end's last sound has reached it.
_FADE = 1 / 30  # Per step. Stepping aside takes 0.3 s, so that it does not click.

_SCALARS = np.dtype([("subtracting", "f8"), ("suppressing", "f8")])


class TransparentMode(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS
    echo_steps: int  # after the far end's last sound, in which its echo may still be heard


class PathReport(NamedTuple):
    """What is known of the echo path, for the stages after the filters."""

    found: bool  # this call has had an echo
    heard: bool  # it has had one in the far end's last seconds
    has_path: bool  # the filter has been seen to work on it
    recalled: bool  # it has just gone back to a known path
    delay: float  # in samples
    slipped: float  # the samples of all its slips so far
    subtracting: float  # from 0 to 1: how much of the filters' work to use,
    suppressing: float  # how much of the suppressor's,
    expectation: float  # and how far an echo is expected, whether or not it has been found


def new_transparent_mode(max_lag: int) -> TransparentMode:
    """`max_lag` is the longest delay, in hops."""
    return TransparentMode(np.zeros(1, _SCALARS), max_lag // 2 + _RING_STEPS)


@inlined
def fade(mode: TransparentMode, echo: EchoState, suspected: bool, quiet_steps: int) -> None:
    """Take a step. An echo that is `suspected` ends transparent mode before the searches are sure of it."""
    now, plausible = mode.now[0], suspected or is_plausible(echo)
    now.subtracting = 1.0 if plausible else max(now.subtracting - _FADE, 0.0)
    now.suppressing = (
        1.0 if plausible and quiet_steps < mode.echo_steps else max(now.suppressing - _FADE, 0.0)
    )


@inlined
def lets_filters_rest(mode: TransparentMode, echo: EchoState) -> bool:
    return has_given_up(echo) and not mode.now[0].subtracting


@inlined
def path_report(mode: TransparentMode, echo: EchoState, frozen: bool) -> PathReport:
    """While the filters are `frozen`, the suppressor steps aside too."""
    now = mode.now[0]
    suppressing = 0.0 if frozen else now.suppressing
    return PathReport(
        found=has_found_echo(echo),
        heard=hears_echo(echo),
        has_path=has_path(echo),
        recalled=has_path(echo) and is_newly_placed(echo),
        delay=echo_delay(echo),
        slipped=slipped_samples(echo),
        subtracting=now.subtracting,
        suppressing=suppressing,
        expectation=suppressing * expectation(echo),
    )
