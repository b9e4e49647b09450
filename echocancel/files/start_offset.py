"""A first reading of both files: how long the microphone's is, and how far apart they were started."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from echocancel.files.echo_matching import RATE, Match, find_echoes
from echocancel.formats.reading import Reader
from echocancel.formats.recording import Recording

MAX_OFFSET_SECONDS = 60

_STRETCH = 30 * RATE  # long enough to show a faint echo, short enough that drift does not blur it
_REACH = (MAX_OFFSET_SECONDS + 5) * RATE  # the echo's own delay comes on top of the offset
_NEAR = 2 * RATE  # how far the echo may move between stretches before the whole reach is searched again
_SAME_ECHO = RATE // 4  # lags this close, in different stretches, are one echo that drifts
_IN_RANGE_FAVOUR = 4.0  # a shift must explain this much more than no shift, so that it is never for nothing
_EARLY_MS = 2.0  # the search's error: a lag this far below zero may really be zero
_MARGIN_MS = 100.0  # a shift leaves this much delay, as room for drift and for sound before the peak


@dataclass(frozen=True)
class StartOffset:
    mic_frames: int  # counted, since headers can be wrong
    delays_ms: tuple[float, ...]  # of the echo, in each stretch of the microphone that has one
    smear: float  # see `Match`
    shift_ms: float  # how much later the far end must be played; 0 if the engine can follow it as it is
    stretches_out_of_range: int  # even after that shift


def find_offset(
    far: Recording, mic: Recording, max_delay_ms: float, progress: Callable[[float], None]
) -> StartOffset:
    """Search every stretch of `mic` for the far end. `progress` is told the seconds read so far."""
    limit = round(max_delay_ms * RATE / 1000)
    found: list[list[Match]] = []  # for each stretch that has an echo
    with Reader(far, RATE, mono=True) as far_reader, Reader(mic, RATE, mono=True) as mic_reader:
        window, window_start, start = far_reader.read(_REACH)[:, 0], 0, 0
        while True:
            stretch = mic_reader.read(_STRETCH)[: mic_reader.frames_given - start, 0]
            if not len(stretch):
                break
            dropped = max(start - _REACH - window_start, 0)
            window = np.concatenate([window[dropped:], far_reader.read(len(stretch))[:, 0]])
            window_start += dropped
            played, ahead = window[: max(far_reader.frames_given - window_start, 0)], start - window_start
            settled = found and len(found[-1]) == 1
            near = _search_near(played, ahead, stretch, found[-1][0].lag) if settled else []
            if rivals := near or _search(played, ahead, stretch, 0, limit):
                found.append(rivals)
            start += len(stretch)
            progress(start / RATE)
        frames = mic_reader.frames_decoded
    if not found:
        return StartOffset(frames, (), 0.0, 0.0, 0)
    matches = _agreeing(found, limit)
    delays = np.array([match.lag * 1000 / RATE for match in matches])
    shift = _choose_shift(delays, max_delay_ms)
    smear = float(np.median([match.smear for match in matches]))
    missed = int((~_in_range(delays - shift, max_delay_ms)).sum())
    return StartOffset(frames, tuple(delays.tolist()), smear, shift, missed)


def _search(far: np.ndarray, ahead: int, mic: np.ndarray, low: int, high: int) -> list[Match]:
    """Search all of `far`, which starts `ahead` samples before `mic`, favouring lags from `low` to `high`."""
    matches = find_echoes(far, mic, (low - ahead, high - ahead))
    return [replace(match, lag=match.lag + ahead) for match in matches]


def _search_near(far: np.ndarray, ahead: int, mic: np.ndarray, lag: int) -> list[Match]:
    """Look only where the last echo was, which takes a fraction of the time."""
    first, last = (max(ahead - lag + edge, 0) for edge in (-_NEAR, len(mic) + _NEAR))
    matches = _search(far[first:last], ahead - first, mic, lag - _NEAR, lag + _NEAR)
    return [match for match in matches if abs(match.lag - lag) <= _NEAR]


def _agreeing(found: list[list[Match]], limit: int) -> list[Match]:
    """From each stretch, the match nearest to the lag that explains most of the whole file.

    A far end that repeats itself matches at each repeat, but only the true lag matches throughout.
    """
    lags, weights = np.array([(match.lag, match.weight) for rivals in found for match in rivals]).T
    support = np.array([weights[np.abs(lags - lag) <= _SAME_ECHO].sum() for lag in lags])
    support[_in_range(lags * 1000 / RATE, limit * 1000 / RATE)] *= _IN_RANGE_FAVOUR
    best = lags[support.argmax()]
    return [min(rivals, key=lambda match: abs(match.lag - best)) for rivals in found]


def _in_range(delays: np.ndarray, max_delay_ms: float) -> np.ndarray:
    return (delays >= -_EARLY_MS) & (delays <= max_delay_ms)


def _choose_shift(delays: np.ndarray, max_delay_ms: float) -> float:
    """The shift that brings the most delays into the engine's range, and none if none does better."""
    ordered = np.sort(delays)
    counts = np.searchsorted(ordered, ordered + max_delay_ms, side="right") - np.arange(len(ordered))
    first = int(counts.argmax())
    if counts[first] <= _in_range(delays, max_delay_ms).sum():
        return 0.0
    spare = max_delay_ms - (ordered[first + counts[first] - 1] - ordered[first])
    return float(ordered[first] - min(_MARGIN_MS, spare / 2))
