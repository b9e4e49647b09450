"""Notices that the queued far end has fallen behind its echo, and finds out by how much.

That happens when some of the microphone is lost, or when it opens after the loudspeaker has begun. The audio
that the microphone is hearing is then still in the queue. So is a near voice that the other side sends
back, so nothing is skipped without proof that the far end is the cause.
"""

import copy
from collections import deque
from collections.abc import Callable

import numpy as np

from echocancel.engine.config import Config
from echocancel.engine.reach.causality import SEGMENT, count_sounding, present, share_so_far
from echocancel.engine.reach.matching import RATE
from echocancel.engine.reach.trial import Case, Narrowband
from echocancel.engine.stages.wide_search import FINGERPRINT, Fingerprinter, correlate, joined

_REVIEW_MS = 250
_LOOK_AHEAD_MS = 10_000
_LEAST_REVIEWS, _MOST_REVIEWS = 3, 10  # of microphone in a search: less is not sure, more holds old delays
_EAGER_SEARCHES = 8  # once this many have found nothing, as with a headset, they grow rarer,
_LONGEST_WAIT = 8  # up to this many reviews apart
_AHEAD_FAVOUR = 1.3  # a place ahead must score this many times any that the engine could reach by itself
_EARLY_MS = 5  # a lead that the engine copes with
_SAME_ECHO_MS = 100  # Peaks this close are one echo and its reflections.
_MARGIN_MS = 30  # of delay to leave. More could put a near voice that the far end returns ahead of itself.

Ahead = Callable[[int], np.ndarray]  # gives up to so many frames of the queue, and leaves them there


class CatchingUp:
    """Sees what the engine is given, and is asked for a verdict four times a second."""

    def __init__(self, config: Config) -> None:
        self.until_review = self._review_frames = config.samples(_REVIEW_MS)
        self._config = config
        self._far = deque[np.ndarray](maxlen=_MOST_REVIEWS - int(-config.max_delay_ms // _REVIEW_MS))
        self._mic = deque[np.ndarray](maxlen=_MOST_REVIEWS)
        self._fingerprinters = list[Fingerprinter]()  # of the far end and the microphone, once there is audio
        self._searches = self._wait = 0
        self._case: Case | None = None
        # These count fingerprints of the far end: all that have sounded, and those found at the case's delay.
        self._sounded = self._present = self._unsearched = 0
        self._cancelling = False
        self._narrow = list[Narrowband]()  # of the two ends, while nothing is being cancelled
        self._played, self._heard = (deque[np.ndarray](maxlen=_MOST_REVIEWS) for _ in range(2))

    def note(self, far: np.ndarray, mic: np.ndarray) -> None:
        """Take up to `until_review` frames of each end."""
        if not self._fingerprinters:
            rate, channels = self._config.sample_rate, (self._config.far_channels, self._config.mic_channels)
            self._fingerprinters = [Fingerprinter(rate, count) for count in channels]
        self._fingerprinters[0].add(far)
        self._fingerprinters[1].add(mic)
        if not self._cancelling:
            self._narrow = self._narrow or [Narrowband(self._config.sample_rate) for _ in range(2)]
            self._narrow[0].add(far)
            self._narrow[1].add(mic)
        self.until_review -= len(mic)

    def frames_behind(self, ahead: Ahead, cancelling: bool, echo_path: Callable[[], np.ndarray]) -> int:
        """End a review. Return how many frames of the queue to pass on at once."""
        self.until_review = self._review_frames
        for kept, fingerprinter in zip((self._far, self._mic), self._fingerprinters, strict=True):
            kept.append(fingerprinter.take())
        for kept, narrow in zip((self._played, self._heard), self._narrow, strict=False):
            kept.append(narrow.take())
        self._sounded += count_sounding(self._far[-1])
        self._unsearched += len(self._mic[-1])
        self._cancelling = cancelling
        if cancelling:
            self._forget_audio()
            self._searches = self._wait = 0
            while len(self._mic) > 1:  # the rest was heard at a delay that is known
                self._mic.popleft()
            return 0
        self._wait -= 1
        if len(self._mic) < _LEAST_REVIEWS or self._wait > 0 or not len(ahead(1)):
            return 0
        self._searches += 1
        self._wait = min(max(self._searches - _EAGER_SEARCHES, 1), _LONGEST_WAIT)
        behind = len(ahead(self._search(ahead, echo_path)))
        if behind:
            self._mic.clear()
            self._forget_audio()
            self._searches = 0
        return behind

    def _forget_audio(self) -> None:
        self._narrow, self._case = [], None
        self._played.clear()
        self._heard.clear()

    def _search(self, ahead: Ahead, echo_path: Callable[[], np.ndarray]) -> int:
        config, onward = self._config, copy.deepcopy(self._fingerprinters[0])
        onward.add(ahead(config.samples(_LOOK_AHEAD_MS)))
        # Silence came before the call. It lets every delay in reach be scored, as a rival to those ahead.
        silence = np.zeros(config.samples(config.max_delay_ms) // onward.step + 1, FINGERPRINT)
        past, mic = joined(silence, *self._far), joined(*self._mic)
        far = joined(past, onward.take())
        places, heights, certain = correlate(far, mic).peaks()
        leads = onward.step * (places + len(mic) - len(past))  # of the echo over the far end
        late = leads > config.samples(_EARLY_MS)
        best = heights[late & certain].max(initial=0)
        if best <= _AHEAD_FAVOUR * heights[~late].max(initial=0):
            return 0
        rivals = late & (heights * _AHEAD_FAVOUR > best)  # of a sound that repeats, take the nearest
        nearest = rivals & (leads < leads[rivals][0] + config.samples(_SAME_ECHO_MS))
        chosen = np.where(nearest, heights, 0).argmax()
        lead, place = int(leads[chosen]), round(places[chosen])
        delay_ms = -1000 * lead / config.sample_rate
        if not (self._case and self._case.is_about(delay_ms)):
            self._case, self._present = Case(delay_ms, echo_path(), config.sample_rate), 0
            self._unsearched = len(mic)
        echoed, new = far[place : place + len(mic)], slice(max(len(mic) - self._unsearched, 0), None)
        self._present += count_sounding(echoed[new][present(echoed, mic)[new]])
        self._unsearched, seconds = 0, onward.step / config.sample_rate
        share = share_so_far(self._present * seconds, self._sounded * seconds)
        if self._heard and self._case.proves_echo(*self._take_audio(ahead, lead), share):
            return lead + config.samples(min(_MARGIN_MS, config.max_delay_ms / 2))
        return 0

    def _take_audio(self, ahead: Ahead, lead: int) -> tuple[np.ndarray, np.ndarray]:
        """The microphone that has not been weighed, and the far end that lies `lead` frames on from it."""
        onward = copy.deepcopy(self._narrow[0])
        onward.add(ahead(lead))
        queued, start = onward.take(), round(lead * RATE / self._config.sample_rate)
        played, heard = np.concatenate(self._played), np.concatenate(self._heard)
        length = len(heard) // SEGMENT * SEGMENT
        for kept, audio in (self._played, played), (self._heard, heard):
            kept.clear()
            kept.append(audio[length:])
        far = np.concatenate([played, queued])[start : start + length]
        return np.pad(far, (0, length - len(far))), heard[:length]
