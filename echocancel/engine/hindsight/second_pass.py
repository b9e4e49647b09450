"""Cleans the recent past again, with an echo path that has been learned since.

The first tenths of a second of a new echo pass for a voice, since no search is sure of it yet. Once the path
is known, its echo can be predicted for the past too, which shows when it began. A second canceller that
knows the path then takes over from that moment. The result depends on the samples alone.
"""

import numpy as np

from echocancel.engine.canceller import EchoCanceller
from echocancel.engine.microphones import Microphones

_FRAME_MS = 4  # The echo's start is found to within this. Missing 4 ms leaves 1% of its first half second.
_FADE_MS = 8  # from one canceller's output to the other's
_REHEARSAL_MS = 500  # of echo that the second canceller hears first, so that it has settled by the start
_FLOOR = 1e-3  # of the echo's mean power. Fainter frames say nothing of whether it is there.
_NEUTRAL = 0.02  # nepers. A frame in which the echo is 17 dB under another sound says nothing either way.
_LEAST_EVIDENCE = 30.0  # nepers, summed over the frames: a tenth of a second of echo, lowered by 5 dB


def clean_again(
    canceller: EchoCanceller,
    far: np.ndarray,
    mic: np.ndarray,
    out: np.ndarray,
    found: int,
    earliest: int | None,
    latest: int,
) -> bool:
    """Mend `out` from the start of the echo that `canceller` found at the frame `found`, if it can be told.

    The three are (frames, channels), lined up, and end where it has got to. Only what lies between
    `earliest` and `latest` may change. The first is None if they begin where the canceller did.
    """
    samples = canceller._config.samples
    twin, fade = canceller._mics.rewound(len(mic) - found), samples(_FADE_MS)
    echo, delay = _predict(twin, far)
    rehearsal = delay + samples(_REHEARSAL_MS)
    earliest = 0 if earliest is None else max(earliest, rehearsal)
    onset = _onset(mic[earliest:], echo[earliest:], samples(_FRAME_MS))
    if onset is None or onset + earliest >= latest:
        return False
    onset += earliest
    start = max(onset - rehearsal, 0)
    # Until its true start, the echo is added to the first output, as if it had always been there.
    before = out[start:onset] / np.float32(10 ** (canceller.stats.gain_db / 20)) + echo[start:onset]
    heard = np.concatenate([before, mic[onset:latest]])
    again = twin.process(far[start:latest], heard).reshape(heard.shape)[canceller.latency_samples :]
    times = np.arange(start, start + len(again))
    weights = np.minimum((times - onset + fade) / fade, (times[-1:] - times) / fade).clip(0, 1)
    out[start : start + len(again)] += weights.astype(np.float32)[:, None] * (
        again - out[start:][: len(again)]
    )
    return True


def _predict(mics: Microphones, far: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the echo of `far` in each microphone, and the longest of their delays in frames."""
    paths = [
        [mics.echo_path(mic, channel) for channel in range(far.shape[1])] for mic in range(len(mics.paths))
    ]
    size = 1 << (len(far) + max(len(path) for each in paths for path in each)).bit_length()
    spectra, echo = np.fft.rfft(far.T, size), np.empty((len(far), len(paths)), np.float32)
    for index, each in enumerate(paths):
        summed = sum(spectrum * np.fft.rfft(path, size) for spectrum, path in zip(spectra, each, strict=True))
        echo[:, index] = np.fft.irfft(summed)[: len(far)]
    return echo, max(int(np.abs(path).argmax()) for each in paths for path in each)


def _onset(mic: np.ndarray, echo: np.ndarray, frame: int) -> int | None:
    """The likeliest time from which `mic` holds `echo`, or None if it does not."""
    if len(mic) < frame or not echo.any():
        return None
    starts, floor = (
        np.arange(0, len(mic), frame),
        _FLOOR * frame * np.square(echo, dtype=float).sum(axis=1).mean(),
    )
    without, with_it = (
        np.add.reduceat(np.square(x, dtype=float).sum(axis=1), starts) for x in (mic, mic - echo)
    )
    evidence = np.cumsum(np.log((without + floor) / (with_it + floor))[::-1] - _NEUTRAL)[::-1]
    return int(starts[evidence.argmax()]) if evidence.max() > _LEAST_EVIDENCE else None
