"""`LiveCanceller`: play and listen on a sound card, and hear everything but yourself."""

import asyncio
import os
import weakref
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import DTypeLike, NDArray

from echocancel._limits import MAX_FAR_CHANNELS, MAX_PLAY_RATE, MAX_RATE, MIN_PLAY_RATE, MIN_RATE
from echocancel._samples import Bytes, from_pcm, to_int16
from echocancel.calls.session_folder import check_folder
from echocancel.live.config import DEFAULT_BUFFER_MS, MAX_UNREAD_SECONDS, LiveConfig
from echocancel.live.host.connection import Connection
from echocancel.live.stats import LiveStats

_BLOCKS_PER_SECOND = 50  # of `async for`: 20 ms, the packet of most speech services
_MOST_DEVICE_CHANNELS = 1024


class LiveCanceller:
    """Plays a program's audio, and gives it the microphone without the echo.

    The devices are open from construction until `close`, or the end of a `with` block. They run in a
    process of their own, at a rate that they support. Any thread may call any method.

    Args:
        sample_rate: Rate of what `read` returns, 8 to 96 kHz.
        mic, speaker: A number or part of a name from `echocancel devices`. `None` is the default device.
        far: A loopback or monitor input to take the far end from, so that every program's sound is
            cancelled. `play` then uses the loudspeaker that it monitors, or else `speaker`.
        mic_map, far_map: The channels to take of `mic` and `far`, counted from 1. The two may then be one
            device, as on a card with a loopback channel.
        out_device: An output that also gets the cleaned microphone.
        virtual_mic: Offer the cleaned microphone to other programs (PulseAudio and PipeWire).
        state: A file that remembers the room: loaded if it exists, and saved on closing.
        buffer_ms: The devices' buffer, 5 to 500. More survives a busier system, and adds delay.
        profile, suppression, far_channels, mic_channels, tail_ms, max_delay_ms, noise_suppression,
        keep_background, gain_control, beamform:
            As for `EchoCanceller`. `None` is the saved state's value, or else the engine's default.
        record: A folder in which to keep the session's audio, and the command that replays it.
        name: The session's name, for the faults that it logs on the `echocancel` logger.

    Raises:
        ValueError: A setting is wrong, or a name matches no device or several.
        DeviceError: PortAudio is missing, or a device cannot be opened.
        RuntimeError: The application is frozen, and so has no interpreter for that process.
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        mic: int | str | None = None,
        speaker: int | str | None = None,
        far: int | str | None = None,
        mic_map: Sequence[int] | None = None,
        far_map: Sequence[int] | None = None,
        out_device: int | str | None = None,
        virtual_mic: bool = False,
        state: str | os.PathLike[str] | None = None,
        buffer_ms: float = DEFAULT_BUFFER_MS,
        profile: str | None = None,
        suppression: str | None = None,
        far_channels: int | None = None,
        mic_channels: int | None = None,
        tail_ms: float | None = None,
        max_delay_ms: float | None = None,
        noise_suppression: bool | None = None,
        keep_background: bool | None = None,
        gain_control: bool | None = None,
        beamform: bool | None = None,
        record: str | os.PathLike[str] | None = None,
        name: str | None = None,
    ) -> None:
        if record is not None:
            check_folder(Path(record), Path(state) if state else None)
        settings = {
            "profile": profile,
            "suppression": suppression,
            "far_channels": far_channels,
            "mic_channels": mic_channels,
            "tail_ms": tail_ms,
            "max_delay_ms": max_delay_ms,
            "noise_suppression": noise_suppression,
            "keep_background": keep_background,
            "gain_control": gain_control,
            "beamform": beamform,
        }
        config = LiveConfig(
            sample_rate=_whole_number("sample_rate", sample_rate, MIN_RATE, MAX_RATE),
            mic=_text(mic),
            speaker=_text(speaker),
            far=_text(far),
            mic_map=_channels("mic_map", mic_map),
            far_map=_channels("far_map", far_map),
            out_device=_text(out_device),
            virtual_mic=bool(virtual_mic),
            state=_text(state and os.fspath(state)),
            buffer_ms=float(buffer_ms),
            settings={
                k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items() if v is not None
            },
            record=None if record is None else os.fspath(record),
            name=_text(name),
            logs_faults=True,
            holds_first_echo=True,
            plays_into_far=True,
        )
        self._connection = Connection(config)
        self._error_raised = False
        weakref.finalize(self, self._connection.ask_to_end)

    @classmethod
    async def open(cls, sample_rate: int, **settings: Any) -> Self:
        """Like the constructor, but the event loop runs on while the devices start.

        If the task is cancelled meanwhile, they are closed again.
        """
        opening = asyncio.get_running_loop().run_in_executor(None, partial(cls, sample_rate, **settings))
        try:
            return await asyncio.shield(opening)
        except asyncio.CancelledError:
            opening.add_done_callback(cls._end_unwanted)
            raise

    @staticmethod
    def _end_unwanted(opening: "asyncio.Future[Any]") -> None:
        if opening.exception() is None:
            opening.result()._connection.ask_to_end()

    @property
    def sample_rate(self) -> int:
        return self._connection.opened.sample_rate

    @property
    def stats(self) -> LiveStats:
        """The figures as of the newest block, which may not have been read yet."""
        return self._connection.stats

    @property
    def queued_seconds(self) -> float:
        """Audio given to `play` that has not yet gone to the loudspeaker."""
        return self._connection.queued_seconds

    def play(self, samples: np.ndarray | Bytes, sample_rate: int | None = None) -> None:
        """Queue audio behind what is already queued, and return at once.

        `samples` is int16, float32 or float64, `(frames,)` or `(frames, channels)`. Anything bytes-like is
        16-bit PCM with `far_channels` channels. It is at `sample_rate`, or else at this object's rate.
        Chunks at one rate join without a seam.
        """
        self._check_open()
        if not self._connection.opened.plays:
            raise ValueError(
                f"no loudspeaker could be opened for the far device {self._connection.opened.far}; "
                "give speaker= as well, and name the output whose sound that device carries"
            )
        if not isinstance(samples, np.ndarray) and _is_bytes_like(samples):
            samples = from_pcm("audio", samples, self._connection.opened.far_channels)
        if not isinstance(samples, np.ndarray) or samples.dtype not in (np.int16, np.float32, np.float64):
            given = samples.dtype if isinstance(samples, np.ndarray) else type(samples).__name__
            raise ValueError(
                f"audio must be 16-bit PCM bytes, or a NumPy array of int16, float32 or float64, not {given}"
            )
        frames = samples[:, None] if samples.ndim == 1 else samples
        if frames.ndim != 2 or not 1 <= frames.shape[1] <= MAX_FAR_CHANNELS:
            raise ValueError(
                f"audio must be (frames,) or (frames, channels) with at most {MAX_FAR_CHANNELS} channels, "
                f"not {samples.shape}; transpose it if the channels come first"
            )
        rate = self.sample_rate if sample_rate is None else sample_rate
        rate = _whole_number("sample_rate", rate, MIN_PLAY_RATE, MAX_PLAY_RATE)
        if len(frames):
            self._connection.play(frames, rate)

    def stop_playback(self) -> float:
        """Drop everything that is queued, and fade the loudspeaker out in its next period.

        Returns the seconds that were dropped, and so will never be heard. It waits about a period for them.
        """
        return self._connection.stop_playback() if self._connection.opened.plays else 0.0

    def pause_playback(self) -> None:
        """Fade the loudspeaker out and keep the queue, until `resume_playback`. The microphone runs on."""
        if self._connection.opened.plays:
            self._connection.set_paused(True)

    def resume_playback(self) -> None:
        """Go on from where the queue was paused."""
        if self._connection.opened.plays:
            self._connection.set_paused(False)

    def wait_playback(self, timeout: float | None = None) -> bool:
        """Wait until nothing is queued. Returns False if `timeout` seconds pass first."""
        finished = self._connection.wait_for(lambda: not self.queued_seconds, timeout)
        self._raise_error()
        return finished

    @overload
    def read(self, frames: int, timeout: float | None = None) -> NDArray[np.float32]: ...
    @overload
    def read(
        self, frames: int, timeout: float | None = None, *, dtype: Literal["int16"] | type[np.int16]
    ) -> NDArray[np.int16]: ...
    @overload
    def read(self, frames: int, timeout: float | None = None, *, dtype: DTypeLike) -> NDArray[Any]: ...
    def read(
        self, frames: int, timeout: float | None = None, *, dtype: DTypeLike = "float32"
    ) -> NDArray[Any]:
        """The next `frames` of the cleaned microphone: `(frames,)`, or `(frames, mic_channels)` for several.

        `dtype` is "float32", or "int16", whose `tobytes()` is the PCM that speech services take.

        Raises:
            TimeoutError: They did not come within `timeout` seconds. Nothing is lost.
            DeviceError: A device was lost, and fewer than `frames` remain from before.
            ValueError: The canceller is closed, and fewer than `frames` remain.
        """
        frames = _whole_number("frames", frames, 0, MAX_UNREAD_SECONDS * self.sample_rate)
        sample_type = _sample_type(dtype)
        block = self._connection.take(frames, timeout)
        if len(block) < frames:
            self._check_open()
            raise TimeoutError(f"{frames} frames did not come within {timeout} s")
        block = block[:, 0] if block.shape[1] == 1 else block
        return block if sample_type == np.float32 else to_int16(block)

    def __aiter__(self) -> AsyncIterator[NDArray[np.float32]]:
        return self.blocks()

    async def blocks(self, *, dtype: DTypeLike = "float32") -> AsyncIterator[NDArray[Any]]:
        """The cleaned microphone in blocks of 20 ms, until `close`. `dtype` is as for `read`."""
        connection, frames = self._connection, self.sample_rate // _BLOCKS_PER_SECOND
        while True:
            await self._until(lambda: connection.ended or connection.unread_frames >= frames)
            if connection.unread_frames < frames:
                self._raise_error()
                return
            yield self.read(frames, dtype=dtype)

    def close(self) -> None:
        """Stop at once, save the state and release the devices. Raises a failure that no other call has."""
        self._connection.close()
        if not self._error_raised:
            self._raise_error()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.close)

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Wait without a thread, so that cancelling the task cannot lose a block."""
        changed = asyncio.Event()
        wake = partial(asyncio.get_running_loop().call_soon_threadsafe, changed.set)

        def listener() -> None:
            if condition():  # once only: waking a loop is a system call, which gives up the GIL
                self._connection.listeners.discard(listener)
                wake()

        while not condition():
            changed.clear()
            self._connection.listeners.add(listener)
            try:
                if not condition():
                    await changed.wait()
            finally:
                self._connection.listeners.discard(listener)

    def _check_open(self) -> None:
        if self._connection.ended:
            self._raise_error()
            raise ValueError("this LiveCanceller is closed; make a new one")

    def _raise_error(self) -> None:
        if self._connection.ended:
            self._error_raised = True
            self._connection.raise_error()


def _is_bytes_like(value: Any) -> bool:
    try:
        memoryview(value).release()
    except TypeError:
        return False
    return True


def _sample_type(dtype: DTypeLike) -> np.dtype[Any]:
    with suppress(TypeError):
        if dtype is not None and np.dtype(dtype) in (np.float32, np.int16):
            return np.dtype(dtype)
    raise ValueError(f'dtype must be "float32" or "int16", not {dtype!r}')


def _channels(name: str, numbers: Iterable[object] | None) -> list[int] | None:
    if numbers is None:
        return None
    listed = list(numbers) if isinstance(numbers, Iterable) else []
    channels = [_whole_number(f"a channel in {name}", number, 1, _MOST_DEVICE_CHANNELS) for number in listed]
    if not channels or len(set(channels)) < len(channels):
        raise ValueError(f"{name} must be a list of different channels, such as [2, 3], not {numbers!r}")
    return channels


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def _whole_number(name: str, value: object, least: int, most: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or not least <= int(value) <= most:  # type: ignore[call-overload]
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)  # type: ignore[call-overload]
