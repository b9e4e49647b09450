"""Which end is the cause, when both hold the same sound: the one rule for moving the far end.

The likeness may be an echo, or the near voice coming back in the far end: from a meeting program's mix, a
headset's sidetone or the other side's loudspeaker. Moving the far end ahead of such a voice would have the
engine cancel the talker. So it is moved only on proof, and where there is none the ends stay as they are.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocancel.engine.reach.matching import RATE, find_response
from echocancel.engine.stages.wide_search import compare_in_step

SEGMENT = RATE // 2  # Waveforms are compared this much at a time. In more, drift would turn their phases.

_PART = 4 * SEGMENT  # The exact lag is found afresh this often.
_WINDOW, _HOP = 128, 64  # 16 ms frames, so that even a laptop's short decay falls outside the first
_BINS = slice(3, 55)  # 190 to 3400 Hz: what even a small loudspeaker or a telephone line passes
_DECAY_HOPS = (2, 3)  # 16 and 24 ms. Later, a true echo could pass for the room of a voice that returns.
_ROUGH_HOPS = range(-6, 7)  # A rough lag is within 50 ms.
_CLEAR = 2.0  # A segment counts if its correlation at the lag is this many times that on one side of it.
_TAPER = np.hanning(_WINDOW).astype(np.float32)
_TINY = 1e-30

# These come from read speech in measured rooms, and from copies of it with noise, gating or a second voice.
_LEAST_SECONDS = 1.0
_STANDARD_ERRORS = 3.0
# Of sure smears, 9 rooms of 10 pass the first. No copy does, even under a second voice, but for 1 in 60 that
# has a true echo just behind it. Noise and its suppression take 1 copy in 20 past the second.
_ROOM_SMEAR, _SLIGHT_SMEAR = 0.01, 0.002
_SAME_GAIN_DB = 2.0  # RMS over the bins. One path's gains differ by less from one sentence to another.
_COPY_COHERENCE = 0.8
_PASSIVE_GAIN = 0.8  # of power. A wire or a hybrid returns less than it is given, and a mix holds all of it.
_WHOLE_SHARE = 0.9  # A program that mixes the voice in has at least a tenth to say of its own.
_TURN_SECONDS = 10.0  # of sound. Until a stream has had more, it may be only the near end's first turn.
_PRINTS = 32  # fingerprints that are judged together, which is half a second
_PRESENT_VOTE = 0.5  # for each one. Chance gives 0, a clear echo 2.5, and one under a voice as loud 1.


def _for_each_bin() -> np.ndarray:
    return np.zeros(_BINS.stop - _BINS.start)


@dataclass(frozen=True)
class Likeness:
    """What the waveforms of the two ends show, at their exact lag. All are sums, so stretches add up."""

    seconds: float = 0.0
    far_copied_seconds: float = 0.0  # in which the microphone is a fainter copy of all of the far end
    mic_copied_seconds: float = 0.0  # and the reverse
    direct: float = 0.0  # the power of the correlation at that lag
    lingering: float = 0.0  # that just after it, less that just before
    variance: float = 0.0  # of `lingering`
    cross: np.ndarray = field(default_factory=_for_each_bin)  # the size of the cross-spectrum
    far_power: np.ndarray = field(default_factory=_for_each_bin)
    mic_power: np.ndarray = field(default_factory=_for_each_bin)

    def __add__(self, other: "Likeness") -> "Likeness":
        return Likeness(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def smear(self) -> float:
        """Above 0 if sounds linger in the microphone, as in a room, and below 0 if in the far end."""
        return self.lingering / (self.direct + _TINY)

    @property
    def sure_smear(self) -> float:
        """The part of `smear` that chance cannot explain."""
        return float(np.sign(self.smear) * max(abs(self.smear) - self._smear_error, 0.0))

    @property
    def _smear_error(self) -> float:
        return float(_STANDARD_ERRORS * np.sqrt(self.variance) / (self.direct + _TINY))

    @property
    def has_room(self) -> bool:
        """Whether one end is surely the more reverberant."""
        return abs(self.sure_smear) > _ROOM_SMEAR

    def swapped(self) -> "Likeness":
        """What it would be if the two ends changed places."""
        return replace(
            self,
            far_copied_seconds=self.mic_copied_seconds,
            mic_copied_seconds=self.far_copied_seconds,
            lingering=-self.lingering,
            far_power=self.mic_power,
            mic_power=self.far_power,
        )

    def has_path_of(self, known: "Likeness") -> bool:
        """Whether both have the same gain at each frequency, and the same reverberation."""
        gains = [(one.cross + _TINY) / (one.far_power + _TINY) for one in (self, known)]
        weights = np.minimum(self._coherence(), known._coherence()) ** 2 + _TINY
        misfit_db = np.sqrt(np.average((20 * np.log10(gains[0] / gains[1])) ** 2, weights=weights))
        return (
            misfit_db < _SAME_GAIN_DB
            and abs(self.smear - known.smear) < self._smear_error + _ROOM_SMEAR + abs(known.smear) / 2
        )

    def _coherence(self) -> np.ndarray:
        return self.cross**2 / (self.far_power * self.mic_power + _TINY)


def far_is_cause(likeness: Likeness, share: float, known: Likeness | None) -> bool:
    """Whether the microphone is proven to hold an echo of the far end, and not the far end one of it.

    `share` is how much of all the far end's sound is in the microphone at this lag. `known` is an echo
    that the call has had at another lag. There are three kinds of proof.
    """
    if likeness.seconds < _LEAST_SECONDS:
        return False
    if likeness.has_room:  # The cause is the drier of the two.
        return likeness.smear > 0
    if known is not None and likeness.has_path_of(known):  # A stall keeps the room.
        return True
    # An echo with little or no room in it follows all that the far end plays.
    is_bare_delay = likeness.far_copied_seconds > 0 and likeness.sure_smear > -_SLIGHT_SMEAR / 2
    return share > _WHOLE_SHARE and (is_bare_delay or likeness.sure_smear > _SLIGHT_SMEAR)


def share_so_far(present_seconds: float, sounded_seconds: float) -> float:
    """The share for a stream, which cannot know what the far end has yet to say."""
    return present_seconds / sounded_seconds if sounded_seconds > _TURN_SECONDS else 0.0


def look_swapped(likeness: Likeness, share: float) -> bool:
    """Whether the far end is an echo of the microphone, and has no sound of its own."""
    return share > _WHOLE_SHARE and far_is_cause(likeness.swapped(), share, None)


def compare(far: np.ndarray, mic: np.ndarray) -> Likeness:
    """Take equally long audio at `RATE`, roughly lined up. What follows the last whole `SEGMENT` is left.

    They are compared at the strongest lag. A rough one lies within the reverberation, and reverses the smear.
    """
    likeness, length = Likeness(), len(far) // SEGMENT * SEGMENT
    response = find_response(far, mic, None) if length > _PART else None
    for start in range(0, length, _PART):
        played, heard = (end[start : min(start + _PART, length)] for end in (far, mic))
        response = find_response(played, heard, None) or response
        lag = round(response.lag) if response else _strongest_lag(played, heard)
        likeness += _compare_exactly(played, np.roll(heard, -lag))
    return likeness


def _strongest_lag(far: np.ndarray, mic: np.ndarray) -> int:
    """To the nearest hop, for a room that is too diffuse to have an exact one."""
    one, other = _whitened(_spectra(far)), _whitened(_spectra(mic))
    return _HOP * max(_ROUGH_HOPS, key=lambda hops: _correlation(one, np.roll(other, -hops, axis=1)).sum())


def _compare_exactly(far: np.ndarray, mic: np.ndarray) -> Likeness:
    played, heard = _spectra(far), _spectra(mic)
    # Speech is as like its own past as its future, and another voice adds alike on both sides of the lag.
    # So only a room makes the correlation after the lag differ from that before it.
    one, other = _whitened(played), _whitened(heard)
    direct = _correlation(one, other).sum(axis=1)
    after = np.sum([_correlation(one[:, :-hops], other[:, hops:]) for hops in _DECAY_HOPS], axis=0)
    before = np.sum([_correlation(one[:, hops:], other[:, :-hops]) for hops in _DECAY_HOPS], axis=0)
    clear = direct > _CLEAR * np.minimum(before.sum(axis=1), after.sum(axis=1)) / len(_DECAY_HOPS)
    played, heard, lingering = played[clear], heard[clear], (after - before)[clear]
    cross = np.abs((played.conj() * heard).sum(axis=1))
    far_power, mic_power = ((np.abs(end) ** 2).sum(axis=1) for end in (played, heard))
    return Likeness(
        seconds=len(played) * SEGMENT / RATE,
        far_copied_seconds=_copied_seconds(cross, far_power, mic_power),
        mic_copied_seconds=_copied_seconds(cross, mic_power, far_power),
        direct=float(direct[clear].sum()),
        lingering=float(lingering.sum()),
        variance=float(np.square(lingering).sum()),
        cross=cross.sum(axis=0),
        far_power=far_power.sum(axis=0),
        mic_power=mic_power.sum(axis=0),
    )


def _copied_seconds(cross: np.ndarray, source: np.ndarray, copy: np.ndarray) -> float:
    """Take the powers of two ends, in each segment and bin."""
    explained, whole = (cross**2 / (copy + _TINY)).sum(axis=1), source.sum(axis=1)
    copied = (explained > _COPY_COHERENCE * whole) & (copy.sum(axis=1) < _PASSIVE_GAIN * whole)
    return np.count_nonzero(copied) * SEGMENT / RATE


def count_sounding(fingerprints: np.ndarray) -> int:
    return int(np.count_nonzero(fingerprints["changed"]))


def present(far: np.ndarray, mic: np.ndarray) -> np.ndarray:
    """Which of the fingerprints `far` are in those of `mic` beside them."""
    starts, votes = np.arange(0, len(far), _PRINTS), compare_in_step(far, mic).votes
    sounding, votes = (np.add.reduceat(x.astype(int), starts) for x in (far["changed"] != 0, votes))
    return np.repeat(votes > _PRESENT_VOTE * sounding, _PRINTS)[: len(far)]


def _spectra(audio: np.ndarray) -> np.ndarray:
    """(segments, frames, bins)"""
    frames = sliding_window_view(audio.reshape(-1, SEGMENT), _WINDOW, axis=1)[:, ::_HOP]
    return np.fft.rfft(frames * _TAPER)[..., _BINS].astype(np.complex128)


def _whitened(spectra: np.ndarray) -> np.ndarray:
    """Each loud frame counts alike, so that no one syllable decides, and faint ones count less."""
    sizes = np.abs(spectra)
    return spectra / (sizes + sizes.mean(axis=1, keepdims=True) + _TINY)


def _correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Its power, in each segment and bin."""
    return np.abs(np.einsum("sfb,sfb->sb", one.conj(), other)) ** 2
