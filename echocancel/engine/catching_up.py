"""Notices that the queued far end has fallen behind its echo, and finds out by how much.

That happens when some of the microphone is lost, or when it opens after the loudspeaker has begun. The audio
that the microphone is hearing is then still in the queue.
"""

from collections import deque

import numpy as np

from echocancel._limits import LOUDEST
from echocancel.engine.config import Config
from echocancel.engine.playback_queue import PlaybackQueue
from echocancel.engine.stages.look_ahead import score_places

_REVIEW_MS = 250
_LOOK_AHEAD_MS = 10_000
_LEAST_REVIEWS, _MOST_REVIEWS = 3, 6  # of microphone in one search: less is not sure, more holds old delays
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
        self._far_parts, self._mic_parts = list[bytes](), list[bytes]()
        self._searches = self._wait = 0

    def note(self, far: np.ndarray, mic: np.ndarray) -> None:
        """Take one channel of each end, of up to `until_review` frames."""
        if len(mic):
            self._far_parts.append(far.tobytes())
            self._mic_parts.append(mic.tobytes())
            self.until_review -= len(mic)

    def frames_behind(self, queue: PlaybackQueue, cancelling: bool) -> int:
        """End a review. Return how many frames of the queue to pass on at once."""
        self.until_review = self._review_frames
        for kept, parts in (self._far, self._far_parts), (self._mic, self._mic_parts):
            kept.append(_cleaned(np.frombuffer(b"".join(parts), np.float32)).astype(np.float16))
            parts.clear()
        if cancelling:
            self._searches = self._wait = 0
            _trim(self._mic, 1)  # the rest was heard at a delay that is known
            _trim(self._far, _LEAST_REVIEWS)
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
        config, past = self._config, np.concatenate(self._far, dtype=np.float32)
        mic, ahead = (
            np.concatenate(self._mic, dtype=np.float32),
            queue.ahead(config.samples(_LOOK_AHEAD_MS))[:, 0],
        )
        places, scores = score_places(np.r_[past, _cleaned(ahead)], mic, config.sample_rate)
        leads = places + len(mic) - len(past)  # of the echo over the far end
        late = leads > config.samples(_EARLY_MS)
        if not late.any() or scores[late].max() <= max(1, _AHEAD_FAVOUR * scores[~late].max(initial=0)):
            return 0
        rivals = late & (scores * _AHEAD_FAVOUR > scores.max())  # of a sound that repeats, take the nearest
        nearest = rivals & (leads < leads[rivals][0] + config.samples(_MARGIN_MS))
        margin = config.samples(min(_MARGIN_MS, config.max_delay_ms / 2))
        return int(leads[nearest][scores[nearest].argmax()]) + margin


def _trim(reviews: deque[np.ndarray], keep: int) -> None:
    while len(reviews) > keep:
        reviews.popleft()


def _cleaned(audio: np.ndarray) -> np.ndarray:
    return np.where(np.abs(audio) <= LOUDEST, audio, 0)
