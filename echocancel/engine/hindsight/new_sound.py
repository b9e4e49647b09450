"""Judges a sound that is being held back: whether it may be an echo, and which parts of it were."""

import numpy as np

from echocancel.engine.canceller import EchoCanceller
from echocancel.engine.hindsight.likeness import FRAME_SECONDS, HOP_SECONDS, coherence, harmonics_of, likeness
from echocancel.engine.stages.onsets import STEPS_PER_SECOND, Onsets

# After so many steps, a sound is held on only if it is this like the far end. On synthetic calls, two thirds
# of the voices fall short within 0.1 s, and 99 in 100 by 0.32 s. Of echoes that the canceller has not found
# by then, only a few through the GSM codec do.
_LEAST_LIKENESS = {6: 0.15, 10: 0.145, 16: 0.14, 24: 0.13, 32: 0.13, 38: 0.13, 44: 0.13}
_LEAST_COHERENCE = {24: 25.0, 32: 55.0, 38: 55.0, 44: 55.0}
# Output that is less like the far end at the echo's own delay, over these hops, is mostly a voice and stays.
_ECHO_LIKENESS, _JUDGED_HOPS = 0.09, 15
_DELAY_ERROR_HOPS = 2
LEAD_SECONDS = FRAME_SECONDS / 2 + 1 / STEPS_PER_SECOND  # puts the middle of the first frame on the onset
_FADE_SECONDS = 0.005


class NewSound:
    """It began `steps` ago, and `onsets` has its audio and the far end's."""

    def __init__(self, canceller: EchoCanceller, onsets: Onsets) -> None:
        self._canceller, self._onsets, self._shapes = canceller, onsets, list[np.ndarray]()
        self.steps = 0
        self.found_at: int | None = None  # the step at which the canceller found its echo

    def _shapes_so_far(self) -> list[np.ndarray]:
        """Return the far end's harmonics, and the held sound's. A review analyses only its new steps."""
        steps = self.steps - (len(self._shapes[1]) if self._shapes else 0)
        if steps:
            seconds = (steps + 0.5) / STEPS_PER_SECOND + LEAD_SECONDS
            reach = 0 if self._shapes else self._canceller.max_delay_ms / 1000
            new = [
                harmonics_of(end, self._onsets.rate).shapes
                for end in self._onsets.last(seconds + reach, seconds)
            ]
            self._shapes = [np.vstack(end) for end in zip(self._shapes, new, strict=False)] or new
        return self._shapes

    def may_be_echo(self) -> bool:
        if self.steps not in _LEAST_LIKENESS:
            return True
        far, mic = self._shapes_so_far()
        alike = likeness(mic, far).mean(axis=1)
        if alike.max() < _LEAST_LIKENESS[self.steps]:
            return False
        if self.steps not in _LEAST_COHERENCE:
            return True
        seconds = self.steps / STEPS_PER_SECOND + LEAD_SECONDS
        far, mic = self._onsets.last(seconds + self._canceller.max_delay_ms / 1000, seconds)
        start = max(len(far) - len(mic) - round(alike.argmax() * HOP_SECONDS * self._onsets.rate), 0)
        return (
            coherence(mic, far[start : start + len(mic)], self._onsets.rate) >= _LEAST_COHERENCE[self.steps]
        )

    def is_coming_back(self, delay_ms: float) -> bool:
        """Whether the far end is a later copy of the sound. A held vowel then matches as an echo would."""
        far, mic = self._shapes_so_far()
        far = far[-len(mic) - int(delay_ms / 1000 / HOP_SECONDS) - 1 :]
        as_echo, as_return = likeness(mic, far), likeness(far[-len(mic) // 2 :], mic[:-_DELAY_ERROR_HOPS])
        return bool(as_return.mean(axis=1).max() > as_echo.mean(axis=1).max())

    def echo_share(self, out: np.ndarray, delay_ms: float) -> np.ndarray:
        """Return 1 for each frame in which the canceller has let echo through, and 0 where it is a voice."""
        rate = self._canceller.sample_rate
        delay = delay_ms / 1000 + self._canceller.latency_samples / rate
        played = self._onsets.last(len(out) / rate + delay + _DELAY_ERROR_HOPS * HOP_SECONDS, 0)[0]
        sound = harmonics_of(out.mean(axis=1), rate)
        alike = likeness(sound.shapes, harmonics_of(played, self._onsets.rate).shapes)[
            -2 * _DELAY_ERROR_HOPS - 1 :
        ]
        excess = (alike[(alike * sound.powers).sum(axis=1).argmax()] - _ECHO_LIKENESS) * sound.powers
        is_echo = np.convolve(excess, np.hanning(_JUDGED_HOPS))[_JUDGED_HOPS // 2 :][: len(excess)] > 0
        middles = len(out) - (FRAME_SECONDS / 2 + HOP_SECONDS * np.arange(len(excess))[::-1]) * rate
        frames = np.arange(len(out))
        fade = np.minimum(np.minimum(frames, frames[::-1]) / (_FADE_SECONDS * rate), 1)
        return (fade * np.interp(frames, middles, is_echo)).astype(np.float32)[:, None]
