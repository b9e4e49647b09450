"""What a live session reports about itself."""

from dataclasses import dataclass

from echocancel._stats import Stats

FLOOR_DBFS = -120.0  # the level reported for digital silence


@dataclass(frozen=True, kw_only=True)
class LiveStats(Stats):
    """The engine's figures, and those of the sound card."""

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
