"""What a live session reports about itself."""

from dataclasses import dataclass

FLOOR_DBFS = -120.0  # the level reported for digital silence


@dataclass(frozen=True)
class LiveStats:
    """The engine's figures (see `echocancel.Stats`), and those of the sound card."""

    delay_ms: float | None = None
    drift_ppm: float = 0.0
    erle_db: float = 0.0
    converged: bool = False
    far_active: bool = False
    near_active: bool = False
    bad_samples: int = 0

    seconds: float = 0.0
    """Microphone audio cleaned so far."""
    dropouts: int = 0
    """How many times audio was lost, whether by a device or by a reader that fell behind."""
    lost_frames: int = 0
    """Cleaned frames that were discarded because nobody read them in time."""
    far_dbfs: float = FLOOR_DBFS
    mic_dbfs: float = FLOOR_DBFS
    out_dbfs: float = FLOOR_DBFS
    warnings: tuple[str, ...] = ()
    """What is wrong at the moment, each with its remedy."""
    far_late: bool = False
    status: str = "idle"
    uncancelled_delay_ms: float | None = None
    near_probability: float = 0.0
    gain_db: float = 0.0
