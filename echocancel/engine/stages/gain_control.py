"""Automatic gain control (AGC): brings the near voice to one level, with one gain for all the microphones.

It measures the voice's active level, which leaves out the long pauses between turns. The suppressor's voice
detector finds those, so echo and noise teach it nothing, and the gain holds while the near end is silent.
A limiter follows. It looks ahead through the cues, which come before their audio, so it adds no latency.
It costs a multiplication for each sample, and a few dozen operations for each hop.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from echocancel._native.border import Bound
from echocancel._native.decorators import entry, inlined, kernel
from echocancel._native.lane_math import exp, scalar_log
from echocancel._native.lanes import first, lanes
from echocancel.engine.stages.cues import (
    COLUMNS,
    ECHO_EXPECTED,
    FAR_ACTIVE,
    MAX_HOPS,
    PEAK,
    POWER,
    SPEECH,
)

_TARGET_DBFS, _MOST_DB, _LEAST_DB = -23.0, 25.0, -10.0
_CEILING = 0.89  # This is -1 dBFS, which leaves room for the peaks that a codec or a resampler adds.
# The cues know the second hop's peak only nearly. No sample passes this, whatever they said.
_HARD_CEILING = 0.98

_HOP_SECONDS = 0.005
_DB = 10 / math.log(10)  # in one neper of power
_TINY = 1e-20

# A talk spurt lasts while the chance of speech is above the first, and for 400 ms more, so that the ends of
# words are raised with the rest. Only hops above the second are evidence that it is a voice.
_DOUBTFUL, _SURE, _HANGOVER_HOPS = 0.4, 0.8, 80
# A spurt is measured after 40 ms of evidence, which a click does not give. Over an echo it needs 300 ms,
# because echo that is mistaken for a voice comes in short bursts.
_EVIDENCE_HOPS, _EVIDENCE_HOPS_OVER_ECHO = 8, 60

# The level is the mean power of the last 8 s of speech, in slices of 0.1 s. A shorter time would flatten
# the talker's own emphasis. The gain first moves after 0.4 s, so that a cough does not set it.
_SLICE_HOPS, _SLICES, _FIRST_SLICES = 20, 80, 4
# Gaps of up to 0.8 s count as speech, so the level is that of whole sentences, as a meter would show it.
_LONGEST_GAP_HOPS = 160
# When the last 1.5 s differ from that level by 6 dB, the talker has moved or changed, and the rest is
# forgotten. One voice at one distance seldom varies by so much.
_RECENT_SLICES, _CHANGE_DB = 15, 6.0

# The gain approaches its aim with a time constant of 0.2 s, at no more than 15 dB a second up and 30 down.
_APPROACH, _RISE_DB, _FALL_DB = _HOP_SECONDS / 0.2, 15 * _HOP_SECONDS, 30 * _HOP_SECONDS
# The limiter lets go at 30 dB a second. Faster flattens a shout's syllables, and slower loses the words
# that follow a knock.
_RELEASE = 10 ** (30 * _HOP_SECONDS / 20)
# Between talk spurts nothing is raised while it may hold echo. The gain then leaves and returns at 60 dB a
# second, since faster is heard as a gate.
_SETTLING = 10 ** (-60 * _HOP_SECONDS / 20)

_SCALARS = np.dtype(
    [
        ("spurt_hops", "i8"),  # left of the talk spurt's hangover
        ("evidence", "f8"),  # that this spurt is a voice; 1 is enough
        ("gap_hops", "i8"),  # since the voice was last measured
        ("gap_power", "f8"),
        ("slice_hops", "i8"),
        ("slice_power", "f8"),
        ("remembered", "i8"),  # how many slices the level is taken from
        ("mixed", "i8"),  # slices to go, until none of the recent ones is from before a change
        ("aim_db", "f8"),
        ("gain_db", "f8"),
        ("limit", "f8"),  # the most gain that the limiter allows
        ("from_gain", "f8"),  # the gain runs in a straight line through each hop
        ("to_gain", "f8"),
        ("filled", "i8"),  # samples of this hop that are done
    ]
)


class _State(NamedTuple):
    slices: np.ndarray  # (_SLICES,): their powers, the newest first
    now: np.ndarray  # (1,) of _SCALARS
    hop: int
    channels: int


def _new_state(hop: int, channels: int) -> _State:
    now = np.zeros(1, _SCALARS)
    now["limit"] = now["from_gain"] = now["to_gain"] = 1.0
    now["gap_hops"] = _LONGEST_GAP_HOPS + 1
    return _State(np.zeros(_SLICES), now, hop, channels)


class GainControl:
    def __init__(self, hop: int, channels: int) -> None:
        self.max_frames = (MAX_HOPS - 1) * hop
        """The most frames whose cues can wait for one call of `apply`."""
        self._run = Bound(_run, partial(_new_state, hop, channels))

    @property
    def gain_db(self) -> float:
        """The gain for the voice, before the limiter."""
        return float(self._run.state.now[0]["gain_db"])

    def start_hop(self) -> None:
        """The next frame begins a hop, as the first of a new call does."""
        self._run.state.now["filled"] = 0

    def hops_in(self, frames: int) -> int:
        """Return how many hops end within the next `frames`."""
        state = self._run.state
        return (int(state.now[0]["filled"]) + frames) // state.hop

    def apply(self, cues: np.ndarray, audio: np.ndarray) -> None:
        """Scale `audio` in place. `cues` has a row for each hop that ends within it."""
        self._run(cues, cues[:0], audio)


@inlined
def _follow_spurt(s: _State, speech: float, over_echo: bool) -> None:
    now = s.now[0]
    now.spurt_hops = _HANGOVER_HOPS if speech > _DOUBTFUL else max(now.spurt_hops - 1, 0)
    if not now.spurt_hops:
        now.evidence = 0.0
    elif speech > _SURE:
        now.evidence += 1 / (_EVIDENCE_HOPS_OVER_ECHO if over_echo else _EVIDENCE_HOPS)


@inlined
def _level_db(s: _State, slices: int) -> float:
    power = 0.0
    for age in range(slices):
        power += s.slices[age]
    return _DB * scalar_log(power / slices + _TINY)


@kernel
def _add_slice(s: _State, power: float) -> None:
    now = s.now[0]
    for age in range(_SLICES - 1, 0, -1):
        s.slices[age] = s.slices[age - 1]
    s.slices[0], now.remembered = power, min(now.remembered + 1, _SLICES)
    recent = min(now.remembered, _RECENT_SLICES)
    if abs(_level_db(s, recent) - _level_db(s, now.remembered)) > _CHANGE_DB:
        now.mixed = _RECENT_SLICES
    if now.mixed:
        now.remembered, now.mixed = recent, now.mixed - 1
    if now.remembered >= _FIRST_SLICES:
        now.aim_db = min(max(_TARGET_DBFS - _level_db(s, now.remembered), _LEAST_DB), _MOST_DB)


@inlined
def _learn(s: _State, power: float) -> None:
    """Take a hop of the voice, and any short gap that it ends. So the silence after a turn never counts."""
    now = s.now[0]
    if now.gap_hops <= _LONGEST_GAP_HOPS:
        now.slice_hops, now.slice_power = now.slice_hops + now.gap_hops, now.slice_power + now.gap_power
    now.gap_hops, now.gap_power = 0, 0.0
    now.slice_hops, now.slice_power = now.slice_hops + 1, now.slice_power + power
    while now.slice_hops >= _SLICE_HOPS:
        _add_slice(s, now.slice_power / _SLICE_HOPS)
        now.slice_hops, now.slice_power = now.slice_hops - _SLICE_HOPS, 0.0
    now.gain_db += min(max(_APPROACH * (now.aim_db - now.gain_db), -_FALL_DB), _RISE_DB)


@inlined
def _limited(s: _State, gain: float, peak: float) -> float:
    now = s.now[0]
    now.limit = min(now.limit * _RELEASE, gain, _CEILING / peak)
    return now.limit


@kernel
def _plan_hop(s: _State, cue: np.ndarray) -> None:
    """Choose the gain at the end of the hop that comes next."""
    now, peak, echo_expected = s.now[0], cue[PEAK] + _TINY, cue[ECHO_EXPECTED] > 0
    _follow_spurt(s, cue[SPEECH], echo_expected and cue[FAR_ACTIVE] > 0)
    if now.evidence >= 1 and cue[SPEECH] > _DOUBTFUL:
        _learn(s, cue[POWER])
    else:
        now.gap_hops, now.gap_power = now.gap_hops + 1, now.gap_power + cue[POWER]
    gain = _limited(s, first(exp(lanes(now.gain_db / (2 * _DB)))), peak)
    if not now.spurt_hops:
        gain = min(gain, max(now.to_gain * (_SETTLING if echo_expected else 1 / _SETTLING), 1.0))
    now.from_gain, now.to_gain = now.to_gain, gain


@entry(lambda: [(_new_state(80, 1), np.float32)])
def _run(s: _State, cues: np.ndarray, _: np.ndarray, audio: np.ndarray) -> int:
    """`cues` holds one row after another, and `audio` one frame after another."""
    now, row = s.now[0], 0
    for frame in range(len(audio) // s.channels):
        now.filled += 1
        gain = now.from_gain + (now.to_gain - now.from_gain) * now.filled / s.hop
        for at in range(frame * s.channels, (frame + 1) * s.channels):
            audio[at] = min(max(gain * audio[at], -_HARD_CEILING), _HARD_CEILING)
        if now.filled == s.hop:
            now.filled = 0
            if row + COLUMNS <= len(cues):
                _plan_hop(s, cues[row : row + COLUMNS])
            row += COLUMNS
    return 0
