"""What the subtractor tells the other stages of each hop."""

from typing import NamedTuple

import numpy as np


class FilterOutput(NamedTuple):
    """The spectra that the filters have made of one hop."""

    error: np.ndarray  # the microphone less the echo: the mix of the two filters' errors
    main_error: np.ndarray
    main_error_power: np.ndarray  # smoothed, and at a path gain of 1
    echo: np.ndarray  # the main filter's estimate, at a path gain of 1
    expected_echo: np.ndarray  # the power that the path's energy predicts, whatever its phases
    expected_residual: np.ndarray  # the power of the residual echo that the main filter's covariance predicts
    busy_blocks: int  # from this block on, nothing was subtracted


class PathFit(NamedTuple):
    """How well the main filter explains the microphone. `path_gain` describes the first seven."""

    present: bool
    gain: float
    usual_gain: float
    fit: float
    mean_fit: float
    steady_hops: int
    unseen_hops: int
    main_left: float  # the main filter's error energy over the microphone's, in the last 0.1 s of far end
    mix_left: float  # the same for the mix
    stopped: bool  # the microphone is far below the path's echo
