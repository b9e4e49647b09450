"""Cues: what a signal path tells the gain control about each hop, just before that hop's output is heard.

The gain control serves all the microphones, so it runs after their loops. Each loop leaves it a row for
every hop.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lanes import zeros

# The columns. With several microphones, the gain control is given the largest value of each.
SPEECH = 0  # the chance of near speech
POWER = 1  # of the hop of output that comes next
PEAK = 2  # of that hop and the one after it
ECHO_EXPECTED = 3  # above 0 if there may be an echo, or its ringing
FAR_ACTIVE = 4  # 1 if the far end's echo is due now
COLUMNS = 5

MAX_HOPS = 256  # between two calls of `take`


class Cues(NamedTuple):
    rows: np.ndarray  # (MAX_HOPS, COLUMNS), or no rows at all if nothing reads them
    waiting: np.ndarray  # (1,): how many rows are filled

    def take(self, hops: int) -> np.ndarray:
        """Return the last `hops` rows, and start again. A replaced or interrupted path has others."""
        rows, self.waiting[0] = self.rows[: self.waiting[0]], 0
        return (
            rows[len(rows) - hops :] if len(rows) >= hops else np.pad(rows, ((hops - len(rows), 0), (0, 0)))
        )


def new_cues(wanted: bool) -> Cues:
    return Cues(zeros(MAX_HOPS * wanted, COLUMNS), np.zeros(1, np.int64))


@kernel
def add_cue(
    cues: Cues, output: np.ndarray, hop: int, speech: float, echo_expected: float, far_active: bool
) -> None:
    """`output` starts with the finished hop. The next one lacks only the faint start of one more frame."""
    if cues.waiting[0] == len(cues.rows):
        return
    row, power, peak = cues.rows[cues.waiting[0]], 0.0, 0.0
    for n in range(hop):
        power += output[n] * output[n]
        peak = max(peak, abs(output[n]), abs(output[hop + n]))
    row[SPEECH], row[POWER], row[PEAK] = speech, power / hop, peak
    row[ECHO_EXPECTED], row[FAR_ACTIVE] = echo_expected, 1.0 if far_active else 0.0
    cues.waiting[0] += 1
