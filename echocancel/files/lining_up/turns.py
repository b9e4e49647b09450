"""Who speaks when, in two tracks that each hold the other's voice more faintly.

Someone speaks while their track is well above what the other's level would put into it. How much that is
comes from the extremes of the ratio of the two levels, so neither track's gain matters. A third person's
voice passes that test in both tracks, so among several, someone speaks only while they pass it against all.
"""

from collections.abc import Iterable

import numpy as np

from echocancel.files.lining_up.pieces import LEVEL_SECONDS
from echocancel.files.lining_up.survey import Survey

_SMOOTHING_STEPS = 8  # a syllable, over which the ratio is taken
_SOUND = 30.0  # of power, over the background
_EXTREME, _SPREAD_DB = 0.005, 6.0  # One voice's ratios lie within this much of that quantile.
_APART_DB = 15.0  # With less between the extremes, only one of the two has spoken.
_MARGIN_DB = 7.0  # over the level that the other voice would give, which varies with the sound
_DECAY, _RINGING_STEPS = 0.5, 12  # per step: a room that rings for 0.6 s
# In seconds before and after each sign of a voice. The other's sounds must be whole to be cancelled.
_FAR_MARGINS, _OWNER_MARGINS = (0.3, 0.4), (0.06, 0.2)


class Turns:
    """Times are seconds, each in its own track. The far end is the other person's track."""

    def __init__(self, found: Survey) -> None:
        far, mic = (np.square(levels) + np.float32(1e-12) for levels in found.levels)
        self.pieces = pieces = tuple(sorted((*found.pieces, *found.returns), key=lambda piece: piece.start))
        """Wherever the two are alike, whichever is the cause."""
        middles, far_times = (LEVEL_SECONDS * (np.arange(len(end)) + 0.5) for end in (mic, far))
        times = [time for piece in pieces for time in (piece.start, piece.end)]
        delays = [ms / 1000 for piece in pieces for ms in (piece.first_ms, piece.last_ms)]
        in_far = middles - np.interp(middles, times, delays)
        far_floor, mic_floor = (np.quantile(end, 0.02) for end in (far, mic))
        far = np.interp(in_far, far_times, far, left=far_floor, right=far_floor).astype(np.float32)
        bleed_in_mic, bleed_in_far = _couplings(far, mic, far_floor, mic_floor)
        self.signs = _speaks(mic, far, bleed_in_mic, mic_floor)
        """Of the owner's voice, in each step of its track."""
        other = _speaks(far, mic, bleed_in_far, far_floor)
        self._far_signs = np.interp(far_times, np.maximum.accumulate(in_far), other) > 0
        self.confirm((), ())

    def confirm(self, owners: Iterable["Turns"], others: Iterable["Turns"]) -> None:
        """Keep only what each person's turns against the other tracks confirm."""
        self._owner = _agreed(self.signs, owners, _OWNER_MARGINS)
        self._other = _agreed(self._far_signs, others, _FAR_MARGINS).astype(np.float32)

    def owner_speaks(self, start: float, end: float) -> bool:
        first, last = (max(int(time / LEVEL_SECONDS), 0) for time in (start, end))
        return bool(self._owner[first : last + 1].any())

    def far_gains(self, start: float, rate: int, count: int) -> np.ndarray | float:
        """For frames of the far end from `start` on: 1 while the other person speaks, and 0 otherwise."""
        first = min(max(int(start / LEVEL_SECONDS) - 1, 0), len(self._other) - 1)
        near = self._other[first : first + int(count / rate / LEVEL_SECONDS) + 4]
        if near.min() == near.max():
            return float(near[0])
        steps = (start + np.arange(count) / rate) / LEVEL_SECONDS - 0.5 - first
        return np.interp(steps, np.arange(len(near)), near).astype(np.float32)[:, None]


def _agreed(signs: np.ndarray, turns: Iterable[Turns], margins: tuple[float, float]) -> np.ndarray:
    signs = signs.copy()
    for each in turns:
        signs[: len(each.signs)] &= each.signs[: len(signs)]
    return _widened(signs, margins)


def _couplings(far: np.ndarray, mic: np.ndarray, far_floor: float, mic_floor: float) -> tuple[float, float]:
    """Return the power that each voice has in the other's track, over that in its own."""
    far, mic = (
        np.convolve(end, np.full(_SMOOTHING_STEPS, 1 / _SMOOTHING_STEPS, np.float32)) for end in (far, mic)
    )
    sounds = (far > _SOUND * far_floor) & (mic > _SOUND * mic_floor)
    ratios = 10 * np.log10(mic[sounds] / far[sounds]) if sounds.any() else np.zeros(1)
    least, most = np.quantile(ratios, [_EXTREME, 1 - _EXTREME])
    low, high = (
        np.median(ratios[ratios <= least + _SPREAD_DB]),
        np.median(ratios[ratios >= most - _SPREAD_DB]),
    )
    if high - low < _APART_DB:  # The voice is that track's in which it stands further above the background.
        is_far_ends = np.median(ratios) < 10 * np.log10(mic_floor / far_floor)
        low, high = (low, low + 2 * _APART_DB) if is_far_ends else (high - 2 * _APART_DB, high)
    return float(10 ** (low / 10)), float(10 ** (-high / 10))


def _speaks(own: np.ndarray, other: np.ndarray, coupling: float, floor: float) -> np.ndarray:
    ringing = np.r_[1, _DECAY ** np.arange(_RINGING_STEPS)]  # from a step early, as the steps do not line up
    padded = np.pad(other, (_RINGING_STEPS - 1, 1))
    heard = np.zeros_like(other)
    for age, share in enumerate(ringing):
        np.maximum(heard, share * padded[_RINGING_STEPS - age :][: len(other)], out=heard)
    return own > 10 ** (_MARGIN_DB / 10) * (coupling * heard + 2 * floor)


def _widened(signs: np.ndarray, margins: tuple[float, float]) -> np.ndarray:
    before, after = (round(seconds / LEVEL_SECONDS) for seconds in margins)
    return np.convolve(signs, np.ones(before + 1 + after, np.uint8))[before:][: len(signs)] > 0
