"""What is noted while a file is processed: levels for the diagnosis, and figures over time."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from echocancel.files.blocks import STEPS_PER_SECOND, energy, step_energies

if TYPE_CHECKING:
    from echocancel.engine import Stats

_MAX_SLOTS = 6_000  # longer files get longer slots, so that memory does not grow
_MAX_REMOVED_DB = 80.0  # what digital silence in the output counts as


class Levels:
    """Running measures of the two inputs."""

    def __init__(self) -> None:
        self.far_dbfs = self.mic_dbfs = -np.inf  # the loudest step of the loudest channel
        self._mic_energy = self._difference_energy = 0.0

    def add(self, far: np.ndarray, mic: np.ndarray, step: int) -> None:
        self.far_dbfs = max(self.far_dbfs, _loudest_dbfs(far, step))
        self.mic_dbfs = max(self.mic_dbfs, _loudest_dbfs(mic, step))
        self._mic_energy += energy(mic[:, 0])
        self._difference_energy += energy(mic[:, 0] - far[:, 0])

    @property
    def difference_share(self) -> float:
        """The energy of mic minus far, as a share of the mic's. It is 0 for two copies of one file."""
        return self._difference_energy / self._mic_energy if self._mic_energy else 1.0


class Course:
    """The delay and the echo removed, slot by slot.

    Echo removed compares the microphone with the output itself, so it counts filter and suppressor
    alike. Only steps in which the far end talks alone count: the near voice is meant to stay.
    """

    def __init__(self, frames: int | None, rate: int) -> None:
        """With no length, the slots grow longer whenever they run out."""
        self.step = rate // STEPS_PER_SECOND
        steps = _MAX_SLOTS if frames is None else -(-frames // self.step)
        self._steps_per_slot = -(-steps // _MAX_SLOTS)
        slots = -(-steps // self._steps_per_slot)
        self.slot_seconds = self._steps_per_slot * self.step / rate
        self.delay_ms = np.full(slots, np.nan)  # between the inputs as they are
        self._heard, self._left = np.zeros(slots), np.zeros(slots)
        self._steps = 0
        self.converged_seconds = 0.0  # while the far end talked
        self.ends_converged = False

    def add(
        self, heard: np.ndarray, left: np.ndarray, stats: "list[Stats]", shift_ms: Iterable[float]
    ) -> None:
        """Note each step's energy before and after, the engine's figures, and the far end's shift."""
        # The figures come only at the ends of steps, so the near voice may reach into a neighbouring one.
        near = np.convolve([now.near_active for now in stats], np.ones(3))[1:-1]
        for before, after, now, voice, shift in zip(heard, left, stats, near, shift_ms, strict=True):
            if self._steps == len(self._heard) * self._steps_per_slot:
                self._join_slots()
            slot = self._steps // self._steps_per_slot
            self._steps += 1
            if now.delay_ms is not None:
                self.delay_ms[slot] = now.delay_ms + shift
            self.converged_seconds += (now.converged and now.far_active) / STEPS_PER_SECOND
            if now.far_active and not voice:
                self._heard[slot] += before
                self._left[slot] += after
        self.ends_converged = stats[-1].converged

    def removed_db(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the echo removed in the `seconds` around each: NaN where the far end was not alone."""
        size = max(round(seconds / self.slot_seconds), 1)
        starts = np.arange(0, len(self._heard), size)
        heard, left = (np.add.reduceat(x, starts) for x in (self._heard, self._left))
        with np.errstate(divide="ignore", invalid="ignore"):
            removed = np.minimum(10 * np.log10(heard / left), _MAX_REMOVED_DB)
        return (starts + size / 2) * self.slot_seconds, np.where(heard > 0, removed, np.nan)

    @property
    def typical_removed_db(self) -> float | None:
        """The median over seconds. A plain ratio of totals would tell only of the first, while it learns."""
        removed = self.removed_db(1.0)[1]
        return float(np.nanmedian(removed)) if np.isfinite(removed).any() else None

    def _join_slots(self) -> None:
        """Make each two slots one, which frees the later half."""
        free, first, second = len(self._heard) // 2, self.delay_ms[::2], self.delay_ms[1::2]
        self._heard, self._left = (np.pad(x[::2] + x[1::2], (0, free)) for x in (self._heard, self._left))
        self.delay_ms = np.r_[np.where(np.isnan(second), first, second), np.full(free, np.nan)]
        self._steps_per_slot *= 2
        self.slot_seconds *= 2


def _loudest_dbfs(audio: np.ndarray, step: int) -> float:
    """It takes a channel at a time, because NumPy is very slow along the first of two axes."""
    power = max(step_energies(each - each.mean(), step).max() for each in audio.T) / min(step, len(audio))
    return float(10 * np.log10(power)) if power else -np.inf
