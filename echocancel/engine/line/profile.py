"""The line profile: for each sample, delay the far end, subtract its echo, and suppress what is left.

The delay search and the trials run beside that path, a hop at a time, so there is no latency.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import entry, inlined, kernel, unchecked
from echocancel._native.lanes import zeros
from echocancel.engine.config import Config
from echocancel.engine.line.hybrid_filter import SILENCE, LineFilter, doubt, new_line_filter, subtract
from echocancel.engine.line.suppressor import Suppressor, new_suppressor, suppress
from echocancel.engine.line.trials import MAX_LEAK, Trials, expect_new_echo, judge, new_trials
from echocancel.engine.line.window import Window, delayed, follow, new_window
from echocancel.engine.stages.delay_search import (
    NOT_FOUND,
    DelaySearch,
    find_delay,
    new_delay_search,
    refined_lag,
)
from echocancel.engine.stages.filter_bank import OVERLAP, FilterBank, analyse, new_filter_bank, new_spectrum
from echocancel.engine.stages.history import History, append, frame_start, is_audio, new_history
from echocancel.engine.state_file import Learned
from echocancel.engine.stats import Stats

_CONVERGED = 0.1  # the filter leaves less than this of the echo's power
_JUMP_HOPS = 2  # the search wanders by less than this on one echo
_NOTHING = 1e-10  # far samples below this become zero, so that no product is denormal


class _Listener(NamedTuple):
    """The room profile's framing and delay search."""

    bank: FilterBank
    far: History
    mic: History
    search: DelaySearch
    far_spectrum: np.ndarray
    mic_spectrum: np.ndarray


@kernel
def _listen(s: _Listener) -> int:
    """Search this hop. Return the delay in samples, or NOT_FOUND."""
    analyse(s.bank, s.far.samples[0], frame_start(s.far, 0), s.far_spectrum)
    analyse(s.bank, s.mic.samples[0], frame_start(s.mic, 0), s.mic_spectrum)
    lag = find_delay(s.search, s.far_spectrum, s.mic_spectrum)
    return NOT_FOUND if lag == NOT_FOUND else round(refined_lag(s.search, lag) * s.bank.hop)


@inlined
def _follow_search(window: Window, f: LineFilter, trials: Trials, delay: int, hop: int) -> None:
    place, state = window.now[0], f.now[0]
    if delay == NOT_FOUND:
        return
    if state.steady_error < _CONVERGED * state.steady_mic:
        if not 0 <= delay - place.offset < len(f.held):
            return  # tones match themselves at any lag, so weights that work overrule the search
    elif place.delay < 0 or abs(delay - place.delay) > _JUMP_HOPS * hop:
        expect_new_echo(trials)
        doubt(f)
    follow(window, f, delay)


@inlined
def _cleaned(sample: float) -> float:
    return sample if is_audio(sample) else 0.0


@entry
def _process(
    listener: _Listener,
    window: Window,
    f: LineFilter,
    trials: Trials,
    suppressor: Suppressor,
    filled: np.ndarray,
    far: np.ndarray,
    mic: np.ndarray,
    out: np.ndarray,
) -> int:
    hop, bad, start = listener.bank.hop, 0, 0
    state, verdict = f.now[0], trials.now[0]
    while start < len(mic):
        stop = min(start + hop - filled[0] % hop, len(mic))
        bad += append(listener.far, far, start, stop) + append(listener.mic, mic, start, stop)
        for n in range(start, stop):
            played = delayed(window, _cleaned(far[n, 0]) if abs(far[n, 0]) > _NOTHING else 0.0)
            error = subtract(f, played, _cleaned(mic[n, 0]))
            out[n] = suppress(
                suppressor, error, state.dc_offset, verdict.leak * state.far_power, verdict.noise
            )
        filled[0] = (filled[0] + stop - start) % trials.samples
        start = stop
        if filled[0] == 0:
            judge(trials, f)
        if filled[0] % hop == 0:
            _follow_search(window, f, trials, _listen(listener), hop)
    return bad


class Line:
    """The line profile for one microphone. `canceller.Profile` describes the methods."""

    latency_samples = 0

    def __init__(self, config: Config) -> None:
        if config.far_channels != 1:
            raise ValueError(
                f"the line profile takes one far channel, not {config.far_channels}, as a telephone line "
                "carries one; choose a channel, or use the room profile"
            )
        self._rate = rate = config.sample_rate
        bank, max_delay = new_filter_bank(rate), config.samples(config.max_delay_ms)
        far, mic = (new_history(rate, 1, OVERLAP * bank.hop, 0) for _ in range(2))
        search = new_delay_search(max_delay, bank.hop)
        self._filter = new_line_filter(config)
        self._window = new_window(rate, len(self._filter.held), max_delay)
        self._trials = new_trials(bank.hop)
        self._suppressor = new_suppressor(config)
        self._stages = (
            _Listener(bank, far, mic, search, new_spectrum(bank), new_spectrum(bank)),
            self._window,
            self._filter,
            self._trials,
            self._suppressor,
            np.zeros(1, np.int64),  # samples of the current trial that have arrived
        )
        self._process = unchecked(_process, *self._stages, zeros(0, 1), zeros(0, 1), zeros(0))

    def process(self, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> int:
        return self._process(*self._stages, far, mic, out)

    def far_shortfall(self) -> int:
        return 0  # both directions of a line run on one clock

    def feed_far(self, far: np.ndarray) -> None:
        """There is never a shortfall, so the canceller never calls this."""

    def stats(self) -> Stats:
        verdict, place = self._trials.now[0], self._window.now[0]
        left = float((verdict["error_level"] + SILENCE) / (verdict["mic_level"] + SILENCE))
        converged = left < _CONVERGED and self._filter.now[0]["share"] > 0
        delay = place["offset"] + np.abs(self._filter.held).argmax() if converged else place["delay"]
        return Stats(
            delay_ms=1000 * float(delay) / self._rate if delay >= 0 else None,
            drift_ppm=0.0,
            erle_db=float(-10 * np.log10(left)),
            converged=bool(converged),
            far_active=bool(verdict["far_active"]),
            near_active=bool(self._suppressor.now[0]["near_left"]),
        )

    def echo_path(self) -> np.ndarray:
        return np.concatenate([np.zeros(self._window.now[0]["offset"], np.float32), self._filter.held])

    def learned(self) -> Learned:
        place = self._window.now[0]
        return {
            "weights": self._filter.held.copy(),
            "leak": np.array(self._trials.now[0]["leak"]),
            "offset_samples": np.array(float(place["offset"])),
            "delay_samples": np.array(float(place["delay"])),
        }

    def restore(self, learned: Learned) -> None:
        f, window, weights = self._filter, self._window, learned["weights"]
        if (
            not 0 < learned["leak"] <= MAX_LEAK
            or not 0 <= learned["offset_samples"] <= window.max_offset
            or not -1 <= learned["delay_samples"] <= len(window.far) + self._trials.samples * 2
        ):
            raise ValueError("the leak or the delay is out of range")
        f.held[:] = f.candidate[:] = f.learner.weights[:] = weights
        self._trials.now["leak"], self._trials.now["has_path"] = learned["leak"], weights.any()
        window.now["offset"], window.now["delay"] = learned["offset_samples"], learned["delay_samples"]
