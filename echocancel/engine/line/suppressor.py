"""The line profile's residual echo suppressor (NLP): one gain a sample, comfort noise, and no latency.

What the filter leaves is expected to be the far end's power times the measured residual. Output near that
level is turned down, and output well above it is a near voice, which opens the gain within a
millisecond or so. It costs a few dozen operations a sample.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel.engine.config import Config
from echocancel.engine.line.hybrid_filter import SILENCE

# For each setting: how many times the expected echo is taken away, the least gain, and whether there is
# comfort noise. The residual is a mean, and one phoneme's can be ten times another's.
_SETTINGS = {
    "off": (0.0, 1.0, False),
    "gentle": (3.0, 0.25, True),
    "normal": (12.0, 0.01, True),
    "strong": (60.0, 0.0, False),
}
# The output's power is averaged over this. Longer clips the starts of words, and shorter flutters.
_POWER_MS = 4
# The expected echo lingers this long, to cover ringing and the gaps between pitch pulses.
_ECHO_RELEASE_MS = 30
_OPEN_MS, _CLOSE_MS = 1, 8  # The gain rises and falls with these time constants.
_COLOUR_MS = 200  # The background's spectral tilt is measured over this much of it.
_LOUDEST_COMFORT = 3e-5  # A background above -45 dBFS is really a voice or an echo that has not paused yet.
_NEAR_OVER_ECHO, _NEAR_OVER_NOISE = 30.0, 10.0  # Only a near voice reaches these power ratios.
_NEAR_ONSET_MS, _NEAR_HOLD_MS = 20, 200  # A click is not a voice, and the gap between words is not its end.

_SCALARS = np.dtype(
    [
        ("power", "f8"),
        ("echo", "f8"),
        ("cut", "f8"),  # one less the gain, so that no cut is exactly none
        ("last", "f8"),  # the previous input
        ("background", "f8"),  # mean products of background samples, at lags 0 and 1
        ("background_lagged", "f8"),
        ("comfort", "f8"),  # coloured noise of unit power
        ("random", "u8"),
        ("near_run", "i8"),  # samples that were like a voice, less those that were not
        ("near_left", "i8"),  # samples for which the near end still counts as active
    ]
)


class _Rates(NamedTuple):
    """One sample as a fraction of each time constant."""

    power: float
    release: float
    opening: float
    closing: float
    colour: float


class Suppressor(NamedTuple):
    now: np.ndarray  # (1,) of _SCALARS
    strength: float
    least_gain: float
    comfort: bool
    rates: _Rates
    near_onset: int
    near_hold: int


def new_suppressor(config: Config) -> Suppressor:
    times = _POWER_MS, _ECHO_RELEASE_MS, _OPEN_MS, _CLOSE_MS, _COLOUR_MS
    return Suppressor(
        np.zeros(1, _SCALARS),
        *_SETTINGS[config.suppression],
        rates=_Rates(*(1 / config.samples(ms) for ms in times)),
        near_onset=config.samples(_NEAR_ONSET_MS),
        near_hold=config.samples(_NEAR_HOLD_MS),
    )


@inlined
def _detect_near(s: Suppressor, noise: float) -> None:
    now = s.now[0]
    voiced = now.power > _NEAR_OVER_ECHO * now.echo + _NEAR_OVER_NOISE * noise + 1e4 * SILENCE
    now.near_run = min(now.near_run + 1, s.near_onset) if voiced else max(now.near_run - 1, 0)
    now.near_left = s.near_hold if now.near_run == s.near_onset else max(now.near_left - 1, 0)


@inlined
def _comfort_noise(s: Suppressor, sample: float, noise: float) -> float:
    """Return noise of unit power, with the tilt of the line's background."""
    now = s.now[0]
    if now.power < 3 * noise:
        now.background += s.rates.colour * (sample * sample + SILENCE - now.background)
        now.background_lagged += s.rates.colour * (sample * now.last + SILENCE**2 - now.background_lagged)
    now.last = sample
    now.random = now.random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's LCG
    white = np.sqrt(12.0) * ((now.random >> np.uint64(32)) / 2.0**32 - 0.5)
    pole = min(max(now.background_lagged / (now.background + SILENCE), -0.9), 0.99)
    now.comfort = pole * now.comfort + np.sqrt(1 - pole * pole) * white
    return now.comfort


@inlined
def is_cutting(s: Suppressor) -> bool:
    """Whether the output is turned down by a decibel or more."""
    return s.now[0].cut > 0.1


@inlined
def suppress(
    s: Suppressor, sample: float, dc_offset: float, echo: float, noise: float, spares: bool
) -> float:
    """Return `sample` without the echo left in it, unless it `spares` it.

    `echo` and `noise` are their expected powers.
    """
    now, rates = s.now[0], s.rates
    centred = sample - dc_offset
    now.power += rates.power * (centred * centred + SILENCE - now.power)
    now.echo = max(echo, (1 - rates.release) * now.echo if now.echo > SILENCE else 0.0)
    _detect_near(s, noise)
    comfort = _comfort_noise(s, centred, noise) if s.comfort else 0.0

    wanted = 0.0 if spares else min(s.strength * now.echo / now.power, 1 - s.least_gain)
    now.cut += (rates.closing if wanted > now.cut else rates.opening) * (wanted - now.cut)
    if now.cut < 1e-9 and not wanted:
        now.cut = 0.0
        return sample
    gain = 1 - now.cut
    return (
        dc_offset
        + gain * centred
        + np.sqrt((1 - gain * gain) * min(noise, now.power, _LOUDEST_COMFORT)) * comfort
    )
