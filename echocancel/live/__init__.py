"""Echo cancellation on a sound card.

Two processes share the work, so that a host that keeps its GIL busy, or a driver that hangs, cannot harm
the other. `host` runs in the user's process, and `audio` in the other. The files here serve both.

May import: live.host.canceller
"""

from echocancel.live.devices import DeviceError
from echocancel.live.host.canceller import LiveCanceller
from echocancel.live.stats import LiveStats

__all__ = ["DeviceError", "LiveCanceller", "LiveStats"]
