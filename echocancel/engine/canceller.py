"""EchoCanceller: the checked, public face of the compiled profiles."""

import copy
import os
import threading
from typing import Any, Self, overload

import numpy as np

from echocancel._limits import DEFAULT_MAX_DELAY_MS
from echocancel._samples import Bytes
from echocancel._stats import Stats
from echocancel.engine import state_file
from echocancel.engine.config import checked_config, checked_play_rate
from echocancel.engine.microphones import Microphones
from echocancel.engine.playback_queue import PlaybackQueue
from echocancel.engine.reach.catching_up import CatchingUp
from echocancel.engine.samples import as_float32, checked_audio, like
from echocancel.engine.stages.filter_bank import hop_for
from echocancel.engine.state_file import Learned


class EchoCanceller:
    """Removes the echo of the far end (what the loudspeaker plays) from the microphone, as a stream.

    Audio is a NumPy array of shape (frames,) or (frames, channels): int16, or float32 or float64 with
    full scale at 1. Anything bytes-like is 16-bit PCM, with the channels interleaved.
    Chunks may have any size, and the output's bits do not depend on it. Threads that
    share a canceller take turns. A deep copy or a pickle carries on the call with the same bits.

    Args:
        sample_rate: 8000 to 96000 Hz, of both ends.
        profile: "room" for a loudspeaker and a microphone, or "line" for telephone-line echo.
        suppression: how hard to remove what the filter leaves: "off", "gentle", "normal" or "strong".
        far_channels: loudspeaker channels, 1 to 8.
        mic_channels: microphones, 1 to 16. Each is cleaned by itself, and all share one gain.
        tail_ms: the length of echo that the filter models, 16 to 2000. None is the profile's default,
            which in "room" grows to 1000 where the room rings for long.
        max_delay_ms: the longest delay that is found at once, 0 to 5000. Up to 10 s is found in time.
        noise_suppression: also remove background noise, with or without a far end. Not for "line".
        keep_background: leave the background at its level. With False it is lowered along with the echo.
            It has no effect with `noise_suppression`.
        gain_control: bring the near voice to -23 dBFS, by up to 25 dB up or 10 down. Not for "line".
        beamform: combine the microphones, which are those of one device, into one channel. Not for "line".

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
        noise_suppression: bool = False,
        keep_background: bool = True,
        gain_control: bool = False,
        beamform: bool = False,
    ) -> None:
        self._config = checked_config(
            sample_rate,
            profile,
            suppression,
            far_channels,
            mic_channels,
            tail_ms,
            max_delay_ms,
            noise_suppression,
            keep_background,
            gain_control,
            beamform,
        )
        self._lock = threading.RLock()
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return copy.deepcopy({name: value for name, value in vars(self).items() if name != "_lock"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def reset(self) -> None:
        """Forget the room, the audio heard and the audio queued."""
        with self._lock:
            self._mics = Microphones(self._config)
            self._queue = PlaybackQueue(self._config.sample_rate, self._config.far_channels)
            self._catching_up = CatchingUp(self._config)

    @overload
    def process(self, far: np.ndarray | Bytes, mic: np.ndarray) -> np.ndarray: ...
    @overload
    def process(self, far: np.ndarray | Bytes, mic: Bytes) -> bytes: ...
    def process(self, far: np.ndarray | Bytes, mic: np.ndarray | Bytes) -> np.ndarray | bytes:
        """Return `mic` without the echo of `far`, in its shape and type, `latency_samples` late.

        A beamformer's output is (frames,).
        """
        played = as_float32("far", far, self._config.far_channels)
        heard = as_float32("mic", mic, self._config.mic_channels)
        if len(played) != len(heard):
            raise ValueError(
                f"far has {len(played)} frames and mic has {len(heard)}; give process equal lengths, "
                "or use playback and capture when the two arrive apart"
            )
        with self._lock:
            out = self._mics.process(played, heard)
        return out if heard is mic and heard.ndim == 1 else self._like(out, mic)

    def playback(self, far: np.ndarray | Bytes, sample_rate: int | None = None) -> None:
        """Queue far-end audio for `capture`, no later than it is played. Up to 120 s may wait.

        It is at `sample_rate`, from 4 to 384 kHz, or else at this canceller's. Pieces join without a seam.
        """
        config = self._config
        rate = config.sample_rate if sample_rate is None else checked_play_rate(sample_rate)
        given = checked_audio("far", far, config.far_channels)
        self._queue.check_room(len(given), rate)  # before hours of audio are converted
        played = as_float32("far", given, config.far_channels).reshape(-1, config.far_channels)
        if bad := self._queue.put(played, rate):
            with self._lock:
                self._mics.count_bad(bad)

    @overload
    def capture(self, mic: np.ndarray) -> np.ndarray: ...
    @overload
    def capture(self, mic: Bytes) -> bytes: ...
    def capture(self, mic: np.ndarray | Bytes) -> np.ndarray | bytes:
        """Like `process`, with the far end taken from the queue. An empty queue means silence."""
        heard = as_float32("mic", mic, self._config.mic_channels)
        with self._lock:
            try:
                return self._like(self._capture(heard), mic)
            except BaseException:  # After Ctrl-C it may have seen more of one end than of the other.
                self._catching_up = CatchingUp(self._config)
                raise

    def _like(self, out: np.ndarray, mic: Any) -> Any:
        return like(out, mic[:, 0] if isinstance(mic, np.ndarray) and self._config.beam_channels > 1 else mic)

    def _capture(self, heard: np.ndarray) -> np.ndarray:
        parts, catching_up = list[np.ndarray](), self._catching_up
        while len(heard) or not parts:
            part, heard = heard[: catching_up.until_review], heard[catching_up.until_review :]
            far = self._queue.take(len(part))
            parts.append(self._mics.process(far, part))
            catching_up.note(far, part)
            if not catching_up.until_review:
                self._keep_far_ahead()
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _keep_far_ahead(self) -> None:
        """Pass on queued frames early, if the far end is behind its echo or its faster clock soon will be."""
        queue, first, hop = self._queue, self._mics.paths[0], hop_for(self._config.sample_rate)
        converged = first.stats().converged
        frames = self._catching_up.frames_behind(queue.ahead, converged, first.echo_path) // hop * hop
        if converged and queue.has_surplus():  # Only a path that works shows that its drift is an echo's.
            frames = first.far_shortfall()
        if frames:
            self._mics.feed_far(queue.take(frames))

    def stop_playback(self) -> None:
        """Drop the queued far end. Call it when you cut the loudspeaker short."""
        self._queue.clear()

    def pause_playback(self) -> None:
        """Keep the queue as it is, and count the far end as silent, until `resume_playback`."""
        self._queue.paused = True

    def resume_playback(self) -> None:
        """Go on from where the queue was paused."""
        self._queue.paused = False

    @property
    def queued_seconds(self) -> float:
        """The far end that `capture` has not yet used."""
        return len(self._queue) / self._config.sample_rate

    @property
    def stats(self) -> Stats:
        """Delay, drift, echo removed and who is talking, as of the last chunk."""
        with self._lock:
            return self._mics.stats(self._queue.underruns)

    def echo_path(self) -> np.ndarray:
        """Return the impulse response found from the first far channel to the first microphone."""
        with self._lock:
            return self._mics.echo_path()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and what was learned of the room, but no audio, to an .npz file."""
        state_file.write_state(path, self._config, self._learned())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        suppression: str | None = None,
        noise_suppression: bool | None = None,
        keep_background: bool | None = None,
        gain_control: bool | None = None,
    ) -> Self:
        """Return a canceller for a new call in a saved room. The keywords override the saved settings.

        Raises:
            ValueError: the file is damaged, or comes from a later format.
            OSError: it cannot be read.
        """
        config, version, arrays = state_file.read_state(path)
        overrides: dict[str, Any] = {
            "suppression": suppression,
            "noise_suppression": noise_suppression,
            "keep_background": keep_background,
            "gain_control": gain_control,
        }
        given = {name: value for name, value in overrides.items() if value is not None}
        canceller = cls(**config.settings() | given)
        expected = canceller._mics.expected(max(np.shape(arrays.get("weights", ()))[-1:], default=0))
        arrays = state_file.checked_arrays(path, version, arrays, expected, config)
        try:
            mics = range(config.out_channels)
            canceller._mics.restore([{name: arrays[name][mic] for name in expected} for mic in mics])
        except ValueError as error:
            raise state_file.damaged(path, str(error)) from None
        return canceller

    def fork(self) -> Self:
        """Return a canceller for a new call in this room, as `save` and then `load` would."""
        twin = type(self)(**self._config.settings())
        twin._mics.restore(self._learned())
        return twin

    def _learned(self) -> list[Learned]:
        with self._lock:
            return self._mics.learned()

    @property
    def latency_samples(self) -> int:
        """How far the output lags the microphone. It never changes."""
        return self._mics.paths[0].latency_samples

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
    def noise_suppression(self) -> bool:
        return self._config.noise_suppression

    @property
    def keep_background(self) -> bool:
        return self._config.keep_background

    @property
    def gain_control(self) -> bool:
        return self._config.gain_control

    @property
    def beamform(self) -> bool:
        return self._config.beamform

    @property
    def out_channels(self) -> int:
        """`mic_channels`, or 1 with `beamform`."""
        return self._config.out_channels

    @property
    def far_channels(self) -> int:
        return self._config.far_channels

    @property
    def mic_channels(self) -> int:
        return self._config.mic_channels

    @property
    def tail_ms(self) -> float:
        """The tail that a call starts with."""
        return self._config.tail_ms

    @property
    def max_delay_ms(self) -> float:
        return self._config.max_delay_ms


def freeze(canceller: EchoCanceller, frozen: bool) -> None:
    """While it is frozen, it only subtracts the echo that it has learned. That cannot cancel a near voice."""
    canceller._mics.freeze(frozen)


def new_catching_up(canceller: EchoCanceller) -> CatchingUp:
    return CatchingUp(canceller._config)


def process_floats(canceller: EchoCanceller, far: np.ndarray, mic: np.ndarray) -> np.ndarray:
    """`process` without its checks, for float32 of the right shapes."""
    with canceller._lock:
        out = canceller._mics.process(far, mic)
    return out if out.ndim == 2 else out[:, None]
