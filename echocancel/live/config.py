"""What a live session is asked to do, and its limits. The host sends it to the audio process as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

# Enough for PulseAudio, whose timing is looser than a card's. It adds to the time that
# `stop_playback` takes, which must stay under 50 ms.
DEFAULT_BUFFER_MS = 30
MIN_BUFFER_MS, MAX_BUFFER_MS = 5, 500
MAX_PLAY_SECONDS = 600  # queued for the loudspeaker
MAX_UNREAD_SECONDS = 30  # cleaned audio kept for a reader that is behind
MAX_SECONDS = 1e9  # of a session with a set length


@dataclass(frozen=True)
class LiveConfig:
    """A device is its number or part of its name, and `None` is the default device."""

    sample_rate: int | None = None  # None: that of the saved state, or else the microphone's own
    mic: str | None = None
    speaker: str | None = None
    far: str | None = None  # a loopback input to take the far end from, in place of what is played
    mic_map: Sequence[int] | None = None  # the channels to take of those two devices, counted from 1
    far_map: Sequence[int] | None = None
    out_device: str | None = None
    virtual_mic: bool = False
    state: str | None = None
    buffer_ms: float = DEFAULT_BUFFER_MS
    settings: dict[str, Any] = field(default_factory=dict)  # for the engine

    # The rest serves the command line.
    seconds: float | None = None
    find_far: bool = False  # listen to the loudspeaker's monitor, if it has one, in place of playing
    wanted_far_channels: int = 1  # as many as the device has, unless the settings or the state decide
    send_inputs: bool = False  # far and mic follow the output in each frame sent to the host

    # And these serve `LiveCanceller`, whose host has no turn in which to write files or to show a meter.
    record: str | None = None
    name: str | None = None
    logs_faults: bool = False
    holds_first_echo: bool = False  # from the host. An output device cannot wait.
    plays_into_far: bool = False  # with `far`, also open the loudspeaker that it listens to

    def __post_init__(self) -> None:
        if self.far is not None and self.speaker is not None and not self.plays_into_far:
            raise ValueError("the far end comes either from a speaker or from a far device; give only one")
        if self.far_map and self.far is None:
            raise ValueError(
                "the far end's channels are those of a far device; name one, which may be the microphone"
            )
        for end, numbers in ("mic", self.mic_map), ("far", self.far_map):
            if numbers and self.settings.get(f"{end}_channels", len(numbers)) != len(numbers):
                raise ValueError(f"{end}_channels is not the length of {end}_map; leave it out")
            if numbers and min(numbers) < 1:
                raise ValueError(f"there is no channel {min(numbers)}: they are counted from 1")
        if self.virtual_mic and self.out_device is not None:
            raise ValueError("the output goes either to a device or to a virtual microphone; give only one")
        if not MIN_BUFFER_MS <= self.buffer_ms <= MAX_BUFFER_MS:
            raise ValueError(
                f"the buffer must be from {MIN_BUFFER_MS} to {MAX_BUFFER_MS} ms, not {self.buffer_ms:g}"
            )
        if self.seconds is not None and not 0 < self.seconds <= MAX_SECONDS:
            raise ValueError(f"seconds must be above 0 and at most {MAX_SECONDS:.0f}, not {self.seconds:g}")
