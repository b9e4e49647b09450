"""The streaming engine: `EchoCanceller`, its settings, figures, saved state and playback queue.

It does no audio input or output. Each profile has a folder.

May import: engine.reach, engine.room.profile, engine.line.profile, engine.stages, _native
"""

from echocancel._stats import Stats
from echocancel.engine.canceller import EchoCanceller

__all__ = ["EchoCanceller", "Stats"]
