"""Decides how much of the near end's background is kept, and joins that with the suppressor's gains.

By default all of it is. Otherwise it is lowered while an echo is expected, and once an echo has been found it
stays at that level to the end of the call, so that it does not pump. Where the gains take more than that,
comfort noise makes up the difference.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, Lanes, lanes, load, maximum, minimum, sqrt, store, zeros
from echocancel.engine.room.noise.floor import MEAN_OVER_FLOOR, PEAKS_OVER_FLOOR, NoiseFloor
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.gain_rule import BandGains
from echocancel.filters.subband import SILENCE

KEPT = {"off": 1.0, "gentle": 0.1, "normal": 0.02, "strong": 0.0}  # The fraction of its power that is kept.
_KEPT_WHEN_DENOISING = 1e-6
_LOWERING = 1 / 30  # Per step, so the background sinks in 0.3 s.

_SCALARS = np.dtype([("lowered", "f8")])  # from 0 to 1: how far it has sunk for good


class Background(NamedTuple):
    gains: np.ndarray  # (BANDS,): the results, which are each band's whole gain
    comfort: np.ndarray  # and the amplitude of its comfort noise
    level: np.ndarray  # the part of the noise floor that is known not to be echo
    now: np.ndarray  # (1,) of _SCALARS
    kept: float
    follows_echo: bool
    denoising: bool
    keeps_real: bool  # Without this, only comfort noise fills in, so that no echo can hide in the background.


def new_background(suppression: str, denoising: bool, keep_background: bool) -> Background:
    now = np.zeros(1, _SCALARS)
    now["lowered"] = denoising
    kept = min(KEPT[suppression], _KEPT_WHEN_DENOISING) if denoising else KEPT[suppression]
    return Background(
        zeros(BANDS),
        zeros(BANDS),
        zeros(BANDS),
        now,
        kept,
        not keep_background,
        denoising,
        suppression != "strong",
    )


@inlined
def lower_background(background: Background, echo_found: bool) -> float:
    """Take a step, and return how far the background has sunk, from 0 to 1."""
    now = background.now[0]
    if echo_found and background.follows_echo:
        now.lowered = min(now.lowered + _LOWERING, 1.0)
    return now.lowered


@inlined
def _without_echo(floor: Lanes, before: Lanes, near: Lanes) -> Lanes:
    """An echo with no pauses lifts the floor too. So only what the suppressor passes can raise the level."""
    return minimum(floor, maximum(before, near * near * floor))


@kernel
def shape_background(
    background: Background,
    floor: NoiseFloor,
    error: np.ndarray,
    gains: BandGains,
    expectation: float,
    suppressing: float,
) -> None:
    """Fill `background.gains` and `background.comfort`, for bands whose power is `error`.

    `expectation` is how far an echo is expected, and `suppressing` how far the suppressor is at work.
    """
    lowered = max(background.now[0].lowered, expectation if background.follows_echo else 0.0)
    kept = 1 + lowered * (background.kept - 1)
    # A sound that is neither steady nor a voice may be echo while the far end plays. Otherwise it is left.
    kept_other = kept if background.denoising else 1 + suppressing * (kept - 1)
    for at in range(0, BANDS, WIDTH):
        near, voice = load(gains.near, at), load(gains.voice, at)
        noise = _without_echo(load(floor.power, at), load(background.level, at), near)
        store(background.level, at, noise)
        if (
            background.denoising
        ):  # Its mask is of the whole band, so what `near` takes must not be taken twice.
            voice = minimum(voice / (near + 1e-9), 1)
        steady = minimum(PEAKS_OVER_FLOOR * noise / (load(error, at) + SILENCE), 1)
        power_gain = near * near * smooth(smooth(lanes(kept_other), kept, steady), 1, voice * voice)
        # Where a band holds only the background, keep some of the real one. Elsewhere, imitate it.
        power_gain = maximum(power_gain, background.keeps_real * kept * steady * steady)
        store(background.gains, at, sqrt(power_gain))
        usual = MEAN_OVER_FLOOR * noise
        lacking = kept * usual - power_gain * maximum(load(error, at), usual)
        store(background.comfort, at, sqrt(maximum(lacking, 0)))
