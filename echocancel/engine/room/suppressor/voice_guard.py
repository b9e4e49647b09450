"""Chooses what the gains are applied to, so that the filters do not nibble at a voice.

In double talk the quietest candidate is often the one that has cancelled some of the voice. So the network
says, for each band, how far to go back to the careful one: the slow filter's error, or the microphone itself
while no echo has been found. The network reads the subtractor's own result, so it cannot feed back on itself.
"""

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, load, store
from echocancel.engine.room.subtracting.mixing import hold_below
from echocancel.engine.room.subtracting.subtractor import Subtractor


@kernel
def guard(
    s: Subtractor, mic: np.ndarray, found: bool, care: np.ndarray, subtracting: float, out: np.ndarray
) -> None:
    """Fill `out`. `care` is a share for each bin. As `subtracting` falls, `out` fades to the microphone."""
    careful = s.slow_error if found else mic
    for block in range(s.now[0].busy):
        chosen = smooth(load(s.error, block), load(careful, block), load(care, block * WIDTH))
        store(out, block, smooth(load(mic, block), chosen, subtracting))
    for block in range(s.now[0].busy, len(mic)):
        store(out, block, load(mic, block))
    hold_below(out, mic)
