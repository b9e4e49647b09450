"""Levels for the meter, and warnings about the faults in a set-up that the audio reveals."""

import math

import numpy as np

from echocancel.live.blocks import Block
from echocancel.live.stats import FLOOR_DBFS

REMEDIES = {
    "clipping": "lower its gain or the loudspeaker's volume",
    "silent_mic": "check that it is the right device, unmuted, and allowed for this program",
    "far_late": "take it from a monitor of the loudspeaker itself, "
    "before any effect or network that delays it",
    "delay_out_of_range": "find what buffers the audio on its way to the loudspeaker",
}
CLIPPING = f"the microphone clips; {REMEDIES['clipping']}"
SILENT = f"the microphone is silent; {REMEDIES['silent_mic']}"
NO_ECHO = (
    "no echo of the far end was found in the microphone; "
    "that is fine with a headset, and otherwise check the choice of devices and the volume"
)
FAR_LATE = f"the far end is late: it arrives after its own echo, which then stays; {REMEDIES['far_late']}"
OUT_OF_RANGE = f"the echo comes too long after the far end, and stays; {REMEDIES['delay_out_of_range']}"

_LEVEL_SECONDS = 0.15  # time constant of the levels: steady enough to read, quick enough to show words
_CLIP_LEVEL = 0.99
_CLIP_FRAMES = 3  # in one block; a single peak at full scale does no harm
_CLIP_HOLD_SECONDS = 3.0
_SILENCE_LEVEL = 1.5 / 32768  # the last bit of a 16-bit card; any working microphone has more noise
_SILENCE_SECONDS = 3.0
_SEARCH_SECONDS = 5.0  # of far-end sound; the engine needs under one to find an echo


class Health:
    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._powers = {"far_dbfs": 0.0, "mic_dbfs": 0.0, "out_dbfs": 0.0}
        self._since_clipping = math.inf
        self._silent_for = 0.0
        self._searched_for = 0.0
        self._uncancelled_ms: float | None = None
        self._ever_heard = False

    def update(
        self,
        far: Block,
        mic: Block,
        out: Block,
        *,
        searching: bool,
        found: bool,
        uncancelled_ms: float | None,
    ) -> None:
        """`searching`: the far end is sounding. `found`: the engine knows the delay."""
        seconds = len(mic) / self._rate
        weight = 1 - math.exp(-seconds / _LEVEL_SECONDS)
        for name, block in zip(self._powers, (far, mic, out), strict=True):
            power = float(np.vdot(block, block)) / block.size
            if math.isfinite(power):
                self._powers[name] += weight * (power - self._powers[name])
        size = np.abs(mic)
        clipped = np.count_nonzero(size >= _CLIP_LEVEL) >= _CLIP_FRAMES
        self._since_clipping = 0.0 if clipped else self._since_clipping + seconds
        self._silent_for = self._silent_for + seconds if size.max() < _SILENCE_LEVEL else 0.0
        self._ever_heard |= not self._silent_for
        found |= uncancelled_ms is not None
        self._searched_for = 0.0 if found else self._searched_for + seconds * searching
        self._uncancelled_ms = uncancelled_ms

    @property
    def levels(self) -> dict[str, float]:
        floor = 10 ** (FLOOR_DBFS / 10)
        return {name: 10 * math.log10(max(power, floor)) for name, power in self._powers.items()}

    @property
    def is_dead(self) -> bool:
        """Whether the microphone has given nothing but silence. One that is muted later is no fault."""
        return self._silent_for >= _SILENCE_SECONDS and not self._ever_heard

    @property
    def warnings(self) -> list[str]:
        if self._silent_for >= _SILENCE_SECONDS:
            return [SILENT]
        faults = {
            CLIPPING: self._since_clipping < _CLIP_HOLD_SECONDS,
            NO_ECHO: self._searched_for >= _SEARCH_SECONDS,
            FAR_LATE: (self._uncancelled_ms or 0) < 0,
            OUT_OF_RANGE: (self._uncancelled_ms or 0) > 0,
        }
        return [warning for warning, present in faults.items() if present]
