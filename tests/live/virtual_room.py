"""A simulated room as a JACK client, run by `rig.JackServer.room` in a process of its own.

The device `room` is a loudspeaker and a microphone: mic = speaker * response + near. The near end starts
with the loudspeaker's first sound. The device `line` is an output that is only recorded.
"""

import os
import queue
import sys
import threading
from contextlib import suppress
from pathlib import Path

import jack
import numpy as np

TRACKS = ("speaker", "mic", "line")


def main(folder):
    with suppress(PermissionError):
        os.nice(-10)  # a real room is never late
    scene = np.load(folder / "scene.npz")
    response, near = scene["response"], scene["near"]
    room, line = (jack.Client(name, no_start_server=True, use_exact_name=True) for name in ("room", "line"))
    speaker, mic = room.inports.register("speaker"), room.outports.register("mic")
    line_in = line.inports.register("in")
    period = room.blocksize
    history = np.zeros(len(response) - 1 + period, np.float32)
    blocks = queue.SimpleQueue()
    talked = 0

    @room.set_process_callback
    def sound(_frames):
        nonlocal talked
        played = speaker.get_array()
        history[:-period] = history[period:]
        history[-period:] = played
        heard = np.convolve(history, response, "valid")
        if talked or played.any():
            voice = near[talked : talked + period]
            heard[: len(voice)] += voice
            talked += period
        mic.get_array()[:] = heard
        blocks.put(("speaker", room.last_frame_time, played.tobytes()))
        blocks.put(("mic", room.last_frame_time, heard.tobytes()))

    @line.set_process_callback
    def listen(_frames):
        blocks.put(("line", line.last_frame_time, line_in.get_array().tobytes()))

    def write():
        """Each block goes where the server's clock puts it, so that the tracks line up."""
        files = {track: (folder / track).open("wb", buffering=0) for track in TRACKS}
        while True:
            track, frame, samples = blocks.get()
            files[track].seek(4 * (frame - start))
            files[track].write(samples)

    start = room.frame_time - 4 * period
    with suppress(PermissionError):  # or a busy neighbour could preempt the writer while it holds the GIL
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    threading.Thread(target=write, daemon=True).start()
    with room, line:
        print("ready", flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
