"""Where a stretch of microphone audio echoes a longer stretch of the far end.

The coarse search correlates the fine detail of the two spectrograms. It ignores phase, so clock drift
and distortion do not hide an echo. The fine search then correlates the waveforms near that peak.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

RATE = 8_000  # the lowest rate of any input, and enough for the band in which speech is loud

_WINDOW, _HOP = 256, 128  # 32 ms resolves a voice's harmonics, which are what tells two voices apart
_BINS = slice(6, 110)  # 190 to 3400 Hz: what even a small loudspeaker or a telephone line passes
_FLOOR = 1e-5  # of the mean power: detail 50 dB down is noise
_MIN_FRAMES = 32  # about half a second. With less overlap than this, chance peaks are too tall.
_CERTAIN = 6.5  # standard deviations. On real calls, unrelated pairs reached 5.0 and the faintest echo 9.2.
# A far end that repeats itself gives a peak for each repeat, and the true one is lower in double talk.
_RIVAL = 0.25  # of the best peak
_MAX_MATCHES = 5
_PEAK_WIDTH = RATE // 4  # what lies nearer to a peak than this is its reverberation

_SEGMENT = 4_096  # half a second, over which 500 ppm of drift slides the waveform by only two samples
_REACH = 400  # the coarse peak is within 50 ms of the direct sound
_SMEAR_FRAMES = 6  # a room's decay shows in the first 100 ms
_SMEAR_FLOOR = 1e-2  # of each bin's mean power, so that background noise does not count as decay


@dataclass(frozen=True)
class Match:
    lag: int  # mic[n] echoes far[n - lag], in samples at `RATE`
    weight: float  # the plain correlation, which grows with the amount of audio that this lag explains
    smear: float  # above 0 if sounds linger in the mic, as in a room; below 0 if they linger in the far end


def find_echoes(far: np.ndarray, mic: np.ndarray, preferred: tuple[int, int]) -> list[Match]:
    """The lags at which `mic` may echo `far`. One in the `preferred` range is never crowded out."""
    if min(len(far), len(mic)) < _MIN_FRAMES * _HOP or not far.any() or not mic.any():
        return []
    far, mic = far / np.abs(far).max(), mic / np.abs(mic).max()
    lags, scores = _scores(_detail(_power(far)), _detail(_power(mic)))
    left = scores >= max(_CERTAIN, _RIVAL * scores.max())
    favoured = left & (np.abs(lags - lags.clip(*preferred)) <= _HOP)
    matches: list[Match] = []
    while left.any() and len(matches) < _MAX_MATCHES:
        peak = np.where(favoured if favoured.any() and not matches else left, scores, 0).argmax()
        left &= np.abs(lags - lags[peak]) > _PEAK_WIDTH
        lag = int(lags[peak]) + _fine_lag(*_overlap(far, mic, lags[peak]))
        # Weigh it at the fine lag: a peak that falls between two frames is only half as tall.
        played, heard = map(_power, _overlap(far, mic, lag))
        matches.append(Match(lag, float((_detail(played) * _detail(heard)).sum()), _smear(played, heard)))
    return matches


def _power(audio: np.ndarray) -> np.ndarray:
    frames = sliding_window_view(audio, _WINDOW)[::_HOP]
    return np.abs(np.fft.rfft(frames * np.hanning(_WINDOW).astype(np.float32))[:, _BINS]) ** 2


def _detail(power: np.ndarray) -> np.ndarray:
    """How each bin's level changes from frame to frame, less what all bins share: `(bins, frames)`."""
    change = np.diff(np.log(power + (_FLOOR * power.mean() + 1e-20)), axis=0)
    change -= change.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(np.tanh(change).T)  # bounded, so that one click cannot make a peak


def _scores(far: np.ndarray, mic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every lag in samples, and its correlation in standard deviations of what chance gives."""
    lags = np.arange(1 - far.shape[1], mic.shape[1])
    size = -(-len(lags) // 1024) * 1024

    def correlate(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.fft.irfft((np.fft.rfft(a, size).conj() * np.fft.rfft(b, size)).sum(axis=0), size)[lags]

    variance = correlate(*(np.square(x).sum(axis=0, keepdims=True) for x in (far, mic))) / len(far)
    least = variance.max() * min(_MIN_FRAMES / min(far.shape[1], mic.shape[1]), 1)
    scores = correlate(far, mic) / np.sqrt(np.maximum(variance, least) + 1e-12)
    # Neighbouring cells are not independent, least of all in music, so measure the spread as well.
    spread = 1.48 * np.median(np.abs(scores[variance >= least]))
    return lags * _HOP, scores / max(spread, 1.0)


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
