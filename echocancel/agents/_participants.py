"""One timeline for each participant whose microphone an adapter gets. They all hear the same far end."""

import math
import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from echocancel.agents._guard import Guard
from echocancel.agents._steady_clock import loop_time

MAX_PARTICIPANTS = 16  # who send audio at once
# A caller who comes back under a new id takes over the timeline of one who has sent nothing for this long,
# and so keeps what was learned of the room.
_GONE_SECONDS = 1.0


class Participants:
    def __init__(self, new_guard: Callable[[dict[str, Any]], Guard], settings: dict[str, Any]) -> None:
        self._new_guard, self._settings = new_guard, settings
        self.guards = [new_guard(settings)]
        """The first is there from the start."""
        self._places: dict[Hashable, int] = {}  # in `guards`
        self._heard_at = [-math.inf]

    def guard_of(self, participant: Hashable) -> Guard | None:
        """Return None for one who is beyond the limit."""
        if participant not in self._places and not self._admit(participant):
            return None
        place = self._places[participant]
        self._heard_at[place] = loop_time()
        return self.guards[place]

    def _admit(self, participant: Hashable) -> bool:
        place = self._heard_at.index(oldest := min(self._heard_at))
        if loop_time() - oldest < _GONE_SECONDS:
            if (place := len(self.guards)) == MAX_PARTICIPANTS:
                message = f"over {MAX_PARTICIPANTS} participants send audio, and the echo of the rest stays"
                self.guards[0].warn("echo_left", message, "have the transport mix their audio")
                return False
            self.guards.append(self._new_guard(self._settings_of(place + 1)))
            self.guards[place].join(self.guards[0])
            self._heard_at.append(-math.inf)
        self._places = {each: at for each, at in self._places.items() if at != place} | {participant: place}
        return True

    def _settings_of(self, number: int) -> dict[str, Any]:
        """The saved room is the first participant's. The others' recordings lie in that one's folder."""
        own, settings = f"participant-{number}", self._settings
        name, record = settings.get("name"), self.guards[0].recording or settings.get("record")
        return settings | {
            "name": own if name is None else f"{name} {own}",
            "record": None if record is None else Path(os.fspath(record), own),
            "state": None,
        }
