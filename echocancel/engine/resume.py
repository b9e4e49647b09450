"""Picks up a saved room for a run that has settings of its own, as `--state` does."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from echocancel.engine.canceller import EchoCanceller
from echocancel.engine.state_file import MAX_BYTES

# What is learned holds for any value of these.
_OVERRIDABLE = ("suppression", "noise_suppression", "keep_background", "gain_control")


def resume(path: str | os.PathLike[str], wanted: Mapping[str, Any]) -> EchoCanceller:
    """Load `path`. Raise ValueError if it is unreadable, or differs in a setting that cannot be overridden.

    A wanted value of None accepts the saved one.
    """
    try:
        canceller = EchoCanceller.load(path, **{name: wanted.get(name) for name in _OVERRIDABLE})
    except OSError as error:
        raise _unreadable(path, error) from None
    for name, value in wanted.items():
        if value is not None and getattr(canceller, name) != value:
            raise ValueError(
                f"cannot use {path}: it was saved with {name} {getattr(canceller, name)}, and this run"
                f" has {value}; delete it or choose another name"
            )
    return canceller


def resume_with_copy(path: str | os.PathLike[str], wanted: Mapping[str, Any]) -> tuple[EchoCanceller, bytes]:
    """Like `resume`, and also return the bytes that were loaded, though other calls may save meanwhile."""
    data = _read(path)
    while True:
        canceller, before = resume(path, wanted), data
        if (data := _read(path)) == before:
            return canceller, data


def settings_of(canceller: EchoCanceller) -> dict[str, Any]:
    """Return the arguments that would make another like it."""
    return canceller._config.settings()


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(MAX_BYTES)
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: str | os.PathLike[str], error: OSError) -> ValueError:
    return ValueError(f"cannot read {path}: {error.strerror or error}")
