"""PortAudio's streams. Their callbacks only move samples through rings, count dropouts and wake the loop."""

import queue
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from echocancel.engine import EchoCanceller
from echocancel.live import pulse
from echocancel.live.audio.device_plan import DevicePlan
from echocancel.live.audio.outlet import Outlet
from echocancel.live.audio.player import Player
from echocancel.live.audio.stream_sync import Inlet, StreamSync, TwoClockSync
from echocancel.live.blocks import Block
from echocancel.live.devices import PULSE_KINDS, Device, DeviceError, Direction, portaudio

_PERIOD_SECONDS = 0.01
_COMMON_RATES = (48_000, 44_100, 32_000, 16_000, 96_000, 8_000)
# A loopback may deliver a sound later than the microphone hears it. The microphone waits this long for it.
_LOOPBACK_LEAD_SECONDS = 0.03
_JACK_RESERVE_SECONDS = 0.005  # for the output: JACK's periods are regular, so it needs little
_LOST_SECONDS = 2.5  # with no callback. Longer than a busy system stalls, and in time to end within 5 s
_FIRST_CALL_SECONDS = 8.0  # a sleeping Bluetooth device or an idle sound server takes seconds to wake
_WAIT_SECONDS = 0.1


@dataclass
class _Stream:
    device: Device
    portaudio: Any = None
    dropouts: int = 0
    patience: float = _FIRST_CALL_SECONDS


class Streams:
    """The open devices of one session."""

    def __init__(self, plan: DevicePlan, engine: EchoCanceller, buffer_ms: float) -> None:
        self.player: Player | None = None
        self.outlet: Outlet | None = None
        self.lost = False
        self._plan, self._engine, self._buffer_seconds = plan, engine, buffer_ms / 1000
        self._streams: list[_Stream] = []
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()  # its `put` never waits
        self._mic_input = plan.mic, max(plan.mic_map, default=engine.mic_channels - 1) + 1
        self._far_input = plan.far, max(plan.far_map, default=engine.far_channels - 1) + 1
        if plan.far == plan.mic and not plan.plays:
            self.sync = self._open_with_loopback()
        else:
            self.sync = self._open_duplex() if plan.shares_clock else self._open_apart()
        if plan.speaker is not None:
            with nullcontext() if plan.needs_speaker else suppress(DeviceError):
                self._open_speaker(plan.speaker)
        if plan.out is not None:
            self._open_outlet(plan.out)

    @property
    def dropouts(self) -> int:
        parts = (*self._streams, self.sync, self.player, self.outlet)
        return sum(part.dropouts for part in parts if part is not None)

    def start(self) -> None:
        for stream in self._streams:
            try:
                stream.portaudio.start()
            except portaudio().PortAudioError as error:
                raise _cannot_open(stream.device, error) from None

    def wait(self) -> None:
        """Wait a moment for a callback. Raises `DeviceError` once a stream has stopped calling."""
        began = time.monotonic()
        with suppress(queue.Empty):
            self._wake.get(timeout=_WAIT_SECONDS)
        waited = min(time.monotonic() - began, 2 * _WAIT_SECONDS)  # any more, and the machine slept
        for stream in self._streams:
            stream.patience -= waited
            if stream.patience < 0:
                self.lost = True
                raise lost_device(stream.device)

    def close(self) -> None:
        """Play out and close the streams. This can hang for ever if their server has just died."""
        for stream in [] if self.lost else self._streams:
            stream.portaudio.stop()
            stream.portaudio.close()

    def _open_duplex(self) -> StreamSync:
        def move(heard: Block, played: Block, now: float) -> bool:
            player.fill(played)
            return sync.put(played, heard, now)

        engine, plan = self._engine, self._plan
        ends = {"input": self._mic_input, "output": (plan.far, engine.far_channels)}
        rate, channels = self._open(move, **ends)
        player = self.player = Player(rate, engine.far_channels, channels)
        far = Inlet(rate, engine.sample_rate, engine.far_channels)
        mic = Inlet(rate, engine.sample_rate, engine.mic_channels, plan.mic_map)
        sync: StreamSync = StreamSync(far, mic)
        return sync

    def _open_with_loopback(self) -> StreamSync:
        """One input carries the microphones and the loudspeaker's signal, as an array's card does."""
        engine, plan = self._engine, self._plan
        both = plan.mic, max(self._mic_input[1], self._far_input[1])
        rate, _ = self._open(lambda block, now: sync.put(block, block, now), input=both)
        far = Inlet(rate, engine.sample_rate, engine.far_channels, plan.far_map)
        sync: StreamSync = StreamSync(far, Inlet(rate, engine.sample_rate, engine.mic_channels, plan.mic_map))
        return sync

    def _open_apart(self) -> StreamSync:
        def play(played: Block, now: float) -> bool:
            player.fill(played)
            return far.put(played, now)

        engine, plan = self._engine, self._plan
        rate, _ = self._open(lambda block, now: mic.put(block, now), input=self._mic_input)
        mic: Inlet = Inlet(rate, engine.sample_rate, engine.mic_channels, plan.mic_map)
        if plan.plays:
            rate, channels = self._open(play, output=(plan.far, engine.far_channels))
            player = self.player = Player(rate, engine.far_channels, channels)
        else:
            rate, _ = self._open(lambda block, now: far.put(block, now), input=self._far_input)
        far: Inlet = Inlet(rate, engine.sample_rate, engine.far_channels, plan.far_map, trimmable=True)
        return TwoClockSync(far, mic, engine.sample_rate, 0.0 if plan.plays else _LOOPBACK_LEAD_SECONDS)

    def _open_speaker(self, device: Device) -> None:
        """What is played here reaches the engine through the loopback, mixed with other programs' sound."""

        def play(block: Block, _now: float) -> bool:
            player.fill(block)
            return True

        far_channels = self._engine.far_channels
        rate, channels = self._open(play, output=(device, min(far_channels, device.outputs)))
        player = self.player = Player(rate, far_channels, channels)

    def _open_outlet(self, device: Device) -> None:
        def send(block: Block, _now: float) -> bool:
            outlet.fill(block)
            return True

        engine = self._engine
        rate, channels = self._open(send, output=(device, min(engine.out_channels, device.outputs)))
        reserve = _JACK_RESERVE_SECONDS if device.on_jack and self._plan.mic.on_jack else self._buffer_seconds
        outlet = self.outlet = Outlet(engine.sample_rate, engine.out_channels, rate, channels, reserve)

    def _open(self, move: Callable[..., bool], **ends: tuple[Device, int]) -> tuple[int, int]:
        """Open an `input`, an `output` or both, each a device and the channels needed of it.

        `move` gets the blocks and the time, and says whether it lost nothing. Returns the rate, and the
        channels of the last end.
        """
        audio = portaudio()
        device = next(iter(ends.values()))[0]
        direction: Direction = "input" if "input" in ends else "output"
        opener = audio.Stream if len(ends) == 2 else getattr(audio, f"{direction.title()}Stream")
        # Mono plays on both loudspeakers of a pair. Some cards only open with all their channels.
        least = [max(n, min(d.outputs, 2)) if end == "output" else n for end, (d, n) in ends.items()]
        most = [d.outputs if end == "output" else d.inputs for end, (d, _) in ends.items()]
        indices = [d.portaudio_index for d, _ in ends.values()]
        # WASAPI opens only at the rate and channels of Windows' mixer, unless it is told to convert.
        extra = audio.WasapiSettings(auto_convert=True) if device.on_wasapi else None
        stream, errors = _Stream(device), []
        for rate in dict.fromkeys((device.rate, self._engine.sample_rate, *_COMMON_RATES)):
            for channels in (least, most):
                try:
                    with pulse.selecting(PULSE_KINDS[direction], device.pulse_name):
                        stream.portaudio = opener(
                            samplerate=rate,
                            device=indices if len(ends) == 2 else indices[0],
                            channels=channels if len(ends) == 2 else channels[0],
                            dtype="float32",
                            blocksize=0 if device.on_jack else round(_PERIOD_SECONDS * rate),  # 0: JACK's own
                            latency="low" if device.on_jack else self._buffer_seconds,
                            extra_settings=extra,
                            callback=self._callback(stream, move),
                        )
                except audio.PortAudioError as error:
                    errors.append(error)
                else:
                    self._streams.append(stream)
                    return rate, channels[-1]
        raise _cannot_open(device, errors[0])

    def _callback(self, stream: _Stream, move: Callable[..., bool]) -> Callable[..., None]:
        def callback(*arguments: Any) -> None:  # one or two blocks, then frames, times and status
            if not move(*arguments[:-3], time.perf_counter()) or arguments[-1]:
                stream.dropouts += 1
            stream.patience = _LOST_SECONDS
            if self._wake.empty():
                self._wake.put(None)

        return callback


def lost_device(device: Device) -> DeviceError:
    return DeviceError(f"the device {device} was lost; reconnect it or restart its sound server")


def _cannot_open(device: Device, error: Exception) -> DeviceError:
    return DeviceError(
        f"cannot open {device}: {error.args[0]}; close other programs that use it, or choose another device"
    )
