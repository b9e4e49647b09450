"""The adaptive filters of Liu and Grant's paper on block-sparse proportionate affine projection.

These are the paper's equations and nothing else: no delay search, step control or suppressor.
To clean a call, use `echocancel.EchoCanceller`.

May import: _native
"""

from echocancel.filters.curves import erle_curve, misalignment_curve, misalignment_db
from echocancel.filters.family import BSMPAPA, BSPAPA, AdaptiveFilter
from echocancel.filters.special_cases import APA, BSPNLMS, MPAPA, NLMS, PAPA, PNLMS

__all__ = [
    "APA",
    "BSMPAPA",
    "BSPAPA",
    "BSPNLMS",
    "MPAPA",
    "NLMS",
    "PAPA",
    "PNLMS",
    "AdaptiveFilter",
    "erle_curve",
    "misalignment_curve",
    "misalignment_db",
]
