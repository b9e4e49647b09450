"""Picks up a saved room for a run that has settings of its own, as `--state` does."""

import os
from collections.abc import Mapping
from typing import Any

from echocancel.engine.canceller import EchoCanceller

_OVERRIDABLE = ("suppression", "noise_suppression", "keep_background")  # what is learned holds for any


def resume(path: str | os.PathLike[str], wanted: Mapping[str, Any]) -> EchoCanceller:
    """Load `path`. Raise ValueError if it is unreadable, or differs in a setting that cannot be overridden.

    A wanted value of None accepts the saved one.
    """
    try:
        canceller = EchoCanceller.load(path, **{name: wanted.get(name) for name in _OVERRIDABLE})
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    for name, value in wanted.items():
        if value is not None and getattr(canceller, name) != value:
            raise ValueError(
                f"cannot use {path}: it was saved with {name} {getattr(canceller, name)}, and this run"
                f" has {value}; delete it or choose another name"
            )
    return canceller
