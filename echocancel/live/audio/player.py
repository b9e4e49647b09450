"""The queue of audio for the loudspeaker: chunks at any rate go in, and the callback takes one stream out."""

from collections import deque

import numpy as np

from echocancel.engine.stages.resampler import Resampler
from echocancel.live.blocks import Block, Ring, fit_channels

_RING_SECONDS = 1.0  # converted ahead of the callback
_PIECE_SECONDS = 0.1  # converted in one turn of the loop, so that a long chunk cannot hold up the microphone
# Playback starts once this much is queued, or this long after the first chunk. A program that sends small
# chunks at the pace of speech can then be 60 ms late with one and leave no gap.
_HEAD_START_SECONDS = 0.08
_FADE_SECONDS = 0.005  # on `stop`, and at each end of a pause; a hard cut would click


class Player:
    """`fill` runs in the audio callback, and the rest in the loop."""

    def __init__(self, rate: int, far_channels: int, device_channels: int) -> None:
        self.dropouts = 0
        self.paused = False
        self._rate, self._far_channels, self._device_channels = rate, far_channels, device_channels
        self._ring = Ring(round(_RING_SECONDS * rate), device_channels)
        self._chunks: deque[tuple[np.ndarray, int]] = deque()
        self._chunk_seconds = 0.0
        self._resampler: Resampler | None = None  # None between utterances
        self._waiting_since = 0.0
        self._cut = 0  # the callback discards the ring up to this count
        self._period = 0
        self._flowing = False
        self._pausing = False  # the callback has seen `paused`
        self._fade = np.linspace(1, 0, round(_FADE_SECONDS * rate), dtype=np.float32)[:, None]

    @property
    def queued_seconds(self) -> float:
        frames = self._ring.written - max(self._ring.taken, self._cut) + (self._resampler is not None)
        return self._chunk_seconds + frames / self._rate

    def add(self, samples: np.ndarray, rate: int, now: float) -> None:
        """Queue int16 or float samples, (frames, channels)."""
        if not self._chunks:
            self._waiting_since = now
        self._chunks.append((samples, rate))
        self._chunk_seconds += len(samples) / rate

    def stop(self) -> float:
        """Empty the queue, and return the seconds that were in it."""
        dropped = self.queued_seconds
        self._chunks.clear()
        self._chunk_seconds = 0.0
        self._resampler = None
        self._cut = self._ring.written
        return dropped

    def top_up(self, now: float) -> None:
        """Convert some of the queue for the callback."""
        idle = self._resampler is None and self._ring.written <= max(self._ring.taken, self._cut)
        if idle and max(self._chunk_seconds, now - self._waiting_since) < _HEAD_START_SECONDS:
            return
        budget = _PIECE_SECONDS + self._period / self._rate
        while self._chunks and budget > 0 and self._ring.room > 2 * _PIECE_SECONDS * self._rate:
            budget -= self._convert_piece()
        # The resampler's last frames depend on what follows, so they wait for it as long as they can.
        if not self._chunks and self._ring.filled < max(self._period, 1):
            self._end_utterance()

    def fill(self, out: Block) -> None:
        self._period = len(out)
        cut, was_pausing, self._pausing = self._cut, self._pausing, self.paused
        if cut > self._ring.taken:
            self._fade_out(out, cut - self._ring.taken)
            self._ring.taken = cut
            return
        if self._pausing:
            self._fade_out(out, self._ring.filled)
            return
        was_flowing, self._flowing = self._flowing, self._ring.read_into(out) == len(out)
        if was_pausing:
            fade = self._fade_within(out)
            out[: len(fade)] *= fade[::-1]
        if was_flowing and not self._flowing and self._chunk_seconds > _HEAD_START_SECONDS:
            self.dropouts += 1  # there was audio to play, and the loop did not convert it in time

    def _fade_out(self, out: Block, most: int) -> None:
        """Fill `out` with silence, after a fade of at most that many frames if anything was sounding."""
        fade = self._fade_within(out[: most if self._flowing else 0])
        self._ring.read_into(out[: len(fade)])
        out[: len(fade)] *= fade
        out[len(fade) :] = 0
        self._flowing = False

    def _fade_within(self, block: Block) -> Block:
        """A ramp from 1 to 0, made steeper if the block is too short for it."""
        return self._fade[:: -(-len(self._fade) // len(block))] if len(block) else self._fade[:0]

    def _convert_piece(self) -> float:
        samples, rate = self._chunks.popleft()
        frames = round(_PIECE_SECONDS * rate)
        if len(samples) > frames:
            self._chunks.appendleft((samples[frames:], rate))
        piece = samples[:frames] / 32768 if samples.dtype == np.int16 else samples[:frames]
        piece = np.clip(np.nan_to_num(piece, posinf=0, neginf=0), -1, 1).astype(np.float32)
        if self._resampler is None or self._resampler.from_rate != rate:
            self._end_utterance()
            self._resampler = Resampler(rate, self._rate, self._far_channels)
        self._chunk_seconds = self._chunk_seconds - len(piece) / rate if self._chunks else 0.0
        self._write(self._resampler.process(fit_channels(piece, self._far_channels)))
        return len(piece) / rate

    def _end_utterance(self) -> None:
        if self._resampler is not None:
            self._write(self._resampler.flush())
            self._resampler = None

    def _write(self, block: Block) -> None:
        self._ring.write(fit_channels(np.clip(block, -1, 1), self._device_channels))
