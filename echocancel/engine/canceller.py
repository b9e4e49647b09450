"""EchoCanceller: the checked, public face of the compiled profiles."""

import copy
import logging
import os
import threading
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Protocol, Self

import numpy as np

from echocancel._limits import DEFAULT_MAX_DELAY_MS, LOUDEST
from echocancel._native.border import Bound
from echocancel.engine import state_file
from echocancel.engine.config import Config, checked_config
from echocancel.engine.line.profile import Line
from echocancel.engine.playback_queue import PlaybackQueue
from echocancel.engine.room.profile import Room
from echocancel.engine.samples import as_float32, like
from echocancel.engine.state_file import Learned
from echocancel.engine.stats import Stats


class Profile(Protocol):
    """The whole signal path for one microphone."""

    latency_samples: int

    process: Bound[Any]
    """Fills `out` (frames,) from `far` (frames, channels) and `mic` (frames,), and counts the bad samples."""

    def far_shortfall(self) -> int:
        """Return the frames of far end that `feed_far` should be given, to keep it ahead of its echo."""

    def feed_far(self, far: np.ndarray) -> None:
        """Take in far-end frames that have no microphone frames to go with them."""

    def stats(self) -> Stats: ...

    def echo_path(self) -> np.ndarray: ...

    def learned(self) -> Learned:
        """Return copies of what the next call in this room should start from."""

    def restore(self, learned: Learned) -> None:
        """Start from `learned`, whose shapes and types are right. Raise ValueError if a value is not."""


_PROFILES: dict[str, Callable[[Config], Profile]] = {"room": Room, "line": Line}


class EchoCanceller:
    """Removes the echo of the far end (what the loudspeaker plays) from the microphone, as a stream.

    Audio is a NumPy array of shape (frames,) or (frames, channels): int16, or float32 or float64 with
    full scale at 1. Chunks may have any size, and the output's bits do not depend on it. Threads that
    share a canceller take turns. A deep copy or a pickle carries on the call with the same bits.

    Args:
        sample_rate: 8000 to 96000 Hz, of both ends.
        profile: "room" for a loudspeaker and a microphone, or "line" for telephone-line echo.
        suppression: how hard to remove what the filter leaves: "off", "gentle", "normal" or "strong".
        far_channels: loudspeaker channels, 1 to 8.
        mic_channels: microphones, 1 to 16. Each is cleaned by itself.
        tail_ms: the length of echo that the filter models, 16 to 2000. None is the profile's default.
        max_delay_ms: the longest delay to search for, 0 to 5000.

    Raises:
        ValueError: a setting is out of range.
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        profile: str = "room",
        suppression: str = "normal",
        far_channels: int = 1,
        mic_channels: int = 1,
        tail_ms: float | None = None,
        max_delay_ms: float = DEFAULT_MAX_DELAY_MS,
    ) -> None:
        self._config = checked_config(
            sample_rate, profile, suppression, far_channels, mic_channels, tail_ms, max_delay_ms
        )
        self._turn = threading.RLock()
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        with self._turn:
            return copy.deepcopy({name: value for name, value in vars(self).items() if name != "_turn"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _turn=threading.RLock())

    def reset(self) -> None:
        """Forget the room, the audio heard and the audio queued."""
        config = self._config
        with self._turn:
            self._mics = [_PROFILES[config.profile](config) for _ in range(config.mic_channels)]
            self._queue = PlaybackQueue(config.sample_rate, config.far_channels)
            self._bad_samples = 0

    def process(self, far: np.ndarray, mic: np.ndarray) -> np.ndarray:
        """Return `mic` without the echo of `far`, in its shape and dtype, `latency_samples` late."""
        played = as_float32("far", far, self._config.far_channels)
        heard = as_float32("mic", mic, self._config.mic_channels)
        if len(played) != len(heard):
            raise ValueError(
                f"far has {len(played)} frames and mic has {len(heard)}; give process equal lengths, "
                "or use playback and capture when the two arrive apart"
            )
        with self._turn:
            return like(self._run(played, heard), mic)

    def playback(self, far: np.ndarray) -> None:
        """Queue far-end audio for `capture`, no later than it is played. Up to 120 s may wait."""
        self._queue.put(as_float32("far", far, self._config.far_channels))

    def capture(self, mic: np.ndarray) -> np.ndarray:
        """Like `process`, with the far end taken from the queue. An empty queue means silence."""
        heard = as_float32("mic", mic, self._config.mic_channels)
        with self._turn:
            shortfall = self._mics[0].far_shortfall() if self._queue.has_surplus(len(heard)) else 0
            if shortfall:  # the loudspeaker's clock is the faster one
                early = self._queue.take(shortfall)
                for path in self._mics:
                    path.feed_far(early)
            return like(self._run(self._queue.take(len(heard)), heard), mic)

    def stop_playback(self) -> None:
        """Drop the queued far end. Call it when you cut the loudspeaker short."""
        self._queue.clear()

    def _run(self, far: np.ndarray, mic: np.ndarray) -> np.ndarray:
        out = np.empty(mic.shape[::-1], np.float32)
        if len(self._mics) == 1:
            bad = self._mics[0].process(far, mic, out[0])
        else:
            bad = sum(path.process(far, mic[:, i], out[i]) for i, path in enumerate(self._mics))
        if bad:
            self._count_bad(bad)
        return out.T

    def _count_bad(self, count: int) -> None:
        if not self._bad_samples:
            logging.getLogger("echocancel").warning(
                "Samples that are NaN, infinite or beyond +-%g are replaced with silence. "
                "Float audio has full scale at 1.0: divide 16-bit values by 32768.",
                LOUDEST,
            )
        self._bad_samples += count

    @property
    def stats(self) -> Stats:
        """Delay, drift, echo removed and who is talking, as of the last chunk."""
        with self._turn:
            each = [path.stats() for path in self._mics]
        return replace(
            each[0],
            near_active=any(stats.near_active for stats in each),
            bad_samples=self._bad_samples,
            far_underruns=self._queue.underruns,
        )

    def echo_path(self) -> np.ndarray:
        """Return the impulse response found from the first far channel to the first microphone."""
        with self._turn:
            return self._mics[0].echo_path()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and what was learned of the room, but no audio, to an .npz file."""
        state_file.write_state(path, self._config, self._learned())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, suppression: str | None = None) -> Self:
        """Return a canceller for a new call in a saved room. `suppression` overrides the saved one.

        Raises:
            ValueError: the file is damaged, or comes from a later format.
            OSError: it cannot be read.
        """
        config, arrays = state_file.read_state(path)
        if suppression is not None:
            config = replace(config, suppression=suppression)
        canceller = cls(**asdict(config))
        expected = canceller._mics[0].learned()
        state_file.check_arrays(path, arrays, expected, config.mic_channels)
        try:
            for i, mic in enumerate(canceller._mics):
                mic.restore({name: arrays[name][i] for name in expected})
        except ValueError as error:
            raise state_file.damaged(path, str(error)) from None
        return canceller

    def fork(self) -> Self:
        """Return a canceller for a new call in this room, as `save` and then `load` would."""
        twin = type(self)(**asdict(self._config))
        for theirs, learned in zip(twin._mics, self._learned(), strict=True):
            theirs.restore(learned)
        return twin

    def _learned(self) -> list[Learned]:
        with self._turn:
            return [mic.learned() for mic in self._mics]

    @property
    def latency_samples(self) -> int:
        """How far the output lags the microphone. It never changes."""
        return self._mics[0].latency_samples

    @property
    def sample_rate(self) -> int:
        return self._config.sample_rate

    @property
    def profile(self) -> str:
        return self._config.profile

    @property
    def suppression(self) -> str:
        return self._config.suppression

    @property
    def far_channels(self) -> int:
        return self._config.far_channels

    @property
    def mic_channels(self) -> int:
        return self._config.mic_channels

    @property
    def tail_ms(self) -> float:
        return self._config.tail_ms

    @property
    def max_delay_ms(self) -> float:
        return self._config.max_delay_ms


def cancel(far: np.ndarray, mic: np.ndarray, sample_rate: int, **settings: Any) -> np.ndarray:
    """Return the whole of `mic` without the echo of `far`, lined up with it.

    The two have equal lengths. `settings` are EchoCanceller's; the channel counts come from the shapes.
    """
    for name, audio in ("far", far), ("mic", mic):
        if isinstance(audio, np.ndarray) and audio.ndim == 2:
            settings.setdefault(f"{name}_channels", audio.shape[1])
    canceller = EchoCanceller(sample_rate, **settings)
    lag = canceller.latency_samples
    body = canceller.process(far, mic)
    end = canceller.process(*(np.zeros((lag, *audio.shape[1:]), audio.dtype) for audio in (far, mic)))
    return np.concatenate([body, end])[lag:]
