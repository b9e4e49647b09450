"""The microphone's way through a timeline: each packet waits until its far end is known, and is cleaned."""

import math
from collections import deque

import numpy as np

from echocancel._samples import PCM
from echocancel.agents._kept_canceller import KeptCanceller
from echocancel.agents._pairing.far_mix import FarMix
from echocancel.agents._pairing.healing import Healing
from echocancel.agents._pairing.hold import Hold
from echocancel.agents._pairing.mic_clock import MicClock, Packet
from echocancel.agents._pairing.timestamps import Timestamps
from echocancel.calls.monitor import Monitor

_LONGEST_BURST_SECONDS = 3.0  # by the clock. Audio that comes too fast for longer is not catching up.
_LEAST_PLAYED_SECONDS = 0.1  # a burst cannot hold enough echo of less to be worth waiting for
_NEW_COUNT_SECONDS = (
    1.0  # A timestamp that is this far ahead of the clock starts a new count, as after a transfer.
)


class MicStream:
    __slots__ = (
        "_channels", "_clock", "_far_channels", "_form", "_healing", "_holds_filler", "_index",
        "_is_real", "_kept", "_lost_earlier", "_monitor", "_out_frame_bytes", "_owed_bytes", "_rate",
        "_ready", "_taken", "_timestamps", "_waiting", "_waiting_frames", "far", "hold",
        "longest_wait_seconds", "received_seconds",
    )  # fmt: skip

    def __init__(self, far: FarMix, kept: KeptCanceller, monitor: Monitor) -> None:
        self.hold = Hold()
        self.received_seconds = self.longest_wait_seconds = 0.0
        self.far, self._kept, self._monitor = far, kept, monitor
        self._clock, self._lost_earlier = MicClock(), 0.0
        self._rate, self._channels = self._form = 0, 0
        self._far_channels = kept.canceller.far_channels

    def _open(self, rate: int, channels: int) -> None:
        self._kept.open(rate, channels)
        self._monitor.start_stream()
        self._healing, self._timestamps = Healing(), Timestamps()
        self._rate, self._channels = self._form = rate, channels
        self._clock, self._lost_earlier = MicClock(), self.lost_seconds
        self._waiting: deque[Packet] = deque()
        self._waiting_frames = self._taken = 0  # `_taken` frames of the first packet have been cleaned
        self._index: int | None = None  # of the next sample for the engine, in the microphone's time
        self._is_real = np.ones(self._kept.canceller.latency_samples, bool)  # for each sample still inside
        self._holds_filler = False  # whether any of those is not real
        # Filler can push output out ahead of its turn, and no more is returned than has been given.
        self._ready, self._owed_bytes = b"", 0
        self._out_frame_bytes = PCM.itemsize * self._kept.canceller.out_channels

    @property
    def lost_seconds(self) -> float:
        return self._lost_earlier + self._clock.lost_seconds

    def due(self, seconds: float) -> float:
        """Return when the next packet would arrive, if it were this long and on time."""
        return self._clock.next_start + seconds if self._rate else -math.inf

    def clean(
        self, audio: np.ndarray, form: tuple[int, int], seconds: float, now: float, timestamp: int | None
    ) -> bytes:
        """Take a packet of (frames, channels), and return all the audio that need wait no longer.

        `form` is its rate and its channels.
        """
        if form != self._form:
            self._open(*form)
        clock, origin = self._clock, self._clock.origin
        if timestamp is None:
            self._timestamps.skip(len(audio))
            packet = clock.place(audio, seconds, now)
        elif (lost := self._lost_before(audio, int(timestamp), now)) is not None:
            packet = clock.place_after(lost, audio, seconds, now)
        else:
            return b""
        self.received_seconds += seconds
        if clock.origin != origin and clock.is_new:  # the engine has little to unlearn yet
            self.far.untie()
        if self._waiting or self.hold.ms or self._must_wait(packet, packet.start + seconds, now):
            self._waiting.append(packet)
            self._waiting_frames += len(audio)
            self._clean_waiting(now, patient=True)
        else:
            self._clean(audio, round(packet.start * self._rate))
        return self._take_ready()

    def flush(self, now: float) -> bytes:
        if not self._rate:
            return b""
        self._clean_waiting(now, patient=False)
        self._keep_real(self._kept.lend_held(), 0, True)
        return self._take_ready()

    def _take_ready(self) -> bytes:
        out, self._ready = self._ready[: self._owed_bytes], self._ready[self._owed_bytes :]
        self._owed_bytes -= len(out)
        return out

    def _lost_before(self, audio: np.ndarray, timestamp: int, now: float) -> float | None:
        """Return the seconds that are missing before a packet, or None if its place has been filled."""
        frames = self._timestamps.missing_before(timestamp, len(audio), audio.tobytes())
        if not frames:
            return frames
        lost, late = frames / self._rate, max(now - self.due(len(audio) / self._rate), 0.0)
        if 0 < lost < late + _NEW_COUNT_SECONDS:
            return lost
        self._timestamps.forget_gaps()
        return late if abs(lost) > _NEW_COUNT_SECONDS else 0.0

    def _clean_waiting(self, now: float, patient: bool) -> None:
        rate = self._rate
        while (free := self._waiting_frames - patient * self.hold.ms * rate // 1000) > 0:
            packet, start = self._waiting[0], self._taken
            stop = min(start + free, len(packet.audio))
            if patient and self._must_wait(packet, packet.start + stop / rate, now):
                break
            self.longest_wait_seconds = max(self.longest_wait_seconds, now - packet.arrived)
            self._waiting_frames -= stop - start
            self._taken = stop % len(packet.audio)
            if not self._taken:
                self._waiting.popleft()
            self._clean(packet.audio[start:stop], round(packet.start * rate) + start)

    @property
    def _origin(self) -> float:
        """Add this to the microphone's time to get the time of the far end that goes with it."""
        return self._clock.origin + self.hold.lead_ms / 1000

    def _echo_seconds(self) -> float:
        """Return how long the far end can be heard after it is sent."""
        canceller = self._kept.canceller
        delay_ms = canceller.stats.delay_ms
        return ((canceller.max_delay_ms if delay_ms is None else max(delay_ms, 0)) + canceller.tail_ms) / 1000

    def _may_echo(self, mic_time: float) -> bool:
        time, end = self._origin + mic_time, self.far.end
        return time < end or time < end + self._echo_seconds()

    def _must_wait(self, packet: Packet, end: float, now: float) -> bool:
        if packet.in_doubt and self._may_echo(packet.start):
            return True
        since = self._clock.rushing_since
        if since is not None and now - since < _LONGEST_BURST_SECONDS and self._may_be_misplaced(packet, now):
            return True
        return self.far.is_awaited(end, self._origin, now)

    def _may_be_misplaced(self, packet: Packet, now: float) -> bool:
        """Whether a burst may yet show the packet to be older, and so to go with earlier far end."""
        first_played = self.far.start
        return (
            now - first_played > packet.seconds + _LEAST_PLAYED_SECONDS
            and self._origin + packet.end > first_played
            and (self._clock.is_new or self._may_echo(packet.start))
        )

    def _clean(self, mic: np.ndarray, start: int) -> None:
        """Clean frames that begin at the microphone's sample `start`."""
        if self._index is None or start > self._index + 1:  # a lone sample is only rounding
            self._bridge(start)
        far = self._read_far(len(mic))
        self._owed_bytes += len(mic) * self._out_frame_bytes
        self._keep_real(self._kept.process(far, mic), len(mic), True)
        canceller = self._kept.canceller
        if self._healing.search and (frames := self._healing.frames_behind(canceller, far, mic, self._ahead)):
            self._skip_far(frames)
        if review := self._monitor.note(canceller, mic):
            self._healing.review(canceller, review[0])
            if change_ms := self.hold.review(*review):
                self.far.untie()
                self._monitor.far_end_moved(change_ms)

    def _ahead(self, count: int) -> np.ndarray:
        assert self._index is not None
        return self.far.peek(self._index, count, self._rate, self._far_channels, self._origin)

    def _skip_far(self, frames: int) -> None:
        assert self._index is not None
        self.far.bring_forward(frames / self._rate)
        stop, self._index = self._index, self._index - frames
        self._bridge(stop)
        self._monitor.far_end_moved(0)

    def _bridge(self, stop: int) -> None:
        """Give the engine the far end that it missed, as far back as can still echo, beside silence."""
        count = round(self._echo_seconds() * self._rate)
        if not self._may_echo((stop if self._index is None else self._index) / self._rate):
            count = 0
        elif self._index is not None:
            count = min(count, stop - self._index)
        else:  # Before the far end's first sound there is only silence.
            count = min(count, max(stop - math.floor((self.far.start - self._origin) * self._rate), 0))
        self._index = stop - count
        filler = np.zeros((count, self._channels), PCM)
        self._keep_real(self._kept.process(self._read_far(count), filler), count, False)

    def _read_far(self, count: int) -> np.ndarray:
        assert self._index is not None
        far = self.far.read(self._index, count, self._rate, self._far_channels, self._origin)
        self._index += count
        return far

    def _keep_real(self, out: np.ndarray, given: int, real: bool) -> None:
        """Take the output after `given` more frames went in, and keep what stems from real packets."""
        if self._holds_filler or not real or len(out) != given:
            is_real = np.concatenate([self._is_real, np.full(given, real)])
            out, self._is_real = out[is_real[: len(out)]], is_real[len(out) :]
            self._holds_filler = not self._is_real.all()
            held = self._owed_bytes - len(self._ready) - out.nbytes
            self.longest_wait_seconds = max(
                self.longest_wait_seconds, held / (self._out_frame_bytes * self._rate)
            )
        self._ready += out.tobytes()
