"""A real-time streaming echo canceller: the microphone, without what the loudspeaker played."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller, Stats
    from echocancel.files.arrays import cancel
    from echocancel.live import LiveCanceller

__version__ = "0.3.0"  # the build reads it from here
__all__ = ["EchoCanceller", "LiveCanceller", "Stats", "cancel"]

_HOMES = {"EchoCanceller": "engine", "Stats": "engine", "cancel": "files.arrays", "LiveCanceller": "live"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `echocancel --help` does not wait for NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'echocancel' has no attribute {name!r}")
    return getattr(import_module(f"echocancel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
