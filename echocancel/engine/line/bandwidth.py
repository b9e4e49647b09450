"""Says whether the far end is only a tone or two, which teach a filter nothing of the other frequencies."""

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lanes import if_greater, lanes, largest, load, maximum, power, total

# A tone fills four bins to 30 dB down. Of speech, only a hum or a nasal is as narrow as two, and briefly.
_DEPTH, _MOST_BINS = 1e-3, 9


@kernel
def is_narrow(spectrum: np.ndarray) -> bool:
    most, count = lanes(0.0), lanes(0.0)
    for block in range(len(spectrum)):
        most = maximum(most, power(load(spectrum, block)))
    least = _DEPTH * largest(most)
    for block in range(len(spectrum)):
        count += if_greater(power(load(spectrum, block)), least, 1.0, 0.0)
    return 0 < total(count) <= _MOST_BINS
