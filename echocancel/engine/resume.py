"""Picks up a saved room for a run that has settings of its own, as `--state` does."""

import os
from collections.abc import Mapping
from typing import Any

from echocancel.engine.canceller import EchoCanceller


def resume(path: str | os.PathLike[str], wanted: Mapping[str, Any]) -> EchoCanceller:
    """Load `path`. Raise ValueError if it is unreadable, or differs in a setting other than the suppressions.

    A wanted value of None accepts the saved one.
    """
    try:
        canceller = EchoCanceller.load(
            path, suppression=wanted.get("suppression"), noise_suppression=wanted.get("noise_suppression")
        )
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    for name, value in wanted.items():
        if value is not None and getattr(canceller, name) != value:
            raise ValueError(
                f"cannot use {path}: it was saved with {name} {getattr(canceller, name)}, and this run"
                f" has {value}; delete it or choose another name"
            )
    return canceller
