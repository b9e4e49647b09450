"""Finds the far end in the microphone over seconds or minutes of lag, by correlating audio fingerprints.

Every 16 ms step of audio becomes a fingerprint of 128 bits, which says of each of 64 frequency bins whether
its level has just risen, fallen or stayed. That follows a voice's harmonics and ignores phase and gain, so it
survives a room, distortion, a codec and clock drift. Comparing two fingerprints takes two population counts.
WebRTC's binary delay estimator compares spectra in a like way, with one bit for each band.

It serves the watch for an echo that is out of reach, the playback queue, and the lining up of files.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from echocancel._limits import LOUDEST, MIN_RATE
from echocancel._native.border import Bound, NoState, stateless
from echocancel._native.decorators import entry, inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import (
    WIDTH,
    count_bits,
    if_greater,
    load,
    power,
    rough_log,
    store,
    total,
    zeros,
)
from echocancel._native.layout import shared
from echocancel.engine.stages.filter_bank import FilterBank, analyse, new_filter_bank

FINGERPRINT = np.dtype([("rose", "i8"), ("changed", "i8")])
"""Each field has a bit for each bin. Silence has no bit set, and agrees with nothing."""

# The features were chosen on read speech in measured rooms, under a louder voice, for the greatest distance
# between the scores of echoes and those of unrelated speech.
_FRAME_STRETCH = 32 / 20  # over the filter bank's 20 ms. A frame of 32 ms resolves a voice's harmonics.
_FIRST_BIN, _BANDS = 10, 4  # bands of 16 bins, from 310 to 2310 Hz. Twice as many bins gain only a tenth.
_LEVEL_RATE = 0.3  # a step. A bin's change is its log power less the running mean of that, at this rate.
_LEAST_CHANGE = 0.75  # of log power, so 3 dB. Smaller changes are mostly noise.
_FLOOR = 1e-4  # of the recent peak power. Detail that is 40 dB down would not be heard in an echo.
_PEAK_DECAY = 0.997  # a step, so 5 s
_SILENT = 1e-12  # a power, far under the noise of 16-bit audio
_FIRST_STEPS = 2  # until the frame is full. Both ends start at once, and that is no echo.

# Two voices at one pitch can match closely for a syllable. An echo matches all along, so a step's vote is
# limited. Without the limit such voices score up to 16, and a higher limit lets some of that through.
_MOST_VOTE = 3
_CERTAIN = 5.5  # a score. Unrelated speech and music reach about 4.5 among a million lags.
_FEW_BITS = 200  # is added to the bits compared, so that a lag with only a few frames cannot score by luck
_MEDIAN_TO_DEVIATION = 1.48  # for the magnitudes of normally distributed numbers
_LEAST_SPREAD = 0.6  # of the votes over the root of the bits compared, as unrelated speech gives it
_BATCH_STEPS = 8  # of audio for each call of the kernel. Fewer cost more time, and more hold more memory.

_BIT_VALUES = shared(2 ** np.arange(WIDTH, dtype=np.float32))
_SCALARS = np.dtype([("peak_power", "f8"), ("steps", "i8")])


class _Analysis(NamedTuple):
    bank: FilterBank
    span: int  # of input samples, in all channels, that are averaged into one sample of the frame
    frame: np.ndarray  # the last two steps, at 8 to 16 kHz
    powers: np.ndarray  # scratch, from bin 0 on
    levels: np.ndarray  # (_BANDS, 16): the running means
    bit_values: np.ndarray
    now: np.ndarray  # (1,) of _SCALARS


def _new_analysis(sample_rate: int, channels: int) -> _Analysis:
    decimation = sample_rate // MIN_RATE
    bank = new_filter_bank(round(_FRAME_STRETCH * sample_rate / decimation))
    frame, powers, levels = zeros(len(bank.frame)), zeros((_BANDS + 1) * WIDTH), zeros(_BANDS, WIDTH)
    return _Analysis(bank, decimation * channels, frame, powers, levels, _BIT_VALUES, np.zeros(1, _SCALARS))


@inlined
def _decimate(audio: np.ndarray, start: int, span: int, out: np.ndarray) -> None:
    """A plain mean will do, since it aliases both ends alike."""
    for index in range(len(out)):
        mean = np.float32(0)
        for sample in range(span):
            mean += audio[start + index * span + sample] * np.float32(1 / span)
        out[index] = mean if abs(mean) <= np.float32(LOUDEST) else np.float32(0)


@kernel
def _take_step(a: _Analysis, audio: np.ndarray, start: int) -> None:
    frame, half = a.frame, len(a.frame) // 2
    for index in range(half):
        frame[index] = frame[half + index]
    if a.span == 2:  # This is mono at 16 kHz. With a constant span, the loop vectorises.
        _decimate(audio, start, 2, frame[half:])
    else:
        _decimate(audio, start, a.span, frame[half:])


@inlined
def _measure_powers(a: _Analysis) -> None:
    now, summed = a.now[0], 0.0
    analyse(a.bank, a.frame, a.bank.spectrum)
    for block in range(_BANDS + 1):
        store(a.powers, block * WIDTH, power(load(a.bank.spectrum, block)))
    for band in range(_BANDS):
        summed += total(load(a.powers, _FIRST_BIN + band * WIDTH))
    now.peak_power = max(summed / (_BANDS * WIDTH), _PEAK_DECAY * now.peak_power)


@inlined
def _describe_changes(a: _Analysis, out: np.ndarray) -> None:
    """Write a fingerprint as 2 * _BANDS numbers of 16 bits."""
    now, bits = a.now[0], load(a.bit_values, 0)
    now.steps += 1
    starting = now.steps <= _FIRST_STEPS
    for band in range(_BANDS):
        level = rough_log(load(a.powers, _FIRST_BIN + band * WIDTH) + (_FLOOR * now.peak_power + _SILENT))
        mean = level if starting else load(a.levels, band)
        store(a.levels, band, smooth(mean, level, _LEVEL_RATE))
        # What the whole band shares is left out, because any two voices start and stop alike.
        change = level - mean - total(level - mean) / WIDTH
        out[band] = total(if_greater(change, _LEAST_CHANGE, bits, 0))
        out[_BANDS + band] = total(if_greater(change * change, _LEAST_CHANGE**2, bits, 0))


@entry(lambda: [(_new_analysis(MIN_RATE, 1), np.float32)])
def _fingerprint(a: _Analysis, audio: np.ndarray, _: np.ndarray, out: np.ndarray) -> int:
    samples = len(a.frame) // 2 * a.span
    for step in range(min(len(audio) // samples, len(out) // (2 * _BANDS))):
        _take_step(a, audio, step * samples)
        _measure_powers(a)
        _describe_changes(a, out[step * 2 * _BANDS :])
    return 0


class Fingerprinter:
    """Turns a stream into the fingerprints of its channels' mean. Chunking does not matter."""

    def __init__(self, sample_rate: int, channels: int = 1) -> None:
        self._kernel = Bound(_fingerprint, partial(_new_analysis, sample_rate, channels))
        samples = len(self._kernel.state.frame) // 2 * self._kernel.state.span
        self.step = samples // channels
        """The frames of audio for each fingerprint: about 16 ms."""
        self._step_bytes = samples * np.dtype(np.float32).itemsize
        self._audio, self._made = bytearray(), bytearray()

    def add(self, audio: np.ndarray) -> None:
        """Take float32 frames. Samples that are not audio count as silence."""
        self._audio += audio.tobytes()
        if len(self._audio) >= _BATCH_STEPS * self._step_bytes:
            self._convert()

    def take(self) -> np.ndarray:
        """Return the fingerprints of the whole steps that have been added since the last time."""
        self._convert()
        made, self._made = self._made, bytearray()
        return np.frombuffer(made, FINGERPRINT)

    def _convert(self) -> None:
        steps = len(self._audio) // self._step_bytes
        audio, self._audio = np.frombuffer(self._audio, np.float32), self._audio[steps * self._step_bytes :]
        out = np.empty(steps * 2 * _BANDS, np.float32)
        self._kernel.run(audio, b"", out)
        self._made += out.astype(np.uint16).tobytes()


def fingerprints(audio: np.ndarray, sample_rate: int) -> tuple[np.ndarray, int]:
    """Return the fingerprints of the whole of mono `audio`, and the frames of audio for each."""
    fingerprinter = Fingerprinter(sample_rate)
    fingerprinter.add(audio.astype(np.float32, copy=False))
    return fingerprinter.take(), fingerprinter.step


def joined(*parts: np.ndarray) -> np.ndarray:
    """Concatenate fingerprints, several times as fast as NumPy does records."""
    return np.frombuffer(b"".join([part.tobytes() for part in parts]), FINGERPRINT)


@inlined
def _compare_two(one: np.ndarray, at: int, other: np.ndarray, other_at: int) -> tuple[int, int, int]:
    """Return the agreement, the vote and the bits compared. The fingerprints are two words each."""
    both = one[2 * at + 1] & other[2 * other_at + 1]
    compared = count_bits(both)
    alike = compared - 2 * count_bits(both & (one[2 * at] ^ other[2 * other_at]))
    return alike, min(max(alike, -_MOST_VOTE), _MOST_VOTE), compared


@entry(lambda: [(NoState(), np.int64)])
def _compare_in_step(_: NoState, one: np.ndarray, other: np.ndarray, out: np.ndarray) -> int:
    for step in range(min(len(one) // 2, len(other) // 2, len(out) // 3)):
        out[3 * step], out[3 * step + 1], out[3 * step + 2] = _compare_two(one, step, other, step)
    return 0


@entry(lambda: [(NoState(), np.int64)])
def _compare(_: NoState, long: np.ndarray, short: np.ndarray, out: np.ndarray) -> int:
    """A row of `out` is three words."""
    for place in range(min((len(long) - len(short)) // 2 + 1, len(out) // 3)):
        agreement = votes = bits = 0
        for step in range(len(short) // 2):
            alike, vote, compared = _compare_two(long, place + step, short, step)
            agreement += alike
            votes += vote
            bits += compared
        out[3 * place], out[3 * place + 1], out[3 * place + 2] = agreement, votes, bits
    return 0


class Correlation(NamedTuple):
    """Sums over the steps, for each place at which one run of fingerprints could lie in another."""

    agreement: np.ndarray
    """The bins that changed alike, less those that changed oppositely. Its peak says where an echo is."""
    votes: np.ndarray
    """The same, with a limit on each step. It says whether there is an echo, and its peak is blunt."""
    bits: np.ndarray
    """The bins that changed in both."""

    def scores(self) -> np.ndarray:
        """The votes, in standard deviations of what chance gives."""
        scores = self.votes / np.sqrt(self.bits + _FEW_BITS)
        # Chance gives more where the bits are less independent, as in music, so the spread is measured too.
        sizes = np.abs(scores[self.bits > _FEW_BITS])
        median = np.partition(sizes, len(sizes) // 2)[len(sizes) // 2] if len(sizes) else 0.0
        return scores / max(_MEDIAN_TO_DEVIATION * median, _LEAST_SPREAD)

    def has_certain_place(self) -> bool:
        """Whether any score is beyond chance, which is quicker to learn than where the peaks are."""
        least = (_CERTAIN * _LEAST_SPREAD) ** 2 * (self.bits + _FEW_BITS)  # before the spread is measured
        return bool((self.votes * np.abs(self.votes) > least).any() and self.scores().max() > _CERTAIN)

    def greatest_votes(self) -> np.ndarray:
        """What the votes of single steps would be if every bin agreed."""
        return np.minimum(self.bits, _MOST_VOTE)

    def peaks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the places of the agreement's peaks, their heights, and which are beyond chance."""
        places, heights = peaks_of(self.agreement)
        return places, heights, self.scores()[places.round().astype(int)] > _CERTAIN


def correlate(long: np.ndarray, short: np.ndarray) -> Correlation:
    """Compare the fingerprints `short` with each stretch of `long` that is as long, from its start on."""
    out = np.zeros((max(len(long) - len(short) + 1, 0), 3), np.int64)
    if short["changed"].any():  # Silence agrees with nothing, and a far end is silent for half of a call.
        stateless(_compare)(np.ascontiguousarray(long), np.ascontiguousarray(short), out)
    return Correlation(*out.T)


def compare_in_step(one: np.ndarray, other: np.ndarray) -> Correlation:
    """Compare two runs of fingerprints that are equally long. The result has a place for each step."""
    out = np.zeros((len(one), 3), np.int64)
    stateless(_compare_in_step)(np.ascontiguousarray(one), np.ascontiguousarray(other), out)
    return Correlation(*out.T)


def peaks_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the place of each positive local maximum, refined by a parabola, and its height.

    A peak that falls between two steps is shared by them, so a height includes the greater neighbour.
    """
    padded = np.concatenate([[0], values, [0]])
    at = np.flatnonzero((values > np.maximum(padded[:-2], 0)) & (values >= padded[2:]))
    before, peak, after = padded[at], padded[at + 1], padded[at + 2]
    places = at + (after - before) / (2 * (2 * peak - before - after))
    return places.clip(0, len(values) - 1), peak + np.maximum(np.maximum(before, after), 0)
