"""Notices that the queued far end has fallen behind its echo, and finds out by how much.

That happens when some of the microphone is lost, or when it opens after the loudspeaker has begun. The audio
that the microphone is hearing is then still in the queue.
"""

import copy
from collections import deque

import numpy as np

from echocancel.engine.config import Config
from echocancel.engine.playback_queue import PlaybackQueue
from echocancel.engine.stages.wide_search import FINGERPRINT, Fingerprinter, correlate, joined

_REVIEW_MS = 250
_LOOK_AHEAD_MS = 10_000
_LEAST_REVIEWS, _MOST_REVIEWS = 3, 10  # of microphone in a search: less is not sure, more holds old delays
_EAGER_SEARCHES = 8  # once this many have found nothing, as with a headset, they grow rarer,
_LONGEST_WAIT = 8  # up to this many reviews apart
_AHEAD_FAVOUR = 1.3  # a place ahead must score this many times any that the engine could reach by itself
_EARLY_MS, _MARGIN_MS = 5, 100  # a lead that the engine copes with, and the delay to leave after catching up


class CatchingUp:
    """Sees all that `capture` gives the engine, and is asked for a verdict four times a second."""

    def __init__(self, config: Config) -> None:
        self.until_review = self._review_frames = config.samples(_REVIEW_MS)
        self._config = config
        self._far = deque[np.ndarray](maxlen=_MOST_REVIEWS - int(-config.max_delay_ms // _REVIEW_MS))
        self._mic = deque[np.ndarray](maxlen=_MOST_REVIEWS)
        self._fingerprinters = list[Fingerprinter]()  # of the far end and the microphone, once there is audio
        self._searches = self._wait = 0

    def note(self, far: np.ndarray, mic: np.ndarray) -> None:
        """Take up to `until_review` frames of each end."""
        if not self._fingerprinters:
            rate, channels = self._config.sample_rate, (self._config.far_channels, self._config.mic_channels)
            self._fingerprinters = [Fingerprinter(rate, count) for count in channels]
        self._fingerprinters[0].add(far)
        self._fingerprinters[1].add(mic)
        self.until_review -= len(mic)

    def frames_behind(self, queue: PlaybackQueue, cancelling: bool) -> int:
        """End a review. Return how many frames of the queue to pass on at once."""
        self.until_review = self._review_frames
        for kept, fingerprinter in zip((self._far, self._mic), self._fingerprinters, strict=True):
            kept.append(fingerprinter.take())
        if cancelling:
            self._searches = self._wait = 0
            while len(self._mic) > 1:  # the rest was heard at a delay that is known
                self._mic.popleft()
            return 0
        self._wait -= 1
        if len(self._mic) < _LEAST_REVIEWS or self._wait > 0 or queue.paused or not len(queue):
            return 0
        self._searches += 1
        self._wait = min(max(self._searches - _EAGER_SEARCHES, 1), _LONGEST_WAIT)
        behind = min(self._search(queue), len(queue))
        if behind:
            self._mic.clear()
            self._searches = 0
        return behind

    def _search(self, queue: PlaybackQueue) -> int:
        config, onward = self._config, copy.deepcopy(self._fingerprinters[0])
        onward.add(queue.ahead(config.samples(_LOOK_AHEAD_MS)))
        # Silence came before the call. It lets every delay in reach be scored, as a rival to those ahead.
        silence = np.zeros(config.samples(config.max_delay_ms) // onward.step + 1, FINGERPRINT)
        past, mic = joined(silence, *self._far), joined(*self._mic)
        places, heights, certain = correlate(joined(past, onward.take()), mic).peaks()
        leads = onward.step * (places + len(mic) - len(past))  # of the echo over the far end
        late = leads > config.samples(_EARLY_MS)
        best = heights[late & certain].max(initial=0)
        if best <= _AHEAD_FAVOUR * heights[~late].max(initial=0):
            return 0
        rivals = late & (heights * _AHEAD_FAVOUR > best)  # of a sound that repeats, take the nearest
        nearest = rivals & (leads < leads[rivals][0] + config.samples(_MARGIN_MS))
        margin = config.samples(min(_MARGIN_MS, config.max_delay_ms / 2))
        return int(leads[nearest][heights[nearest].argmax()]) + margin
