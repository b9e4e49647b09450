"""No stage writes another's state. The kernels run uncompiled, and every change is traced to its author."""

import sys
from functools import cache
from pathlib import Path

import numpy as np

from echocancel._native import interpreter, layout
from echocancel.engine.config import checked_config
from echocancel.engine.room import loop
from echocancel.engine.room.profile import Room
from echocancel.engine.stages import echo_state
from echocancel.engine.stages.echo_state import State
from echocancel.engine.stages.filter_bank import FilterBank
from tests.signals import echo, noise, speech

RATE, HOP, ROOM = 8000, 40, Path(loop.__file__).parent


@cache
def stage_of(file):
    """The folder or the single file of a stage, or None for code that works on whatever it is given."""
    path = Path(file)
    if path.is_relative_to(ROOM):
        return path.relative_to(ROOM).parts[0]
    return "echo_state" if file == echo_state.__file__ else None


def arrays_of(state, owner=None, name="stages"):
    if isinstance(state, np.ndarray) and state.flags.writeable:
        yield name, owner, state
    elif hasattr(state, "_fields") and not isinstance(state, FilterBank):  # The bank's scratch is everyone's.
        owner = stage_of(sys.modules[type(state).__module__].__file__) or owner
        for field, value in state._asdict().items():
            yield from arrays_of(value, owner, f"{name}.{field}")


def writes(stages, far, mic):
    """Run one hop, and return the stage that wrote each array, with the array's name and its owner."""
    arrays, authors, found = list(arrays_of(stages)), ["loop.py"], set()
    before = [array.tobytes() for *_, array in arrays]

    def settle():
        for index, (name, owner, array) in enumerate(arrays):
            if (now := array.tobytes()) != before[index]:
                before[index] = now
                found.add((authors[-1], name, owner))

    def trace(frame, event, _):
        if (stage := stage_of(frame.f_code.co_filename)) in (None, authors[-1]):
            return None
        settle()
        authors.append(stage)
        frame.f_trace_lines = False
        return leave

    def leave(frame, event, _):
        if event == "return":
            settle()
            authors.pop()

    tracer = sys.gettrace()
    sys.settrace(trace)
    try:
        interpreter.call(loop.run, stages, far, mic, np.empty(HOP, np.float32))
    finally:
        sys.settrace(tracer)
    return found


def test_each_array_is_written_only_by_its_own_stage():
    """The hops that are traced are those in which a call with two routes first takes each transition."""
    rng = np.random.default_rng(0)
    far, routes = speech(rng, 7, RATE), abs(np.arange(7 * RATE) / RATE - 4) > 1.5
    mic = np.where(routes, echo(rng, far, RATE, 200), echo(rng, far, RATE, 500)) + noise(rng, len(far), -70)
    config = checked_config(RATE, "room", "normal", 1, 1, None, 600)
    room, seen, found = Room(config), set(), set()
    (copy, _), stages = layout.gathered(loop.new_stages(config)), room.stages
    pairs = [
        (ours, theirs) for (*_, ours), (*_, theirs) in zip(arrays_of(copy), arrays_of(stages), strict=True)
    ]
    for ends in zip(far.reshape(-1, HOP), mic.reshape(-1, HOP), strict=True):
        for ours, theirs in pairs:
            ours[...] = theirs
        room.process(*ends, np.empty(HOP, np.float32))
        change = (
            copy.echo.state,
            stages.echo.state,
            abs(copy.aligner.offset - stages.aligner.offset) > HOP,
        )
        if change not in seen:
            seen.add(change)
            found |= writes(copy, *ends)
    assert {(State.SEARCHING, State.CONVERGING, True), (State.COASTING, State.COASTING, True)} <= seen
    assert len({author for author, *_ in found}) >= 10
    # A stage may hand an array of its own to another's function, to be filled with that function's result.
    results = (
        "spectra.played",
        "spectra.candidate",
        "filter.guarded",
        "filter.output",
        "filter.gains",
        "amplitudes",
    )
    assert not {name for author, name, owner in found if author != owner and not name.endswith(results)}
