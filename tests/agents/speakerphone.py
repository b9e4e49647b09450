"""A caller on a synthetic speakerphone, a tenth of a second away."""

from functools import cache

import numpy as np
import soxr
from scipy.signal import fftconvolve

from tests import signals

DOWN, UP = 0.1, 0.05  # seconds on the network
ROUND_TRIP_MS = 1000 * (DOWN + UP)
BLOCKS_PER_SECOND = 25  # in which the echo is worked out


def pcm(audio):
    return np.rint(audio * 32767).astype("<i2").tobytes()


def samples(data):
    return np.frombuffer(data, "<i2") / 32768


@cache
def words(seconds, rate=24000, seed=0):
    return pcm(soxr.resample(signals.speech(np.random.default_rng(seed), seconds, 8000, -22), 8000, rate))


def on_the_right(data):
    """As stereo with a silent left channel."""
    return pcm(np.stack([0 * samples(data), samples(data)], axis=1))


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


class Speakerphone:
    """Times are seconds since the call began."""

    def __init__(self, seconds, mic_rate=16000, speaker_rate=24000):
        self.seconds, self.mic_rate, self.speaker_rate = seconds, mic_rate, speaker_rate
        self._rng = np.random.default_rng(1)
        self._path = 0.5 * signals.room(self._rng, mic_rate, 0.1)
        self.speaker = np.zeros((seconds + 30) * speaker_rate)
        self.mic = signals.noise(self._rng, (seconds + 1) * mic_rate, -70).astype(float)
        self._busy_until = self._blocks = 0

    def _reaches_speaker(self, sent):
        return round((sent + DOWN) * self.speaker_rate)

    def play(self, data, sent, channels=1):
        audio = samples(data).reshape(-1, channels).sum(axis=1)
        start = max(self._busy_until, self._reaches_speaker(sent))
        self._busy_until = start + len(audio)
        self.speaker[start : self._busy_until] += audio

    def mix(self, data, sent):
        """Play it at once, over whatever else is playing."""
        self.speaker[self._reaches_speaker(sent) :][: len(data) // 2] += samples(data)

    def clear(self, sent):
        self._busy_until = self._reaches_speaker(sent)
        self.speaker[self._busy_until :] = 0

    def say(self, at, seconds):
        voice = signals.voice(seconds, -26, self.mic_rate)
        self.mic[round(at * self.mic_rate) :][: len(voice)] += voice
        return voice

    def arrivals(self, packet_ms=20, *, start=0, lost=(), held=(), jitter=0.006):
        """Yield when each packet reaches the server, and its slice. `lost` and `held` list spans of time."""
        size, arrival = self.mic_rate * packet_ms // 1000, 0
        for first in range(round(start * self.mic_rate), self.seconds * self.mic_rate, size):
            recorded = first / self.mic_rate
            if not any(begin <= recorded < end for begin, end in lost):
                sent = max([recorded + packet_ms / 1000, *(end for begin, end in held if begin <= recorded)])
                arrival = max(arrival, sent + UP + self._rng.uniform(0, jitter))
                yield arrival, slice(first, first + size)

    def record(self, part):
        """Call it no sooner than the packet arrives, by when all that it hears has been sent."""
        played, heard = self.speaker_rate // BLOCKS_PER_SECOND, self.mic_rate // BLOCKS_PER_SECOND
        while self._blocks * heard < part.stop:
            around = self.speaker[max(self._blocks - 1, 0) * played : (self._blocks + 2) * played]
            if around.any():
                block = soxr.resample(around, self.speaker_rate, self.mic_rate)[heard : 2 * heard]
                echo = fftconvolve(block, self._path)
                self.mic[self._blocks * heard :][: len(echo)] += echo
            self._blocks += 1
        return pcm(self.mic[part])


class Ear:
    """Audio by the time at which it came by."""

    def __init__(self):
        self.parts = []

    def hear(self, now, data):
        self.parts.append((now, bytes(data)))

    def between(self, start=0, stop=np.inf):
        return samples(b"".join(data for now, data in self.parts if start <= now < stop))


def lowered_db(raw, cleaned, start, stop):
    """By how much one ear heard less than the other."""
    before, after = raw.between(start, stop), cleaned.between(start, stop)
    assert len(after) > 0.6 * len(before) > 0
    return signals.ratio_db(before, after)
