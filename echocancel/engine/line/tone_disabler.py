"""G.168's tone disabler: the canceller steps aside for a modem or a fax.

Either announces itself with 2100 Hz, in either direction. A modem has its own echo canceller, and reverses
the tone's phase every 450 ms to ask for the line as it is. A fax sends the plain tone, and needs only the
suppressor out of the way. That lasts until both directions have fallen silent.
"""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.layout import shared

_TONE_HZ = 2100
# Mean powers, where full scale is +3.14 dBm0. A tone counts from -31 dBm0 up, and data that falls below
# -36 dBm0 has ended. This lies between the two.
_LEAST_POWER = 1.1e-4
_PURITY = 0.7  # The tone's share of a hop's energy. It accepts 2100 +- 60 Hz, and noise 11 dB down.
_TONE_HOPS = 60  # After 0.3 s it is no note of a voice or a tune, and the first reversal is yet to come.
_GAP_HOPS = 3  # A reversal spoils the hop that it falls in, and a line's filters smear it.
_REVERSED = -0.67  # The cosine of 132 degrees. A step of 155 must count, and one of 110 must not.
_RELEASE_HOPS = 50  # 250 ms. Dropouts of 100 ms must be bridged, and 400 ms must end it.


class Disabled(IntEnum):
    NOTHING = 0
    SUPPRESSOR = 1
    ALL = 2


_TONE = np.dtype(
    [
        ("expected", "c16"),  # the phasor that the next hop will have, if the tone goes on as it is
        ("turn", "c16"),  # from one hop's phasor to the next
        ("last", "c16"),
        ("hops", "i8"),  # for which it has sounded
        ("gap_hops", "i8"),
    ]
)
_SCALARS = np.dtype([("disabled", "i8"), ("quiet_hops", "i8")])


class ToneDisabler(NamedTuple):
    waves: np.ndarray  # (2, hop): the tone's cosine and sine
    tones: np.ndarray  # (2,) of _TONE: one for each direction
    now: np.ndarray  # (1,) of _SCALARS


def new_tone_disabler(rate: int, hop: int) -> ToneDisabler:
    return ToneDisabler(_waves(rate, hop), np.zeros(2, _TONE), np.zeros(1, _SCALARS))


@lru_cache(maxsize=8)
def _waves(rate: int, hop: int) -> np.ndarray:
    angles = 2 * np.pi * _TONE_HZ * np.arange(hop) / rate
    return shared(np.array([np.cos(angles), -np.sin(angles)], np.float32))


@inlined
def disabled(disabler: ToneDisabler) -> int:
    """Return what is `Disabled`."""
    return disabler.now[0].disabled


@inlined
def _follow_tone(disabler: ToneDisabler, direction: int, phasor: complex) -> int:
    """Take a hop's phasor, which is 0 if that was not the tone. Return what the tone has asked to disable."""
    tone, asked = disabler.tones[direction], Disabled.NOTHING
    tone.gap_hops = 0 if phasor else tone.gap_hops + 1
    tone.hops = tone.hops + 1 if tone.gap_hops <= _GAP_HOPS else 0
    if phasor:
        is_reversed = (phasor * tone.expected.conjugate()).real < _REVERSED
        if tone.hops > _TONE_HOPS:
            asked = Disabled.ALL if is_reversed else Disabled.SUPPRESSOR
        turn = phasor * tone.last.conjugate()
        if tone.last and (tone.hops < _TONE_HOPS // 2 or (turn * tone.turn.conjugate()).real > 0.99):
            tone.turn = turn
        tone.expected = phasor
    tone.expected *= tone.turn
    tone.last = phasor
    return asked.value


@inlined
def _listen(disabler: ToneDisabler, direction: int, samples: np.ndarray) -> bool:
    """Take the hop that `samples` end with. Return whether it had a signal."""
    hop, now = disabler.waves.shape[1], disabler.now[0]
    newest = samples[len(samples) - hop :]
    re = im = energy = np.float32(0)
    for n in range(hop):
        re += newest[n] * disabler.waves[0, n]
        im += newest[n] * disabler.waves[1, n]
        energy += newest[n] * newest[n]
    size, sounds = np.sqrt(re * re + im * im), energy > _LEAST_POWER * hop
    is_tone = sounds and 2 * size * size > _PURITY * hop * energy
    asked = _follow_tone(disabler, direction, complex(re / size, im / size) if is_tone else 0j)
    now.disabled = max(now.disabled, asked)
    return sounds


@kernel
def listen_for_modem(disabler: ToneDisabler, far: np.ndarray, mic: np.ndarray) -> None:
    """Take a hop of each direction."""
    now, sounds = disabler.now[0], _listen(disabler, 0, far) | _listen(disabler, 1, mic)
    now.quiet_hops = 0 if sounds else now.quiet_hops + 1
    if now.quiet_hops >= _RELEASE_HOPS:
        now.disabled = Disabled.NOTHING.value
