"""Where a stretch of microphone audio echoes a longer stretch of the far end.

The engine's wide search finds the lag roughly. It ignores phase, so clock drift and distortion do not hide
an echo. The fine search then correlates the waveforms near that peak.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocancel.engine.stages.wide_search import FINGERPRINT, correlate, fingerprints, joined

RATE = 8_000  # the lowest rate of any input, and enough for the band in which speech is loud

_SHORTEST = RATE // 2  # with less audio than this, chance peaks are too tall
# A far end that repeats itself gives a peak for each repeat, and the true one is lower in double talk.
_RIVAL = 0.25  # of the best peak
_MAX_MATCHES = 5
_PEAK_WIDTH = RATE // 4  # what lies nearer to a peak than this is its reverberation

_SEGMENT = 4_096  # half a second, over which 500 ppm of drift slides the waveform by only two samples
_REACH = 400  # the coarse peak is within 50 ms of the direct sound

_WINDOW, _HOP = 256, 128  # of the spectrograms in which the smear is measured
_BINS = slice(6, 110)  # 190 to 3400 Hz: what even a small loudspeaker or a telephone line passes
_SMEAR_FRAMES = 6  # a room's decay shows in the first 100 ms
_SMEAR_FLOOR = 1e-2  # of each bin's mean power, so that background noise does not count as decay


@dataclass(frozen=True)
class Match:
    lag: int  # mic[n] echoes far[n - lag], in samples at `RATE`
    weight: float  # the plain correlation, which grows with the amount of audio that this lag explains
    smear: float  # above 0 if sounds linger in the mic, as in a room; below 0 if they linger in the far end


def find_echoes(far: np.ndarray, mic: np.ndarray, preferred: tuple[int, int]) -> list[Match]:
    """The lags at which `mic` may echo `far`. One in the `preferred` range is never crowded out."""
    if min(len(far), len(mic)) < _SHORTEST or not far.any() or not mic.any():
        return []
    far, mic = far / np.abs(far).max(), mic / np.abs(mic).max()
    (played, step), (heard, _) = fingerprints(far, RATE), fingerprints(mic, RATE)
    silence = np.zeros(len(heard) - 1, FINGERPRINT)  # so that the two may overlap only in part
    places, heights, certain = correlate(joined(silence, played, silence), heard).peaks()
    lags = np.round(step * (len(silence) - places)).astype(int)
    left = certain & (heights >= _RIVAL * heights[certain].max(initial=0))
    favoured = left & (np.abs(lags - lags.clip(*preferred)) <= step)
    matches: list[Match] = []
    while left.any() and len(matches) < _MAX_MATCHES:
        peak = np.where(favoured if favoured.any() and not matches else left, heights, 0).argmax()
        left &= np.abs(lags - lags[peak]) > _PEAK_WIDTH
        lag = int(lags[peak]) + _fine_lag(*_overlap(far, mic, lags[peak]))
        matches.append(_match(lag, *_overlap(far, mic, lag)))
    return matches


def _match(lag: int, far: np.ndarray, mic: np.ndarray) -> Match:
    """Weigh the two as the fine lag lines them up, since a peak that falls between two steps is lower."""
    agreement = correlate(fingerprints(far, RATE)[0], fingerprints(mic, RATE)[0]).agreement[0]
    return Match(lag, float(agreement), _smear(_power(far), _power(mic)))


def _power(audio: np.ndarray) -> np.ndarray:
    frames = sliding_window_view(audio, _WINDOW)[::_HOP]
    return np.abs(np.fft.rfft(frames * np.hanning(_WINDOW).astype(np.float32))[:, _BINS]) ** 2


def _overlap(far: np.ndarray, mic: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The parts that `lag` lines up, padded to whole segments."""
    far, mic = far[max(-lag, 0) :], mic[max(lag, 0) :]
    length = min(len(far), len(mic))
    padding = (0, _SEGMENT - length % _SEGMENT)
    return np.pad(far[:length], padding), np.pad(mic[:length], padding)


def _fine_lag(far: np.ndarray, mic: np.ndarray) -> int:
    """Correlate whitened segments (GCC-PHAT), and add their squares so that drift cannot cancel them."""
    far_spectra, mic_spectra = (np.fft.rfft(x.reshape(-1, _SEGMENT), 2 * _SEGMENT) for x in (far, mic))
    cross = far_spectra.conj() * mic_spectra
    strength = np.abs(cross)
    lags = np.arange(-_REACH, _REACH + 1)
    power = np.fft.irfft(cross / (strength + 1e-3 * strength.mean() + 1e-20))[:, lags] ** 2
    power *= power.max(axis=1, keepdims=True)  # segments with a clear peak count most
    return int(lags[power.sum(axis=0).argmax()])


def _smear(far_power: np.ndarray, mic_power: np.ndarray) -> float:
    """How much better the far end's levels predict the mic's later ones than its earlier ones."""

    def levels(power: np.ndarray) -> np.ndarray:
        level = np.log(power + _SMEAR_FLOOR * power.mean(axis=0) + 1e-20)
        return (level - level.mean(axis=0)) / (level.std(axis=0) + 1e-6)

    played, heard = levels(far_power), levels(mic_power)
    steps = range(1, _SMEAR_FRAMES + 1)
    excess = sum((played[:-n] * heard[n:] - played[n:] * heard[:-n]).sum() for n in steps) / _SMEAR_FRAMES
    return float(excess / max((played * heard).sum(), 1.0))
