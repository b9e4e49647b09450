"""A canceller's settings, checked once."""

from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from echocancel import _limits


@dataclass(frozen=True)
class Config:
    sample_rate: int
    profile: str
    suppression: str
    far_channels: int
    mic_channels: int
    tail_ms: float
    max_delay_ms: float
    noise_suppression: bool = False
    keep_background: bool = True
    gain_control: bool = False
    beamform: bool = False
    tail_grows: bool = False  # from `tail_ms`, where a room needs it

    @property
    def beam_channels(self) -> int:
        """The microphones that make one channel of the output."""
        return self.mic_channels if self.beamform else 1

    @property
    def out_channels(self) -> int:
        return self.mic_channels // self.beam_channels

    def settings(self) -> dict[str, Any]:
        """Return EchoCanceller's arguments."""
        settings = asdict(self)
        if settings.pop("tail_grows"):
            settings["tail_ms"] = None
        return settings

    def samples(self, milliseconds: float) -> int:
        return round(milliseconds * self.sample_rate / 1000)


def checked_config(
    sample_rate: Any,
    profile: Any,
    suppression: Any,
    far_channels: Any,
    mic_channels: Any,
    tail_ms: Any,
    max_delay_ms: Any,
    noise_suppression: Any = False,
    keep_background: Any = True,
    gain_control: Any = False,
    beamform: Any = False,
) -> Config:
    """Return the settings as plain Python values, or raise a ValueError that says which to change."""
    profile = _choice("profile", profile, _limits.PROFILES)
    tail_grows = tail_ms is None and profile == "room"
    if tail_ms is None:
        tail_ms = _limits.DEFAULT_TAIL_MS[profile]
    if _switch("noise_suppression", noise_suppression) and profile == "line":
        raise ValueError(
            "the line profile has no noise_suppression, which needs frames and so latency; "
            "turn it off, or use the room profile"
        )
    if _switch("gain_control", gain_control) and profile == "line":
        raise ValueError(
            "the line profile has no gain_control, which needs the room profile's voice detector; "
            "turn it off, or use the room profile"
        )
    if _switch("beamform", beamform) and profile == "line":
        raise ValueError(
            "the line profile has no beamform, since a line has no microphones; use the room profile"
        )
    return Config(
        sample_rate=_whole("sample_rate", sample_rate, _limits.MIN_RATE, _limits.MAX_RATE),
        profile=profile,
        suppression=_choice("suppression", suppression, _limits.SUPPRESSIONS),
        far_channels=_whole("far_channels", far_channels, 1, _limits.MAX_FAR_CHANNELS),
        mic_channels=_whole("mic_channels", mic_channels, 1, _limits.MAX_MIC_CHANNELS),
        tail_ms=_number("tail_ms", tail_ms, _limits.MIN_TAIL_MS, _limits.MAX_TAIL_MS),
        max_delay_ms=_number("max_delay_ms", max_delay_ms, 0, _limits.MAX_DELAY_MS),
        noise_suppression=bool(noise_suppression),
        keep_background=_switch("keep_background", keep_background),
        gain_control=bool(gain_control),
        beamform=bool(beamform),
        tail_grows=tail_grows,
    )


def checked_play_rate(sample_rate: Any) -> int:
    return _whole("sample_rate", sample_rate, _limits.MIN_PLAY_RATE, _limits.MAX_PLAY_RATE)


def example_config(profile: str) -> Config:
    """Settings from which the compiler learns the types of a profile's state. They hold for all others."""
    return checked_config(16_000, profile, "normal", 1, 1, None, 0)


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}")
    return str(value)


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}; give True or False")
    return bool(value)


def _number(name: str, value: Any, low: float, high: float) -> float:
    if not (_is_number(value) and low <= value <= high):
        raise ValueError(f"{name} is {value!r}; give a number from {low} to {high}")
    return float(value)


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        raise ValueError(f"{name} is {value!r}; give a whole number from {low} to {high}")
    return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
