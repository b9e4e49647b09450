"""What a run on a pair of files found."""

from dataclasses import dataclass

from echocancel.calls.findings import Finding
from echocancel.files.lining_up.shifting import Step


@dataclass(frozen=True)
class Summary:
    """Its fields are the keys of `--json`."""

    output: str
    seconds: float
    sample_rate: int
    channels: int
    delay_ms: float | None  # between the files as they are; negative if the microphone started late
    shift_ms: float  # at the end
    drift_ppm: float | None
    echo_removed_db: float | None
    times_real_time: float
    warnings: tuple[Finding, ...]
    steps: tuple[Step, ...] = ()
    echo_left: tuple[tuple[float, float], ...] = ()  # from and to, in seconds
