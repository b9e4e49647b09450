"""A PulseAudio server with a room inside it."""

import numpy as np
import soundfile

from tests.live.rig import PulseServer


class RoomServer(PulseServer):
    """Its default sink `room` plays into `speaker` through an impulse response."""

    def __init__(self, response: np.ndarray, rewinds: bool) -> None:
        super().__init__()
        self._response = response
        if rewinds:
            self._sink_options = ()

    def _start(self) -> None:
        super()._start()
        soundfile.write(
            path := self.folder / "room.wav", np.c_[self._response, self._response], self.rate, "FLOAT"
        )
        arguments = ("sink_name=room", "sink_master=speaker", f"hrir={path}")
        self._insist("pactl", "load-module", "module-virtual-surround-sink", *arguments)
        self._insist("pactl", "set-default-sink", "room")
