"""From what was asked for to what will run: the devices, and an engine that suits them."""

import os
from dataclasses import dataclass, replace
from typing import Any

from echocancel._limits import MAX_RATE, MIN_RATE
from echocancel.engine import EchoCanceller
from echocancel.engine.resume import resume_with_copy
from echocancel.live import pulse
from echocancel.live.config import LiveConfig
from echocancel.live.devices import Device, choose, list_devices, monitor_of, monitored_by

_USUAL_RATE = 48_000  # for a microphone whose own rate the engine does not take


@dataclass(frozen=True)
class DevicePlan:
    mic: Device
    far: Device
    plays: bool  # the far device is a loudspeaker to play on, not a loopback to listen to
    out: Device | None
    speaker: Device | None = None  # to play on, when the far device is a loopback that carries its sound
    needs_speaker: bool = False  # it was asked for by name, so the session cannot do without it
    mic_map: tuple[int, ...] = ()  # the channels to take, counted from 0. With none, they are the first.
    far_map: tuple[int, ...] = ()

    @property
    def shares_clock(self) -> bool:
        """Whether one duplex stream can serve both. ALSA's `default` and its like may hide two cards."""
        if not self.plays or self.mic.pulse_name:
            return False
        one_card = self.mic == self.far and (self.mic.system != "ALSA" or "(hw:" in self.mic.name)
        return one_card or (self.mic.on_jack and self.far.on_jack)


def plan_devices(config: LiveConfig) -> DevicePlan:
    plan = _choose_devices(config)
    mic_map, far_map = (
        tuple(number - 1 for number in each or ()) for each in (config.mic_map, config.far_map)
    )
    for device, channels in (plan.mic, mic_map), (plan.far, far_map):
        if channels and max(channels) >= device.inputs:
            raise ValueError(f"{device} has no channel {max(channels) + 1}: it has {device.inputs}")
    mics = mic_map or range(config.settings.get("mic_channels", 1))
    if plan.far == plan.mic and not plan.plays and (not far_map or set(far_map) & set(mics)):
        raise ValueError(
            f"{plan.mic} is both the microphone and the far end; choose another device for one, or different"
            " channels with --mic-channel and --far-channel (mic_map and far_map in Python)"
        )
    return replace(plan, mic_map=mic_map, far_map=far_map)


def _choose_devices(config: LiveConfig) -> DevicePlan:
    devices = list_devices()
    mic = choose(devices, config.mic, "input")
    if config.virtual_mic and not any(device.pulse_name for device in devices):
        raise ValueError(
            "a virtual microphone needs PulseAudio or PipeWire running, with pactl and ALSA's pulse plug-in "
            "(Debian: pulseaudio-utils libasound2-plugins); elsewhere, send the output to a loopback device"
        )
    if config.virtual_mic and mic.pulse_name == pulse.VIRTUAL_MIC:
        raise ValueError("the virtual microphone cannot listen to itself; choose the real microphone")
    if config.far is not None:
        far, plays = choose(devices, config.far, "input"), False
    else:
        speaker = choose(devices, config.speaker, "output")
        monitor = monitor_of(devices, speaker) if config.find_far else None
        far, plays = monitor or speaker, monitor is None
    out = None if config.out_device is None else choose(devices, config.out_device, "output")
    if out is not None and far == monitor_of(devices, out):
        raise ValueError(f"the output to {out} would come back as the far end; choose another output")
    if plays or not config.plays_into_far:
        return DevicePlan(mic, far, plays, out)
    if config.speaker is None:
        return DevicePlan(mic, far, plays, out, monitored_by(devices, far))
    return DevicePlan(mic, far, plays, out, choose(devices, config.speaker, "output"), needs_speaker=True)


def make_engine(config: LiveConfig, plan: DevicePlan) -> tuple[EchoCanceller, bytes | None]:
    """Return the engine, and the saved state that it was loaded from, if any."""
    maps = {"mic_channels": plan.mic_map, "far_channels": plan.far_map}
    settings: dict[str, Any] = {name: len(each) for name, each in maps.items() if each} | config.settings
    start_state = None
    if config.state is not None and os.path.exists(config.state):
        engine, start_state = resume_with_copy(config.state, {"sample_rate": config.sample_rate, **settings})
    else:
        own_rate = plan.mic.rate if MIN_RATE <= plan.mic.rate <= MAX_RATE else _USUAL_RATE
        rate = own_rate if config.sample_rate is None else config.sample_rate
        far_channels = min(config.wanted_far_channels, _far_capacity(plan))
        engine = EchoCanceller(rate, **{"far_channels": far_channels, **settings})
    for device, needed, present in (
        (plan.mic, engine.mic_channels, plan.mic.inputs),
        (plan.far, engine.far_channels, _far_capacity(plan)),
    ):
        if needed > present:
            raise ValueError(f"{needed} channels are needed and {device} has {present}; ask for fewer")
    return engine, start_state


def _far_capacity(plan: DevicePlan) -> int:
    return plan.far.outputs if plan.plays else plan.far.inputs
