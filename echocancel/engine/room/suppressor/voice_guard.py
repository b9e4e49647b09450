"""The voice guard: chooses what the gains are applied to, so that the filters do not cancel part of a voice.

In double talk, the quietest of the subtractor's candidates is often the one that has cancelled some of the
voice. So the network gives a mix weight for each band, which moves the result towards a safer candidate: the
main filter's error, or the microphone itself while no echo has been found. The network reads the subtractor's
own mix, so its weights cannot feed back into its inputs.
"""

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import WIDTH, Lanes, load, store
from echocancel.engine.room.subtractor.mixer import limit_to_mic
from echocancel.engine.room.subtractor.results import FilterOutput


@inlined
def _towards_safe(error: Lanes, safe: Lanes, weight: Lanes) -> Lanes:
    return smooth(error, safe, weight)


@kernel
def guard_voice(
    filtered: FilterOutput,
    mic: np.ndarray,
    found: bool,
    weights: np.ndarray,
    subtracting: float,
    out: np.ndarray,
) -> None:
    """Fill `out`, with a mix weight for each bin. As `subtracting` falls, `out` fades to the microphone."""
    safe = filtered.main_error if found else mic
    for block in range(filtered.busy_blocks):
        chosen = _towards_safe(load(filtered.error, block), load(safe, block), load(weights, block * WIDTH))
        store(out, block, smooth(load(mic, block), chosen, subtracting))
    for block in range(filtered.busy_blocks, len(mic)):
        store(out, block, load(mic, block))
    limit_to_mic(out, mic)
