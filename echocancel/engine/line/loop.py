"""The line profile: for each sample, delay the far end, subtract its echo, and suppress what is left.

The delay search and the trials run beside that path, a hop at a time, so there is no latency.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import entry, inlined, kernel
from echocancel._native.lanes import WIDTH, pack
from echocancel.engine.config import Config, example_config
from echocancel.engine.line.bandwidth import is_narrow
from echocancel.engine.line.hybrid_filter import LineFilter, new_line_filter, reset_covariance, subtract
from echocancel.engine.line.keys import Keys, is_pressed, new_keys
from echocancel.engine.line.suppressor import Suppressor, is_cutting, new_suppressor, suppress
from echocancel.engine.line.tone_disabler import (
    Disabled,
    ToneDisabler,
    disabled,
    listen_for_modem,
    new_tone_disabler,
)
from echocancel.engine.line.trials import (
    TRIAL_HOPS,
    Trials,
    expect_new_echo,
    is_tone,
    judge,
    new_trials,
    note_bandwidth,
)
from echocancel.engine.line.window import Window, delayed, follow, new_window
from echocancel.engine.stages.delay_search import (
    HALVES,
    NOT_FOUND,
    DelaySearch,
    find_delay,
    has_sound,
    new_delay_search,
    note_far,
    note_mic,
    refined_peak,
)
from echocancel.engine.stages.echo_state import (
    EchoState,
    Event,
    count_active_hops,
    count_far_steps,
    fire,
    is_tracking,
    new_echo_state,
    note_sign,
)
from echocancel.engine.stages.filter_bank import FilterBank, analyse, new_filter_bank
from echocancel.engine.stages.history import BROKEN, Inlet, end_hop, is_audio, new_inlet, take
from echocancel.engine.stages.keypad import note_far_keys

CONVERGED = 0.1  # The filter has converged when it leaves less than this fraction of the microphone's power.
_FITS = 0.8  # Below this fraction it removes an echo, though the line's noise may be nearly as loud.
_TRACKING_INTERVAL = 4  # While it does, the search runs in one step of this many.
_JUMP_HOPS = 2  # On one echo, the search wanders by less than this.
_UNEXPLAINED = 0.5  # The filter leaves less than this of a sound that is echo.
_NOTHING = 1e-10  # Far samples below this become zero, so that no product is denormal.


class _Estimator(NamedTuple):
    """The STFT and the phase search, as in the room profile."""

    bank: FilterBank
    far: Inlet
    mic: Inlet
    search: DelaySearch
    no_rotation: np.ndarray  # both directions of a line run on one clock
    unsearched: np.ndarray  # (1,): steps since the last one that was searched


class Stages(NamedTuple):
    estimator: _Estimator
    window: Window
    filter: LineFilter
    trials: Trials
    suppressor: Suppressor
    keys: Keys
    disabler: ToneDisabler
    echo: EchoState
    filled: np.ndarray  # (1,): samples of the current trial that have arrived


def new_stages(config: Config) -> Stages:
    rate = config.sample_rate
    bank, max_delay = new_filter_bank(rate), config.samples(config.max_delay_ms)
    far, mic = (new_inlet(rate, 1, bank.hop) for _ in range(2))
    search, f = new_delay_search(max_delay, bank.hop), new_line_filter(config)
    return Stages(
        estimator=_Estimator(
            bank, far, mic, search, pack(np.ones(HALVES * WIDTH, complex)), np.zeros(1, np.int64)
        ),
        window=new_window(rate, len(f.main), max_delay),
        filter=f,
        trials=new_trials(bank.hop),
        suppressor=new_suppressor(config),
        keys=new_keys(config, bank.hop),
        disabler=new_tone_disabler(rate, bank.hop),
        echo=new_echo_state(),
        filled=np.zeros(1, np.int64),
    )


@kernel
def _estimate_delay(s: _Estimator, second: int, tracking: bool) -> int:
    """Search the first or `second` hop of a step. Return the delay in samples, or NOT_FOUND."""
    spectrum, interval = s.bank.spectrum, _TRACKING_INTERVAL if tracking else 1
    if not second:
        s.unsearched[0] = s.unsearched[0] + 1 if s.unsearched[0] + 1 < interval else 0
    if s.unsearched[0]:
        return NOT_FOUND
    analyse(s.bank, s.mic.samples[0], spectrum)
    note_mic(s.search, second, spectrum, spectrum, s.no_rotation)
    lag = find_delay(s.search, interval) if second and has_sound(s.search) else NOT_FOUND
    return NOT_FOUND if lag == NOT_FOUND else round(refined_peak(s.search.scores, lag) * s.bank.hop)


@inlined
def _is_converged(f: LineFilter) -> bool:
    return f.now[0].steady_error < CONVERGED * f.now[0].steady_mic


@inlined
def _follow_search(window: Window, f: LineFilter, trials: Trials, delay: int, hop: int) -> None:
    place = window.now[0]
    if _is_converged(f):
        if not 0 <= delay - place.offset < len(f.main):
            return  # Tones match themselves at any lag, so weights that work overrule the search.
    elif place.delay < 0 or abs(delay - place.delay) > _JUMP_HOPS * hop:
        expect_new_echo(trials)
        reset_covariance(f)
    follow(window, f, delay)


@inlined
def _report_trial(echo: EchoState, trials: Trials, f: LineFilter) -> None:
    """Tell the state machine how a trial went. A line needs none of its actions, only its state."""
    verdict, state = trials.now[0], f.now[0]
    fits = verdict.has_path and state.steady_error < _FITS * state.steady_mic
    count_far_steps(echo, verdict.far_active, verdict.far_peak, TRIAL_HOPS // 2)
    if fits:
        fire(echo, Event.ECHO_PLAIN)
    fire(echo, Event.PATH_FITS if fits else Event.PATH_UNCLEAR)
    if verdict.far_active:
        count_active_hops(echo, TRIAL_HOPS)


@inlined
def _cleaned(sample: float) -> float:
    return sample if is_audio(sample) else 0.0


@inlined
def _clean_sample(s: Stages, far: float, mic: float) -> float:
    state, verdict = s.filter.now[0], s.trials.now[0]
    error = subtract(s.filter, delayed(s.window, far if abs(far) > _NOTHING else 0.0), mic)
    at_risk = is_cutting(s.suppressor) and state.brief_error > _UNEXPLAINED * state.brief_mic
    spares = is_pressed(s.keys, error, at_risk) or disabled(s.disabler) != Disabled.NOTHING.value
    echo = verdict.residual * state.far_power
    cleaned = suppress(s.suppressor, error, state.dc_offset, echo, verdict.noise, spares)
    return mic if disabled(s.disabler) == Disabled.ALL.value else cleaned


@kernel
def _finish_hop(s: Stages, second: int) -> None:
    """Listen to the first or `second` hop of a step, beside the samples' own path."""
    estimator, far = s.estimator, s.estimator.far.samples[0]
    end_hop(estimator.far)
    end_hop(estimator.mic)
    listen_for_modem(s.disabler, far, estimator.mic.samples[0])
    if not second:
        analyse(estimator.bank, far, estimator.bank.spectrum)
        note_bandwidth(s.trials, s.filter, is_narrow(estimator.bank.spectrum))
        note_far(estimator.search, estimator.bank.spectrum)
        note_far_keys(s.keys.keypad, far, 2)
    if is_tone(s.trials):  # It matches itself at any lag.
        return
    delay = _estimate_delay(estimator, second, is_tracking(s.echo))
    if delay != NOT_FOUND:
        _follow_search(s.window, s.filter, s.trials, delay, estimator.bank.hop)
        note_sign(s.echo)
        fire(s.echo, Event.ECHO_HEARD)


@entry(lambda: [(new_stages(example_config("line")), np.float32)])
def run(s: Stages, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> int:
    """Fill `out`, and count the bad samples."""
    estimator, f, trials, filled = s.estimator, s.filter, s.trials, s.filled
    frames = min(len(far), len(mic), len(out))
    hop, bad, start = estimator.bank.hop, 0, 0
    state, verdict = f.now[0], trials.now[0]
    while start < frames:
        stop = min(start + hop - filled[0] % hop, frames)
        bad += take(estimator.far, filled[0] % hop, far, start, stop)
        bad += take(estimator.mic, filled[0] % hop, mic, start, stop)
        for n in range(start, stop):
            out[n] = _clean_sample(s, _cleaned(far[n]), _cleaned(mic[n]))
        filled[0] = (filled[0] + stop - start) % trials.samples
        start = stop
        if not f.sums[0].main + f.sums[0].candidate + state.covariance + verdict.residual < 1e30:
            return BROKEN + stop
        if filled[0] == 0:
            judge(trials, f)
            _report_trial(s.echo, trials, f)
        if filled[0] % hop == 0:
            _finish_hop(s, 1 - filled[0] // hop % 2)
    return bad
