"""The exact lag of an echo, from equally long audio of the two ends at `RATE`, lined up by a rough one."""

from typing import NamedTuple

import numpy as np

RATE = 8_000  # the lowest rate of any input, and enough for the band in which speech is loud

_SEGMENT = 2_048  # a quarter of a second, over which 500 ppm of drift slides the waveform by one sample
_REACH = 400  # the rough lag is within 50 ms of the direct sound
_SIZE = 2_560  # of the transform: a segment and the reach
# Over the median of the power, times the seconds of audio. Unrelated speech reaches it about once in 100.
_CLEAR_PEAK = 90.0
_STRONG = 0.25  # of the greatest power
_FRACTIONS = np.linspace(-1, 1, 25)  # of a sample, so that a step is exact at 96 kHz
_PHASES = 2j * np.pi * np.fft.rfftfreq(_SIZE)  # of each bin, for an advance of one sample
# These are conjugated, so that a dot product of real and imaginary parts gives the real part of a product.
_FRACTIONAL_ADVANCES = np.exp(np.outer(_FRACTIONS, -_PHASES)).astype(np.complex64).view(np.float32)
_TAPER = np.minimum(4 * np.hanning(_SEGMENT), 1).astype(np.float32)


class Response(NamedTuple):
    """The room, as the waveforms show it."""

    power: np.ndarray  # at each lag from -_REACH to _REACH
    lag: float  # of its peak: the samples to add to the rough lag


def find_response(far: np.ndarray, mic: np.ndarray, before: Response | None) -> Response | None:
    """None if there is no clear peak. Of strong reflections, the one that `before` took is taken again.

    It correlates whitened segments (GCC-PHAT), and adds their squares so that drift cannot cancel them.
    """
    far_spectra, mic_spectra = (np.fft.rfft(_segments(x), _SIZE) for x in (far, mic))
    cross = far_spectra.conj() * mic_spectra
    strength = np.abs(cross)
    cross /= strength + 1e-3 * strength.mean() + 1e-20
    lags = np.arange(-_REACH, _REACH + 1)
    power = np.fft.irfft(cross)[:, lags] ** 2
    weights = power.max(axis=1)  # segments with a clear peak count most
    summed = _product(weights, power.T)
    if summed.max() * len(mic) / RATE <= _CLEAR_PEAK * np.median(summed):
        return None
    peak = lags[_same_peak(summed, before) if before else summed.argmax()]
    at_peak = (cross * np.exp(_PHASES * peak)).astype(np.complex64).view(np.float32)
    between = _product(at_peak, _FRACTIONAL_ADVANCES)
    return Response(summed, float(peak + _FRACTIONS[_product(weights, between.T**2).argmax()]))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b.T, without BLAS. Its threads would wait for busy cores, and then keep idle ones spinning."""
    return np.einsum("...k,jk->...j", a, b)


def _same_peak(power: np.ndarray, before: Response) -> int:
    """Which reflection is strongest depends on the words, so the two patterns are matched as wholes."""
    now, then = (np.sqrt(x) - np.sqrt(np.median(x)) for x in (power, before.power))
    moved = int(np.correlate(now, then, "full").argmax()) - 2 * _REACH
    near = np.clip(_REACH + round(before.lag) + moved + np.arange(-1, 2), 0, 2 * _REACH)
    peak = near[power[near].argmax()]
    return int(peak if power[peak] >= _STRONG * power.max() else power.argmax())


def _segments(audio: np.ndarray) -> np.ndarray:
    """Tapered, since the edges that the two ends share would match at the rough lag."""
    padded = np.pad(audio / (np.abs(audio).max() + 1e-20), (0, -len(audio) % _SEGMENT))
    return padded.reshape(-1, _SEGMENT) * _TAPER
