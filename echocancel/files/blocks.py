"""A few seconds of a pass: both ends and the output, lined up, with the engine's figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from echocancel.engine import Stats

STEPS_PER_SECOND = 10  # how often the engine's figures are read. More would show in the speed.


@dataclass(frozen=True)
class Block:
    far: np.ndarray
    mic: np.ndarray
    out: np.ndarray
    stats: "list[Stats]"  # after each step
    end: int  # frames of the microphone done, this block included
    step: int  # in frames

    @property
    def start(self) -> int:
        return self.end - len(self.mic)

    @cached_property
    def played(self) -> np.ndarray:
        """The far end's energy in each step."""
        return step_energies(self.far, self.step)

    @cached_property
    def heard(self) -> np.ndarray:
        """The microphone's energy in each step, for as many channels as the output has."""
        return step_energies(self.mic, self.step) * (self.out.shape[1] / self.mic.shape[1])

    @cached_property
    def left(self) -> np.ndarray:
        """The output's energy in each step, less the gain control's gain, which raises no echo."""
        gains_db = [now.gain_db if now.near_active else min(now.gain_db, 0) for now in self.stats]
        return step_energies(self.out, self.step) / 10 ** (np.array(gains_db) / 10)


def energy(audio: np.ndarray) -> float:
    return float(np.einsum("n,n", audio, audio))


def step_energies(audio: np.ndarray, step: int) -> np.ndarray:
    """Each is summed over the channels. The last step may be short."""
    whole = len(audio) // step
    steps, rest = audio[: whole * step].reshape(whole, step * audio[:1].size), audio[whole * step :].ravel()
    energies = np.einsum("sn,sn->s", steps, steps).astype(np.float64)
    return np.append(energies, energy(rest)) if len(rest) else energies
