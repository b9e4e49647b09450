"""What a user can choose for a file job, and the canceller that follows from it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from echocancel._limits import OPTIONS
from echocancel.formats.raw import RawFormat

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller


@dataclass(frozen=True)
class Settings:
    """`None` leaves a choice to the engine, or to a saved state."""

    profile: str | None = None
    suppression: str | None = None
    tail_ms: float | None = None
    max_delay_ms: float | None = None
    far_channel: tuple[int, ...] | None = None  # counted from 1; `None` takes them all
    mic_channel: tuple[int, ...] | None = None
    two_pass: bool = False
    far_track: int | None = None  # counted from 1; `None` is the only one, or the one the other end leaves
    mic_track: int | None = None
    raw: str | None = None  # "FORMAT,RATE,CHANNELS" of any input with no header
    noise_suppression: bool | None = None
    keep_background: bool | None = None
    gain_control: bool | None = None
    beamform: bool | None = None
    line_up: bool = True  # shift the far end if its echo is out of the engine's range
    hold_first_echo: bool = False

    def __post_init__(self) -> None:
        if self.raw is not None:
            RawFormat.parse(self.raw)  # refused now, and not once for each pair of a batch

    @property
    def raw_format(self) -> RawFormat | None:
        return None if self.raw is None else RawFormat.parse(self.raw)

    def canceller(
        self, rate: int, far_channels: int, mic_channels: int, state: Path | None = None
    ) -> "EchoCanceller":
        """A new canceller, or the one saved in `state` if that exists. `ValueError` if it does not fit."""
        from echocancel.engine import EchoCanceller  # only now, so that bad input is refused at once
        from echocancel.engine.resume import resume

        wanted: dict[str, Any] = {
            "sample_rate": rate,
            "far_channels": far_channels,
            "mic_channels": mic_channels,
        }
        wanted |= {
            name: getattr(self, name) for name in (*OPTIONS, "beamform") if getattr(self, name) is not None
        }
        if state is None or not state.exists():
            return EchoCanceller(**wanted)
        return resume(state, wanted)
