"""What the room profile has learned, as the plain arrays of a saved state, and back."""

import numpy as np

from echocancel.engine.room.alignment.drift import MAX_DRIFT
from echocancel.engine.room.array.snapshot import export_array, import_array
from echocancel.engine.room.loop import Stages
from echocancel.engine.room.subtractor.snapshots import export_arrays, import_arrays
from echocancel.engine.stages.echo_state import WITH_PATH, State
from echocancel.engine.stages.filter_bank import bin_count
from echocancel.engine.state_file import LOUDEST_PATH, Learned

_NOT_FOUND = -1.0  # This is saved as the delay of a call that has no echo.
_LOUDEST_LEVEL = 1e7  # This power is all of the loudest audio, from eight channels, in one bin.


def learned(s: Stages) -> Learned:
    found = s.echo.state in (State.CONVERGING, *WITH_PATH)
    bins, gain = bin_count(s.framing.bank), s.subtractor.usual_gain
    array = export_array(s.array, s.framing.lead, bins, gain) if len(s.array.heard) else {}
    return (
        export_arrays(s.subtractor, bins)
        | array
        | {
            "far_peak": np.array(s.far_end.peak),
            "offset_samples": np.array(s.aligner.offset),
            "delay_samples": np.array(max(s.echo.path_delay, 0.0) if found else _NOT_FOUND),
            "drift": np.array(s.aligner.drift.reported),
        }
    )


def restore(s: Stages, saved: Learned) -> None:
    """Start new stages from `saved`. Raise ValueError if no room could have taught it."""
    _check(s, saved)
    delay, offset = float(saved["delay_samples"]), float(saved["offset_samples"])
    import_arrays(s.subtractor, saved, round((delay - offset) / s.aligner.hop) if delay >= 0 else None)
    if len(s.array.heard):
        s.framing.restore(import_array(s.array, saved))
    s.far_end.restore(float(saved["far_peak"]))
    s.aligner.restore(offset, float(saved["drift"]))
    if delay >= 0:
        has_weights = bool(saved["weights"].any())
        s.echo.restore(delay, has_weights)
        s.known.restore(has_weights)


def _check(s: Stages, saved: Learned) -> None:
    aligner, levels = s.aligner, [saved[name] for name in ("far_level", "mic_level", "far_peak")]
    if any((power < 0).any() for power in (*levels, saved["certainty"], saved["prior"], saved["leak"])):
        raise ValueError("a level is negative")
    if max(level.max() for level in levels) > _LOUDEST_LEVEL or np.abs(saved["weights"]).max() > LOUDEST_PATH:
        raise ValueError("its levels or its echo are louder than any room's")
    if (
        not -aligner.hop <= saved["offset_samples"] <= aligner.max_offset
        or saved["delay_samples"] > aligner.max_offset
    ):
        raise ValueError("the delay is out of range")
    if abs(saved["drift"]) > MAX_DRIFT:
        raise ValueError("the drift is out of range")
