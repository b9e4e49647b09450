"""Timeline: an EchoCanceller for a server whose two streams share nothing but a clock."""

import math
import os
import threading
from collections.abc import Callable, Hashable
from dataclasses import asdict
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

from numpy import ndarray

from echocancel._limits import MAX_FAR_CHANNELS, MAX_MIC_CHANNELS
from echocancel._samples import PCM
from echocancel.agents._kept_canceller import KeptCanceller
from echocancel.agents._mic_stream import MicStream
from echocancel.agents._packets import Codec, Pcm, checked_format
from echocancel.agents._pairing.far_mix import FarMix
from echocancel.agents._steady_clock import SteadyClock, loop_time
from echocancel.calls.findings import Where
from echocancel.calls.log import CallLog
from echocancel.calls.monitor import Monitor
from echocancel.engine import Stats
from echocancel.engine.far_queue import SAMPLE_BYTES

PathName = str | os.PathLike[str]

DEFAULT_JITTER_MS = 60  # a timer on a busy event loop, and about what a caller's jitter buffer hides
_MAX_JITTER_MS = 500
_MAX_KEEP_SECONDS = 600  # 77 MB at 16 kHz


class Timeline:
    """Removes an agent's echo from a caller's microphone, given each stream as it passes.

    Audio has its channels interleaved, at 8000 to 96000 Hz. The rates of the two ends may differ, and may
    change. Threads that share a timeline take turns. Faults are logged on the `echocancel` logger.

    Args:
        clock: returns the time in seconds. The default is the running event loop's, or `time.monotonic`.
        encoding: of both ends and the output: "s16le" for 16-bit little-endian PCM, "mulaw" or "alaw".
        jitter_ms: how late a piece of the agent's audio may be and still follow on without a gap, 0 to 500.
        name: the call's name, for its log lines and its summary.
        record: a folder in which to keep the call's audio, and the command that replays it.
        keep_seconds: how much of the newest audio to keep in memory for `dump`, 0 to 600.
        state: a file that remembers the room: loaded if it exists, and saved by `close`.
        settings: EchoCanceller's keywords.

    Raises:
        ValueError: a setting is out of range, or the state is damaged or was saved with other settings.
        TypeError: there is no such setting.
    """

    _log_source = "Timeline"
    _where: Where = "timeline"

    def __init__(
        self,
        *,
        clock: Callable[[], float] = loop_time,
        encoding: str = "s16le",
        jitter_ms: float = DEFAULT_JITTER_MS,
        name: str | None = None,
        record: PathName | None = None,
        keep_seconds: float = 0,
        state: PathName | None = None,
        **settings: Any,
    ) -> None:
        if not callable(clock):
            raise TypeError(f"clock is {clock!r}; give a function that returns seconds, like time.monotonic")
        _check_range("jitter_ms", jitter_ms, _MAX_JITTER_MS)
        _check_range("keep_seconds", keep_seconds, _MAX_KEEP_SECONDS)
        if "sample_rate" in settings:
            raise TypeError("sample_rate is not a setting, because it comes with the audio; leave it out")
        self._lock, self._log = threading.RLock(), CallLog(self._log_source, name)
        self._clock = SteadyClock(clock, self._log)
        self._monitor = Monitor(self._where, self._log)
        self._codec, self._far = Codec(encoding), FarMix(jitter_ms / 1000)
        self._kept = KeptCanceller(
            {"keep_background": True} | settings,  # whatever the saved state says
            self._log,
            None if record is None else _path("record", record),
            keep_seconds,
            None if state is None else _path("state", state),
        )
        self._mic = MicStream(self._far, self._kept, self._monitor)
        self._mic_channels = self._kept.canceller.mic_channels
        self._far_format: tuple[int, int] | None = None  # the last rate and channels that were checked
        self._mic_format: tuple[int, int] | None = None

    def playback(
        self,
        far: Pcm,
        sample_rate: int,
        *,
        channels: int = 1,
        at: float | None = None,
        source: Hashable = None,
    ) -> None:
        """Note audio as it is sent. It plays now, or after what is still playing. Up to 600 s may wait.

        `at` is the time by the clock at which it was or will be sent, if that is not now. Audio of another
        `source`, which is any name for a track, plays at the same time and is mixed in.
        """
        if not (known := self._far_format) or known != (sample_rate, channels):
            known = self._far_format = checked_format("far", sample_rate, channels, MAX_FAR_CHANNELS)
        rate, channels = known
        pcm = self._codec.decode("far", far, rate, channels)
        if at is not None and not (isinstance(at, int | float) and math.isfinite(at)):
            raise ValueError(f"at is {at!r}; give a time in seconds by the timeline's clock, or None for now")
        if pcm:
            with self._lock:
                now = self._clock.read()
                at = at if at is None else at + self._clock.correction
                self._far.queue(source, now).add(pcm, rate, channels, now, at)

    def stop_playback(self, source: Hashable = None) -> None:
        """Drop what that source has not played yet. Call it when you tell the caller's end to do the same."""
        with self._lock:
            # Audio that is noted late has got further than the clock says.
            self._far.stop(source, self._clock.read() + self._mic.hold.ms / 1000)

    def capture(
        self, mic: Pcm, sample_rate: int, *, channels: int | None = None, timestamp: int | None = None
    ) -> bytes:
        """Return a packet of up to 60 s without its echo. Call it as soon as the packet arrives.

        While it is unclear which far end goes with some audio, or whether it is a first echo, it is held, and
        a later call returns it too. `channels` defaults to the `mic_channels` setting. `timestamp` is that
        of the packet's first sample, in samples, and may wrap at 2**32 as in RTP.
        """
        channels = self._mic_channels if channels is None else channels
        if not (known := self._mic_format) or known != (sample_rate, channels):
            known = self._mic_format = checked_format("mic", sample_rate, channels, MAX_MIC_CHANNELS)
        if timestamp is not None and not isinstance(timestamp, int | Integral):
            raise TypeError(f"timestamp is {timestamp!r}; give an integer that counts samples")
        rate, channels = known
        pcm = self._codec.decode("mic", mic, rate, channels)
        frames = len(pcm) // (SAMPLE_BYTES * channels)
        seconds = frames / rate
        if not pcm:
            return b""
        with self._lock:
            now = self._clock.read(self._mic.due, seconds)
            audio = ndarray((frames, channels), PCM, pcm)
            return self._codec.encode(self._mic.clean(audio, known, seconds, now, timestamp))

    def flush(self) -> bytes:
        """Return all the audio that `capture` holds. Call it when the caller's packets pause or end."""
        with self._lock:
            return self._codec.encode(self._mic.flush(self._clock.read()))

    @property
    def stats(self) -> Stats:
        """The canceller's. Its delay is the round trip to the caller."""
        with self._lock:
            return self._kept.first_echo.stats

    def summary(self) -> dict[str, Any]:
        """Return the call's figures so far, in a form that `json.dumps` takes."""
        with self._lock:
            stats, mic, monitor = self.stats, self._mic, self._monitor
            delay_ms = stats.delay_ms if stats.uncancelled_delay_ms is None else stats.uncancelled_delay_ms
            return {
                "name": self._log.name,
                "seconds": round(mic.received_seconds + mic.lost_seconds, 2),
                "status": stats.status,
                "delay_ms": None if delay_ms is None else round(delay_ms, 1) + 0.0,
                "delay_changes": monitor.delay_changes,
                "echo_removed_db": monitor.echo_removed_db,
                "lost_seconds": round(mic.lost_seconds, 2),
                "hold_ms": mic.hold.ms,
                "longest_hold_ms": round(1000 * mic.longest_wait_seconds, 1),
                "recording": self._kept.recording,
                "warnings": [asdict(finding) for finding in monitor.warnings.values()],
            }

    def dump(self, folder: PathName) -> Path:
        """Write the last `keep_seconds` of the call to a folder. It waits for the disk; the call does not.

        Returns the folder, which is a new one beside `folder` if that holds a call already.

        Raises:
            ValueError: `keep_seconds` is 0, or `folder` is a file.
            OSError: the files cannot be written.
        """
        with self._lock:
            write = self._kept.dump(_path("folder", folder))
        return write()

    def close(self) -> None:
        """Finish the recording and save the state, and wait for the disk. A failure is logged.

        Audio that comes afterwards is still cleaned, but is not recorded.
        """
        with self._lock:
            complete = self._kept.close()
        complete()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _check_range(name: str, value: Any, most: int) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) <= most):
        raise ValueError(f"{name} is {value!r}; give a number from 0 to {most}")


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} is {value!r}; give a path")
    if not os.fspath(value):
        raise ValueError(f"{name} is empty; give a path")
    return Path(value)
