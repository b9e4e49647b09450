"""Compares a short sound with the far end's past, by the harmonics in its spectrogram.

An echo keeps those through any room, loudspeaker or codec, from its first syllable on. So a sound that is
unlike all of the far end is no echo. The reverse does not hold: two voices may share a pitch for a moment.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Of the sizes tried on synthetic calls, these told the most voices from echoes within 0.1 s.
FRAME_SECONDS, HOP_SECONDS = 0.04, 0.01
_BINS = slice(8, 136)  # of 25 Hz: the telephone band, 200 to 3400 Hz
_ENVELOPE_BINS = 17  # What is smoother than 400 Hz is the envelope, and the rest is the harmonics.
# Each band of 800 Hz has an equal say, since two voices' lowest harmonics match far more often than the rest.
_BANDS = 4
# The envelope's formants have a small say too. What is smoother than 1300 Hz is the device, and has none.
_FORMANT_STEP, _COLOUR_STEPS, _FORMANT_SHARE = 4, 13, 0.1
_FLOOR = 1e-5  # of a frame's mean power
_FAINT = 1e-3  # of the mean cross power. A fainter bin's phase is noise.


class Harmonics(NamedTuple):
    shapes: np.ndarray  # (frames, bins): the detail of each log spectrum, of unit length or zero
    powers: np.ndarray  # (frames,)


def harmonics_of(audio: np.ndarray, rate: float) -> Harmonics:
    """The last frame ends where mono `audio` does."""
    size, hop = round(FRAME_SECONDS * rate), HOP_SECONDS * rate
    starts = len(audio) - size - np.arange(int((len(audio) - size) / hop), -1, -1) * hop
    frames = sliding_window_view(audio, size)[starts.round().astype(int)] * np.hanning(size).astype(
        np.float32
    )
    margin = _ENVELOPE_BINS // 2
    spectra = np.abs(np.fft.rfft(frames)[:, _BINS.start - margin : _BINS.stop + margin]) ** 2
    powers = spectra.mean(axis=1)
    levels = np.log(spectra + (_FLOOR * powers + 1e-12)[:, None])
    envelope = _smoothed(levels, _ENVELOPE_BINS)
    harmonics = _unit((levels[:, margin:-margin] - envelope).reshape(len(levels), _BANDS, -1))
    envelope = envelope[:, ::_FORMANT_STEP]
    colour = _smoothed(np.pad(envelope, ((0, 0), (_COLOUR_STEPS // 2,) * 2), "symmetric"), _COLOUR_STEPS)
    shapes = (
        harmonics.reshape(len(levels), -1) * ((1 - _FORMANT_SHARE) / _BANDS) ** 0.5,
        _unit(envelope - colour) * _FORMANT_SHARE**0.5,
    )
    return Harmonics(np.hstack(shapes), powers)


def _smoothed(rows: np.ndarray, width: int) -> np.ndarray:
    summed = np.zeros((len(rows), 1 + rows.shape[1]), rows.dtype)
    rows.cumsum(axis=1, out=summed[:, 1:])
    return (summed[:, width:] - summed[:, :-width]) / width


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-3)


def likeness(sound: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Return (delays in hops, frames): the correlations of two runs of `shapes` that end together."""
    return np.einsum("dbf,fb->df", sliding_window_view(far, len(sound), axis=0), sound)[::-1]


def coherence(sound: np.ndarray, far: np.ndarray, rate: float) -> float:
    """Return the peak of two waveforms' GCC-PHAT over its mean power. They are lined up to within 20 ms.

    Two voices at one pitch seldom keep in phase, so it is the surer test once a sound has lasted 0.2 s.
    """
    size, reach = 2 << len(sound).bit_length(), round(2 * HOP_SECONDS * rate)
    taper = np.minimum(4 * np.hanning(len(sound)), 1)
    band = slice(*(round(edge / FRAME_SECONDS * size / rate) for edge in (_BINS.start, _BINS.stop)))
    cross = (np.fft.rfft(far * taper, size).conj() * np.fft.rfft(sound * taper, size))[band]
    strength = np.abs(cross)
    power = np.abs(np.fft.ifft(cross / (strength + _FAINT * strength.mean() + 1e-20), size)) ** 2
    return float(power[np.arange(-reach, reach)].max() / (power.mean() + 1e-20))
