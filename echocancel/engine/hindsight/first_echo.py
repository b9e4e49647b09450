"""Holds a new sound back while it may be a call's first echo, and then releases it or removes it.

The canceller alone says whether there is an echo, which takes it 0.1 to 0.6 s. This only decides how long
that is worth waiting for: most voices are plainly unlike the far end after 0.1 s, and are released then.
Nothing is held while the far end is silent, or its echo is known.
"""

from dataclasses import replace

import numpy as np

from echocancel._stats import Stats
from echocancel.engine.canceller import EchoCanceller, process_floats
from echocancel.engine.hindsight.likeness import FRAME_SECONDS, HOP_SECONDS, coherence, harmonics_of, likeness
from echocancel.engine.stages.onsets import STEPS_PER_SECOND, Onsets

_REVIEW_STEPS = 2
# After so many steps, a sound is held on only if it is this like the far end. On synthetic calls, two thirds
# of the voices fall short within 0.1 s, and 99 in 100 by 0.32 s. Of echoes that the canceller has not found
# by then, only a few through the GSM codec do.
_LEAST_LIKENESS = {6: 0.15, 10: 0.145, 16: 0.14, 24: 0.13, 32: 0.13, 38: 0.13, 44: 0.13}
_LEAST_COHERENCE = {24: 25.0, 32: 55.0, 38: 55.0, 44: 55.0}
_MOST_STEPS = 70
_SETTLING_STEPS = 24  # after the verdict, until the suppressor has the echo under control
# Output that is less like the far end at the echo's own delay, over these hops, is mostly a voice and stays.
_ECHO_LIKENESS, _JUDGED_HOPS = 0.09, 15
_DELAY_ERROR_HOPS = 2
_LEAD_SECONDS = FRAME_SECONDS / 2 + 1 / STEPS_PER_SECOND  # puts the middle of the first frame on the onset
_LONGEST_SECONDS = (_MOST_STEPS + _SETTLING_STEPS) / STEPS_PER_SECOND + _LEAD_SECONDS
_BACKGROUND_SECONDS, _PIECES = 0.2, 8  # The quietest piece of this much output is taken for the background.
_FADE_SECONDS = 0.005
# It rests while the filter is converged, and looks this often whether it still is. An echo takes 2.5 s to
# count as gone, so the far end's past is whole again before anything can be held.
_LOOK_SECONDS = 1


class FirstEchoHold:
    """Stands in for a canceller's `process`. Audio is float32 (frames, channels)."""

    __slots__ = (
        "_background_bytes", "_found_at", "_held", "_is_resting", "_onsets", "_past", "_review_frames",
        "_shapes", "_steps", "_until_look", "_until_review", "canceller",
    )  # fmt: skip

    def __init__(self, canceller: EchoCanceller, wanted: bool = True) -> None:
        self.canceller, rate = canceller, canceller.sample_rate
        self._onsets = None
        # The line profile promises to add no latency, and with no suppression only the filter may act.
        if wanted and canceller.profile == "room" and canceller.suppression != "off":
            channels = canceller.far_channels, canceller.mic_channels
            self._onsets = Onsets(rate, *channels, canceller.max_delay_ms / 1000, _LONGEST_SECONDS)
        frame_bytes = canceller.out_channels * np.dtype(np.float32).itemsize
        self._background_bytes = round(_BACKGROUND_SECONDS * rate / _PIECES) * _PIECES * frame_bytes
        self._past = bytearray(self._background_bytes)  # the newest output that was released
        self._held, self._shapes = list[np.ndarray](), list[np.ndarray]()
        self._review_frames = round(_REVIEW_STEPS * rate / STEPS_PER_SECOND)
        self._until_review = self._steps = 0  # The first is 0 unless a sound is being held.
        self._until_look, self._is_resting = _LOOK_SECONDS * rate, False
        self._found_at: int | None = None  # the step at which its echo was found

    def process(self, far: np.ndarray, mic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the canceller's own output, and then as much of the mended output as need not wait."""
        if self._onsets is None:
            return (out := process_floats(self.canceller, far, mic)), out
        out, released = self._up_to_event(self._onsets, far, mic)
        if (done := len(out)) == len(mic):  # as for nearly every packet
            return out, released
        parts = [(out, released)]
        while done < len(mic):
            parts.append(self._up_to_event(self._onsets, far[done:], mic[done:]))
            done += len(parts[-1][0])
        out, released = map(np.concatenate, zip(*parts, strict=True))
        return out, released

    def _up_to_event(self, onsets: Onsets, far: np.ndarray, mic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Like `process`, but it stops at an onset, a review or a look at the filter."""
        if (frames := self._until_review or self._until_look) < len(mic):
            far, mic = far[:frames], mic[:frames]
        if self._is_resting:
            out = process_floats(self.canceller, far, mic)
            self._count_towards_look(len(out))
            return out, out
        if onset := onsets.watch(far, mic):
            far, mic = far[:onset], mic[:onset]
        out = process_floats(self.canceller, far, mic)
        if self._until_review:
            self._held.append(out)
            self._until_review -= len(out)
            return out, out[:0] if self._until_review else self._review(onsets)
        # The output lags by 20 ms, so none of the new sound has come out yet.
        if onset and self.canceller.stats.status in ("idle", "searching", "no_echo"):
            self._until_review, self._steps, self._found_at = self._review_frames, 0, None
        self._count_towards_look(len(out))
        return out, self._release(out)

    def _count_towards_look(self, frames: int) -> None:
        self._until_look -= frames
        if not self._until_look:
            self._until_look = _LOOK_SECONDS * self.canceller.sample_rate
            self._is_resting = self.canceller.stats.converged

    @property
    def is_holding(self) -> bool:
        return self._until_review > 0

    @property
    def stats(self) -> Stats:
        """The canceller's, in which a sound that is held does not count as a voice yet."""
        stats = self.canceller.stats
        return replace(stats, near_active=False, near_probability=0.0) if self.is_holding else stats

    def finish(self) -> np.ndarray:
        """End the call, and return all that is held, with what the canceller's own latency holds."""
        canceller = self.canceller
        far, mic = (
            np.zeros((canceller.latency_samples, channels), np.float32)
            for channels in (canceller.far_channels, canceller.mic_channels)
        )
        return np.concatenate([self.process(far, mic)[1], self.held()])

    def held(self) -> np.ndarray:
        """Return what is waiting for a verdict, as it stands. It goes on waiting."""
        return np.concatenate([np.zeros((0, self.canceller.out_channels), np.float32), *self._held])

    def _release(self, out: np.ndarray) -> np.ndarray:
        self._past += out.data
        if len(self._past) > 2 * self._background_bytes:
            self._past = self._past[-self._background_bytes :]
        return out

    def _review(self, onsets: Onsets) -> np.ndarray:
        self._steps += _REVIEW_STEPS
        stats = self.canceller.stats
        if self._found_at is None and stats.status == "cancelling":
            self._found_at = self._steps
        if self._found_at is None:
            waits = self._steps < _MOST_STEPS and self._may_be_echo(onsets)
        else:
            waits = self._steps < self._found_at + _SETTLING_STEPS
        if waits:
            self._until_review = self._review_frames
            return self._held[-1][:0]
        out, self._held = self.held(), []
        if stats.status == "cancelling" and not self._is_coming_back(onsets, stats.delay_ms or 0):
            out += self._echo_share(onsets, out, stats.delay_ms or 0) * (self._background_for(out) - out)
        self._shapes = []
        return self._release(out)

    def _shapes_so_far(self, onsets: Onsets) -> list[np.ndarray]:
        """Return the far end's harmonics, and the held sound's. A review analyses only its new steps."""
        steps = self._steps - (len(self._shapes[1]) if self._shapes else 0)
        if steps:
            seconds = (steps + 0.5) / STEPS_PER_SECOND + _LEAD_SECONDS
            reach = 0 if self._shapes else self.canceller.max_delay_ms / 1000
            new = [harmonics_of(end, onsets.rate).shapes for end in onsets.last(seconds + reach, seconds)]
            self._shapes = [np.vstack(end) for end in zip(self._shapes, new, strict=False)] or new
        return self._shapes

    def _may_be_echo(self, onsets: Onsets) -> bool:
        if self._steps not in _LEAST_LIKENESS:
            return True
        far, mic = self._shapes_so_far(onsets)
        alike = likeness(mic, far).mean(axis=1)
        if alike.max() < _LEAST_LIKENESS[self._steps]:
            return False
        if self._steps not in _LEAST_COHERENCE:
            return True
        seconds = self._steps / STEPS_PER_SECOND + _LEAD_SECONDS
        far, mic = onsets.last(seconds + self.canceller.max_delay_ms / 1000, seconds)
        start = max(len(far) - len(mic) - round(alike.argmax() * HOP_SECONDS * onsets.rate), 0)
        return coherence(mic, far[start : start + len(mic)], onsets.rate) >= _LEAST_COHERENCE[self._steps]

    def _is_coming_back(self, onsets: Onsets, delay_ms: float) -> bool:
        """Whether the far end is a later copy of the sound. A held vowel then matches as an echo would."""
        far, mic = self._shapes_so_far(onsets)
        far = far[-len(mic) - int(delay_ms / 1000 / HOP_SECONDS) - 1 :]
        as_echo, as_return = likeness(mic, far), likeness(far[-len(mic) // 2 :], mic[:-_DELAY_ERROR_HOPS])
        return bool(as_return.mean(axis=1).max() > as_echo.mean(axis=1).max())

    def _echo_share(self, onsets: Onsets, out: np.ndarray, delay_ms: float) -> np.ndarray:
        """Return 1 for each frame in which the canceller has let echo through, and 0 where it is a voice."""
        rate = self.canceller.sample_rate
        delay = delay_ms / 1000 + self.canceller.latency_samples / rate
        played = onsets.last(len(out) / rate + delay + _DELAY_ERROR_HOPS * HOP_SECONDS, 0)[0]
        sound = harmonics_of(out.mean(axis=1), rate)
        alike = likeness(sound.shapes, harmonics_of(played, onsets.rate).shapes)[-2 * _DELAY_ERROR_HOPS - 1 :]
        excess = (alike[(alike * sound.powers).sum(axis=1).argmax()] - _ECHO_LIKENESS) * sound.powers
        is_echo = np.convolve(excess, np.hanning(_JUDGED_HOPS))[_JUDGED_HOPS // 2 :][: len(excess)] > 0
        middles = len(out) - (FRAME_SECONDS / 2 + HOP_SECONDS * np.arange(len(excess))[::-1]) * rate
        frames = np.arange(len(out))
        fade = np.minimum(np.minimum(frames, frames[::-1]) / (_FADE_SECONDS * rate), 1)
        return (fade * np.interp(frames, middles, is_echo)).astype(np.float32)[:, None]

    def _background_for(self, out: np.ndarray) -> np.ndarray:
        """Comfort noise with the spectrum and the level of the background."""
        pieces = np.frombuffer(self._past[-self._background_bytes :], np.float32).reshape(
            _PIECES, -1, out.shape[1]
        )
        quietest = pieces[pieces.var(axis=1).sum(axis=1).argmin()]
        spectrum = np.fft.rfft(quietest - quietest.mean(axis=0), len(out), axis=0)
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((len(spectrum), 1)))
        noise = np.fft.irfft(spectrum * phases, len(out), axis=0) * np.sqrt(len(out) / len(quietest))
        return (noise + quietest.mean(axis=0)).astype(np.float32)
