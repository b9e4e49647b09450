"""Holds a new sound back while it may be a call's first echo, and then releases it or removes it.

The canceller alone says whether there is an echo, which takes it 0.1 to 0.6 s. This only decides how long
that is worth waiting for: most voices are plainly unlike the far end after 0.1 s, and are released then.
Nothing is held while the far end is silent, or its echo is known.
"""

from dataclasses import replace

import numpy as np

from echocancel._stats import Stats
from echocancel.engine.canceller import EchoCanceller, process_floats
from echocancel.engine.hindsight.new_sound import LEAD_SECONDS, NewSound
from echocancel.engine.stages.onsets import STEPS_PER_SECOND, Onsets

_REVIEW_STEPS = 2
_MOST_STEPS = 70
_SETTLING_STEPS = 24  # after the verdict, until the suppressor has the echo under control
_LONGEST_SECONDS = (_MOST_STEPS + _SETTLING_STEPS) / STEPS_PER_SECOND + LEAD_SECONDS
_BACKGROUND_SECONDS, _PIECES = 0.2, 8  # The quietest piece of this much output is taken for the background.
# It rests while the filter is converged, and looks this often whether it still is. An echo takes 2.5 s to
# count as gone, so the far end's past is whole again before anything can be held.
_LOOK_SECONDS = 1


class FirstEchoHold:
    """Stands in for a canceller's `process`. Audio is float32 (frames, channels)."""

    __slots__ = (
        "_background_bytes", "_held", "_is_resting", "_onsets", "_past", "_review_frames",
        "_sound", "_until_look", "_until_review", "canceller",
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
        self._sound: NewSound | None = None  # which is being held,
        self._held = list[np.ndarray]()  # and its output
        self._review_frames = round(_REVIEW_STEPS * rate / STEPS_PER_SECOND)
        self._until_review, self._until_look, self._is_resting = 0, _LOOK_SECONDS * rate, False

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
        onset = 0 if self._is_resting else onsets.watch(far, mic)
        if onset:
            far, mic = far[:onset], mic[:onset]
        out = process_floats(self.canceller, far, mic)
        if self._sound:
            self._held.append(out)
            self._until_review -= len(out)
            return out, out[:0] if self._until_review else self._review(self._sound)
        # The output lags by 20 ms, so none of the new sound has come out yet.
        if onset and self.canceller.stats.status in ("idle", "searching", "no_echo"):
            self._sound, self._until_review = NewSound(self.canceller, onsets), self._review_frames
        released = out if self._is_resting else self._release(out)
        self._until_look -= len(out)
        if not self._until_look:
            self._until_look = _LOOK_SECONDS * self.canceller.sample_rate
            self._is_resting = self.canceller.stats.converged
        return out, released

    @property
    def is_holding(self) -> bool:
        return self._sound is not None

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

    def _review(self, sound: NewSound) -> np.ndarray:
        sound.steps += _REVIEW_STEPS
        stats = self.canceller.stats
        if sound.found_at is None and stats.status == "cancelling":
            sound.found_at = sound.steps
        if sound.found_at is None:
            waits = sound.steps < _MOST_STEPS and sound.may_be_echo()
        else:
            waits = sound.steps < sound.found_at + _SETTLING_STEPS
        if waits:
            self._until_review = self._review_frames
            return self._held[-1][:0]
        out, self._held, self._sound = self.held(), [], None
        if stats.status == "cancelling" and not sound.is_coming_back(stats.delay_ms or 0):
            out += sound.echo_share(out, stats.delay_ms or 0) * (self._background_for(out) - out)
        return self._release(out)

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
