"""Far and mic, from the callbacks to the engine: at its rate, in equal lengths, and in step.

On one duplex stream they are in step by construction. Two streams start at different moments, lose
different frames and run on different clocks, so they are paired by when their frames arrive. That is
only good to a few milliseconds: the engine finds the true delay, and this keeps it within the engine's
range for as long as the session lasts. Every correction makes the engine adapt again, so they are rare.
"""

import statistics
from collections import deque
from collections.abc import Sequence

import numpy as np

from echocancel.engine.stages.resampler import Resampler
from echocancel.live.blocks import Block, Ring, silence

_RING_SECONDS = 4.0  # how long the loop may stall before audio is lost
_START_SECONDS = 0.4  # discarded, because streams deliver in bursts while their buffers fill
_WINDOW_SECONDS = 1.0  # the offset between the streams is the median over this long
_MAX_WAIT_SECONDS = 0.2  # for a late far end, before the microphone goes on without it
_MAX_OFFSET_SECONDS = 0.015  # less than any round trip, so the echo never comes before its far end
_JUMP_SECONDS = 0.005  # a change from one window to the next that no clock can explain
# The clocks are trimmed once the offset has moved this far, along a line that stands clear of its scatter.
# A single jump fits a line with a ratio of 6 at most.
_DRIFT_SECONDS, _DRIFT_TO_SCATTER = 0.004, 8.0
_MIN_WINDOWS, _MAX_WINDOWS = 8, 3600
_RETURN_SECONDS = 600.0  # to work off the offset that has built up: 4 ms costs 7 ppm
_MAX_TRIM = 0.006  # as far as the engine follows


class Inlet:
    """One signal. `put` runs in the audio callback, and `take` in the loop."""

    def __init__(
        self,
        device_rate: int,
        rate: int,
        channels: int,
        picked: Sequence[int] = (),
        *,
        trimmable: bool = False,
    ) -> None:
        """It takes the device's `picked` channels, or else its first."""
        self.channels, self._picked = channels, list(picked) or slice(channels)
        self.ring = Ring(round(_RING_SECONDS * device_rate), channels)
        self.resampler = Resampler(device_rate, rate, channels, trimmable=trimmable)
        self._latest = (0, 0.0)  # frames and time in one object, so that the loop reads a matching pair

    def put(self, block: Block, now: float) -> bool:
        fitted = self.ring.write(block[:, self._picked])
        self._latest = (self.ring.written, now)
        return fitted

    def take(self) -> tuple[Block, float]:
        """What has arrived, at the engine's rate, and when the last of it did."""
        written, arrival = self._latest
        block = silence(written - self.ring.taken, self.channels)
        self.ring.read_into(block)
        return self.resampler.process(block), arrival - self.resampler.held_seconds


class StreamSync:
    """Pairs two signals that share a stream."""

    def __init__(self, far: Inlet, mic: Inlet) -> None:
        self.far, self.mic = far, mic
        self.dropouts = 0
        self._far, self._mic = silence(0, far.channels), silence(0, mic.channels)

    def put(self, far: Block, mic: Block, now: float) -> bool:
        """It takes both or neither, so that they stay in step."""
        fits = min(self.far.ring.room, self.mic.ring.room) >= len(mic)
        return fits and self.far.put(far, now) and self.mic.put(mic, now)

    def take(self) -> tuple[Block, Block]:
        """Equal lengths of far and mic, which may be none."""
        self._gather()
        return self._split()

    def _gather(self) -> float:
        """Returns how much later the latest mic frame arrived than the latest far frame."""
        (far, far_arrival), (mic, mic_arrival) = self.far.take(), self.mic.take()
        self._far, self._mic = np.concatenate([self._far, far]), np.concatenate([self._mic, mic])
        return mic_arrival - far_arrival

    def _split(self) -> tuple[Block, Block]:
        frames = min(len(self._far), len(self._mic))
        pair = self._far[:frames], self._mic[:frames]
        self._far, self._mic = self._far[frames:], self._mic[frames:]
        return pair


class TwoClockSync(StreamSync):
    """Pairs two streams. The microphone's clock rules, and it waits `lead_seconds` for the far end."""

    def __init__(self, far: Inlet, mic: Inlet, rate: int, lead_seconds: float) -> None:
        super().__init__(far, mic)
        self._rate, self._lead = rate, lead_seconds
        self._started = self._stalled = self._strayed = False
        self._owed = 0  # far frames to drop when they come
        self._slipped = 0.0
        self._window_frames = 0
        self._offsets: list[float] = []  # of this window; positive when there is too much far end
        self._history: deque[float] = deque(maxlen=_MAX_WINDOWS)  # of windows, as if nothing had slipped

    def take(self) -> tuple[Block, Block]:
        waiting = len(self._mic)
        lateness = self._gather()
        if not (self.far.ring.taken and self.mic.ring.taken):
            self._far, self._mic = self._far[:0], self._mic[:0]
            return self._split()
        if len(self._mic) > waiting:
            surplus = len(self._far) - self._owed - len(self._mic)
            self._offsets.append(surplus / self._rate + lateness + self._lead)
            self._window_frames += len(self._mic) - waiting
        if not self._started:
            self._start()
            return self._far[:0], self._mic[:0]
        if self._window_frames >= _WINDOW_SECONDS * self._rate:
            self._review(self._close_window())
        self._slip(0)
        self._cover_for_late_far()
        return self._split()

    def _start(self) -> None:
        if self._window_frames >= _START_SECONDS * self._rate:
            del self._offsets[: len(self._offsets) // 2]
            self._slip(self._close_window())
            self._split()
            self._started = True

    def _close_window(self) -> float:
        offset = statistics.median(self._offsets)
        self._offsets, self._window_frames = [], 0
        return offset

    def _review(self, offset: float) -> None:
        if self._history and abs(offset + self._slipped - self._history[-1]) > _JUMP_SECONDS:
            self._history.clear()
        self._history.append(offset + self._slipped)
        if abs(offset) <= _MAX_OFFSET_SECONDS:
            self._strayed = False
            self._follow_drift(offset)
        elif self._strayed:  # for two windows, so it is no passing jitter
            self._slip(offset)
            self._strayed = False
            self.dropouts += 1
        else:
            self._strayed = True

    def _follow_drift(self, offset: float) -> None:
        if len(self._history) < _MIN_WINDOWS:
            return
        offsets = np.array(self._history) - np.mean(self._history)
        times = (np.arange(len(offsets)) - (len(offsets) - 1) / 2) * _WINDOW_SECONDS
        slope = float(times @ offsets / (times @ times))
        scatter = float(np.std(offsets - slope * times))
        if abs(slope) * (times[-1] - times[0]) > max(_DRIFT_SECONDS, _DRIFT_TO_SCATTER * scatter):
            trim = self.far.resampler.trim + slope + offset / _RETURN_SECONDS
            self.far.resampler.trim = max(-_MAX_TRIM, min(trim, _MAX_TRIM))
            self._history.clear()

    def _slip(self, seconds: float) -> None:
        """Drop that much of the far end, and any that is owed, or insert silence if it is negative."""
        self._slipped += seconds
        self._owed += round(seconds * self._rate)
        frames = min(self._owed, len(self._far))
        self._owed -= frames
        if frames < 0:
            self._far = np.concatenate([silence(-frames, self.far.channels), self._far])
        else:
            self._far = self._far[frames:]

    def _cover_for_late_far(self) -> None:
        missing = len(self._mic) - len(self._far) - round((self._lead + _MAX_WAIT_SECONDS) * self._rate)
        if missing > 0:
            self._far = np.concatenate([self._far, silence(missing, self.far.channels)])
            self._owed += missing
            self.dropouts += not self._stalled
        self._stalled = self._owed > 0
