"""The line profile: for each sample, delay the far end, subtract its echo, and suppress what is left.

The delay search and the trials run beside that path, a hop at a time, so there is no latency.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import entry, inlined, kernel
from echocancel._native.lanes import WIDTH, pack
from echocancel.engine.config import Config, example_config
from echocancel.engine.line.hybrid_filter import LineFilter, doubt, new_line_filter, subtract
from echocancel.engine.line.suppressor import Suppressor, new_suppressor, suppress
from echocancel.engine.line.trials import Trials, expect_new_echo, judge, new_trials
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
from echocancel.engine.stages.filter_bank import FilterBank, analyse, new_filter_bank
from echocancel.engine.stages.history import BROKEN, Inlet, is_audio, new_inlet, take

CONVERGED = 0.1  # the filter leaves less than this of the echo's power
_JUMP_HOPS = 2  # the search wanders by less than this on one echo
_NOTHING = 1e-10  # far samples below this become zero, so that no product is denormal


class _Listener(NamedTuple):
    """The room profile's framing and delay search."""

    bank: FilterBank
    far: Inlet
    mic: Inlet
    search: DelaySearch
    no_turn: np.ndarray  # both directions of a line run on one clock


class Stages(NamedTuple):
    listener: _Listener
    window: Window
    filter: LineFilter
    trials: Trials
    suppressor: Suppressor
    filled: np.ndarray  # (1,): samples of the current trial that have arrived


def new_stages(config: Config) -> Stages:
    rate = config.sample_rate
    bank, max_delay = new_filter_bank(rate), config.samples(config.max_delay_ms)
    far, mic = (new_inlet(rate, 1, bank.hop) for _ in range(2))
    search, f = new_delay_search(max_delay, bank.hop), new_line_filter(config)
    return Stages(
        listener=_Listener(bank, far, mic, search, pack(np.ones(HALVES * WIDTH, complex))),
        window=new_window(rate, len(f.held), max_delay),
        filter=f,
        trials=new_trials(bank.hop),
        suppressor=new_suppressor(config),
        filled=np.zeros(1, np.int64),
    )


@kernel
def _listen(s: _Listener, second: int) -> int:
    """Search the first or `second` hop of a step. Return the delay in samples, or NOT_FOUND."""
    spectrum = s.bank.spectrum
    if not second:
        analyse(s.bank, s.far.samples[0], spectrum)
        note_far(s.search, spectrum)
    analyse(s.bank, s.mic.samples[0], spectrum)
    note_mic(s.search, second, spectrum, spectrum, s.no_turn)
    lag = find_delay(s.search, 1) if second and has_sound(s.search) else NOT_FOUND
    return NOT_FOUND if lag == NOT_FOUND else round(refined_peak(s.search.scores, lag) * s.bank.hop)


@inlined
def _follow_search(window: Window, f: LineFilter, trials: Trials, delay: int, hop: int) -> None:
    place, state = window.now[0], f.now[0]
    if delay == NOT_FOUND:
        return
    if state.steady_error < CONVERGED * state.steady_mic:
        if not 0 <= delay - place.offset < len(f.held):
            return  # tones match themselves at any lag, so weights that work overrule the search
    elif place.delay < 0 or abs(delay - place.delay) > _JUMP_HOPS * hop:
        expect_new_echo(trials)
        doubt(f)
    follow(window, f, delay)


@inlined
def _cleaned(sample: float) -> float:
    return sample if is_audio(sample) else 0.0


@entry(lambda: [(new_stages(example_config("line")), np.float32)])
def run(s: Stages, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> int:
    """Fill `out`, and count the bad samples."""
    listener, window, f, trials, suppressor, filled = (
        s.listener,
        s.window,
        s.filter,
        s.trials,
        s.suppressor,
        s.filled,
    )
    frames = min(len(far), len(mic), len(out))
    hop, bad, start = listener.bank.hop, 0, 0
    state, verdict = f.now[0], trials.now[0]
    while start < frames:
        stop = min(start + hop - filled[0] % hop, frames)
        bad += take(listener.far, filled[0] % hop, far, start, stop)
        bad += take(listener.mic, filled[0] % hop, mic, start, stop)
        for n in range(start, stop):
            played = delayed(window, _cleaned(far[n]) if abs(far[n]) > _NOTHING else 0.0)
            error = subtract(f, played, _cleaned(mic[n]))
            out[n] = suppress(
                suppressor, error, state.dc_offset, verdict.leak * state.far_power, verdict.noise
            )
        filled[0] = (filled[0] + stop - start) % trials.samples
        start = stop
        if not f.sums[0].held + f.sums[0].candidate + state.uncertainty + verdict.leak < 1e30:
            return BROKEN + stop
        if filled[0] == 0:
            judge(trials, f)
        if filled[0] % hop == 0:
            _follow_search(window, f, trials, _listen(listener, 1 - filled[0] // hop % 2), hop)
    return bad
