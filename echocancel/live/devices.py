"""The sound devices of this machine, and choosing one by its number or part of its name."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Literal

from echocancel.live import pulse

Direction = Literal["input", "output"]
PULSE_KINDS: dict[Direction, pulse.Kind] = {"input": "source", "output": "sink"}
# Windows lists each device under several systems. PortAudio's default, MME, glitches with buffers like ours.
_WASAPI = "Windows WASAPI"
_PULSE = "PulseAudio"


class DeviceError(OSError):
    """A sound device cannot be opened or was lost, or the system has no way to reach one."""


@dataclass(frozen=True)
class Device:
    number: int
    name: str
    system: str  # ALSA, Core Audio, PulseAudio...
    inputs: int
    outputs: int
    rate: int
    portaudio_index: int
    pulse_name: str | None = None
    default_input: bool = False
    default_output: bool = False

    @property
    def on_jack(self) -> bool:
        return self.system.startswith("JACK")

    @property
    def on_wasapi(self) -> bool:
        return self.system == _WASAPI

    @property
    def is_monitor(self) -> bool:
        return self.server_name.endswith(".monitor")

    @property
    def server_name(self) -> str:
        """What PulseAudio or PipeWire calls it, if it is theirs."""
        return self.pulse_name or (self.name if self.system == _PULSE else "")

    def channels(self, direction: Direction) -> int:
        return self.inputs if direction == "input" else self.outputs

    def is_default(self, direction: Direction) -> bool:
        return self.default_input if direction == "input" else self.default_output

    def __str__(self) -> str:
        return f'"{self.name}" ({", ".join(filter(None, [self.system, self.pulse_name]))})'


def portaudio() -> ModuleType:
    """The `sounddevice` module. Importing it starts PortAudio, which probes every device."""
    try:
        import sounddevice
    except OSError:
        raise DeviceError(
            "live audio needs the PortAudio library; install it with `sudo apt install libportaudio2` "
            "(Debian, Ubuntu, Raspberry Pi OS) or `sudo dnf install portaudio` (Fedora)"
        ) from None
    except Exception as error:
        if type(error).__name__ != "PortAudioError":  # a class of the module that failed to load
            raise
        raise DeviceError(f"PortAudio cannot start ({error}); start or restart the sound server") from None
    return sounddevice


def list_devices() -> list[Device]:
    """PortAudio's devices, then the sources and sinks of PulseAudio or PipeWire if one is running."""
    audio = portaudio()
    wasapi = {system["name"]: system for system in audio.query_hostapis()}.get(_WASAPI, {})
    preferred = (wasapi.get(f"default_{direction}_device", -1) for direction in PULSE_KINDS)  # -1: none
    default_input, default_output = (
        index if index >= 0 else usual for index, usual in zip(preferred, audio.default.device, strict=True)
    )
    devices = [
        Device(
            number=index,
            name=info["name"],
            system=audio.query_hostapis(info["hostapi"])["name"].removesuffix(" Audio Connection Kit"),
            inputs=info["max_input_channels"],
            outputs=info["max_output_channels"],
            rate=round(info["default_samplerate"]),
            portaudio_index=index,
            default_input=index == default_input,
            default_output=index == default_output,
        )
        for index, info in enumerate(audio.query_devices())
    ]
    served = _served_devices(devices)
    if not served:
        return devices
    # A PortAudio with a PulseAudio host API of its own lists the same devices, without their descriptions.
    # The server's defaults are the ones that the desktop shows.
    others = [device for device in devices if device.system != _PULSE]
    return [replace(device, default_input=False, default_output=False) for device in others] + served


def _served_devices(devices: list[Device]) -> list[Device]:
    gateway = next((device for device in devices if (device.name, device.system) == ("pulse", "ALSA")), None)
    if gateway is None:
        return []
    try:
        found = [(kind, endpoint) for kind in PULSE_KINDS.values() for endpoint in pulse.endpoints(kind)]
        defaults = {(kind, pulse.default(kind)) for kind in PULSE_KINDS.values()}
    except OSError:
        return []
    return [
        Device(
            number=number,
            name=endpoint.description,
            system=_PULSE,
            inputs=endpoint.channels if kind == "source" else 0,
            outputs=endpoint.channels if kind == "sink" else 0,
            rate=endpoint.rate,
            portaudio_index=gateway.portaudio_index,
            pulse_name=endpoint.name,
            default_input=kind == "source" and (kind, endpoint.name) in defaults,
            default_output=kind == "sink" and (kind, endpoint.name) in defaults,
        )
        for number, (kind, endpoint) in enumerate(found, len(devices))
    ]


def choose(devices: list[Device], wanted: str | None, direction: Direction) -> Device:
    """The device with that number, whole name or part of a name. `None` is the default device."""
    usable = [device for device in devices if device.channels(direction)]
    if not usable:
        needed = "a microphone" if direction == "input" else "a loudspeaker"
        raise ValueError(f"no sound {direction} was found; connect {needed} or start the sound server")
    if wanted is None:
        matches = [device for device in usable if device.is_default(direction)]
    else:
        matches = _matching([d for d in usable if d.on_wasapi], wanted) or _matching(usable, wanted)
    if len(matches) == 1:
        return matches[0]
    if wanted is None:
        problem = f"there is no default {direction}"
    else:
        problem = f'{"several" if matches else "no"} {direction}s match "{wanted}"'
    candidates = ", ".join(f"{device.number} {device}" for device in matches or usable)
    raise ValueError(f"{problem}; give the number or name of one of these: {candidates}")


def _matching(devices: list[Device], wanted: str) -> list[Device]:
    text = wanted.casefold()
    numbered = [d for d in devices if text == str(d.number)]
    whole = [d for d in devices if text == d.name.casefold() or wanted == d.pulse_name]
    if numbered or whole or text.isdecimal():
        return numbered or whole
    partial = [
        d
        for d in devices
        if all(word in f"{d.name} {d.pulse_name or ''} {d.system}".casefold() for word in text.split())
    ]
    # "USB" means the USB microphone, not also the monitor of the USB loudspeaker.
    return [d for d in partial if not d.is_monitor] or partial


def monitored_by(devices: list[Device], monitor: Device) -> Device | None:
    """The output whose sound `monitor` carries, where its name tells."""
    return next((d for d in devices if d.outputs and monitor.server_name == f"{d.server_name}.monitor"), None)


def monitor_of(devices: list[Device], output: Device) -> Device | None:
    """The input that carries whatever `output` plays, where there is one."""
    return next((device for device in devices if device.server_name == f"{output.server_name}.monitor"), None)
