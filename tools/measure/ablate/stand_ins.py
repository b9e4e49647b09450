"""What runs in a kernel's place while its mechanism is switched off.

A stand-in takes its kernel's arguments and returns the same type. It does what the engine would do if the
mechanism had never been written, and no more harm than that. It may call the kernel that it stands in for.
"""

from typing import Any

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lane_math import fill
from echocancel._native.lanes import Lanes, lanes
from echocancel.engine.room.alignment.drift import Drift, track_drift
from echocancel.engine.room.delay.envelope_search import EnvelopeSearch, envelope_lag, find_envelope
from echocancel.engine.room.delay.estimator import EARLIEST_LAG, DelayEstimator, Finding, restart_phase_search
from echocancel.engine.room.echo_path.control import Controlled
from echocancel.engine.room.echo_path.known_paths import NO_PATH, KnownPaths, Match, recognise_path
from echocancel.engine.room.echo_path.transparent_mode import TransparentMode, fade
from echocancel.engine.room.subtractor.mixer import _MIC, _around
from echocancel.engine.room.subtractor.operations import start_filters
from echocancel.engine.room.subtractor.path_gain import PathGain, track_gain
from echocancel.engine.room.subtractor.results import FilterOutput
from echocancel.engine.room.subtractor.subtractor import Subtractor, _adapt
from echocancel.engine.stages.delay_search import _MEMORY, NOT_FOUND
from echocancel.engine.stages.echo_state import EchoState
from echocancel.engine.stages.filter_bank import FilterBank
from echocancel.filters.subband import skip_update


@inlined
def nothing(*arguments: Any) -> None:
    pass


@inlined
def never(*arguments: Any) -> bool:
    return False


@inlined
def zero(*arguments: Any) -> float:
    return 0.0


@inlined
def ones(*arguments: Any) -> Lanes:
    return lanes(1.0)


@inlined
def first_argument(*arguments: Any) -> Any:
    return arguments[0]


@inlined
def steady_memory(*arguments: Any) -> float:
    return _MEMORY


@inlined
def not_found(*arguments: Any) -> int:
    return NOT_FOUND


@inlined
def only_early_echo(search: EnvelopeSearch) -> bool:
    return find_envelope(search) and envelope_lag(search) < EARLIEST_LAG


@inlined
def no_early_echo(search: EnvelopeSearch) -> bool:
    return find_envelope(search) and envelope_lag(search) >= EARLIEST_LAG


@inlined
def unmeasured_drift(
    drift: Drift, bank: FilterBank, mic: np.ndarray, filtered: FilterOutput, gain: float, measurable: bool
) -> float:
    return track_drift(drift, bank, mic, filtered, gain, False)


@inlined
def only_another_path(known: KnownPaths, estimator: DelayEstimator, least: float) -> Match:
    match = recognise_path(known, estimator, least)
    return Match(NO_PATH if match.in_use else match.path, *match[1:])


@inlined
def only_the_path_in_use(known: KnownPaths, estimator: DelayEstimator, least: float) -> Match:
    match = recognise_path(known, estimator, least)
    return Match(match.path if match.in_use else NO_PATH, *match[1:])


@inlined
def keep_covariance(c: Controlled) -> None:
    restart_phase_search(c.estimator)


@inlined
def drop_finding(c: Controlled, finding: Finding) -> None:
    restart_phase_search(c.estimator)


@inlined
def fixed_gain(path: PathGain, echo: np.ndarray, mic: np.ndarray, active: bool, trusted: bool) -> None:
    track_gain(path, echo, mic, active, False)


@inlined
def empty_shadow(sub: Subtractor, mic: np.ndarray, far_active: bool) -> None:
    _adapt(sub, mic, far_active)
    fill(sub.filters.shadow.weights, 0.0)
    for block in range(len(mic)):
        skip_update(sub.filters.shadow, block)


@inlined
def loud_microphone(recent: np.ndarray, candidate: int, block: int) -> Lanes:
    return lanes(1e30) if candidate == _MIC else _around(recent, candidate, block)


@inlined
def start_with_no_taps(sub: Subtractor, restored: bool) -> None:
    start_filters(sub, True)


@inlined
def always_subtract(mode: TransparentMode, echo: EchoState, suspected: bool, quiet_steps: int) -> None:
    fade(mode, echo, suspected, quiet_steps)
    mode.now[0].subtracting = 1.0


@inlined
def suppress_with_no_echo(mode: TransparentMode, echo: EchoState, suspected: bool, quiet_steps: int) -> None:
    fade(mode, echo, suspected, quiet_steps)
    if quiet_steps < mode.echo_steps:
        mode.now[0].suppressing = 1.0


@inlined
def suppress_in_silence(mode: TransparentMode, echo: EchoState, suspected: bool, quiet_steps: int) -> None:
    fade(mode, echo, suspected, 0)
