"""Run `echocancel live` in another system's Python, and hold its output to a replay by this one.

    python -m tools.release.live_trial wine path/to/python.exe

The sound card is a PulseAudio server of the tests, whose microphone hears its loudspeaker. A busy machine
drops audio, and that moves the echo. So the mark is the replay, which gets the same audio whatever dropped.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from contextlib import chdir

import numpy as np
import soundfile as sf

from tests.live.rig import PulseServer
from tools.release import trial

_SECONDS = 8
_PATIENCE_SECONDS = 300
_MOST_QUIETER_DB = 20  # a microphone further under the loudspeaker than this did not hear it


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("python", nargs="+", help="the command that starts that Python")
    python = parser.parse_args().python
    with PulseServer() as server, tempfile.TemporaryDirectory() as folder, chdir(folder):
        # Under Wine, PortAudio takes seconds to probe each device, so the server's spare ones go.
        for module in server.run("pactl", "list", "short", "modules").stdout.splitlines():
            if "mouth" in module:
                server.run("pactl", "unload-module", module.split()[0])
        shutil.copy(trial.SAMPLES / "call_far.wav", "play.wav")
        live = f"live --play play.wav --seconds {_SECONDS} --rate {trial.RATE} --out out.wav --record session"
        done = subprocess.run(
            [*python, "-m", "echocancel", *live.split()],
            env=os.environ | server.environment,
            input=b"",
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=_PATIENCE_SECONDS,
        )
        print(done.stdout.decode(errors="replace"), end="")
        trial.insist(done.returncode == 0, f"live ended with {done.returncode}")
        trial.command("process", "session/far.wav", "session/mic.wav", "replay.wav", "--no-line-up")
        names = "session/far.wav", "session/mic.wav", "out.wav", "replay.wav"
        far, mic, out, replay = (sf.read(name)[0] for name in names)
    is_heard = np.any(far) and trial.ratio_db(far, mic) < _MOST_QUIETER_DB
    trial.insist(bool(is_heard), f"the microphone heard the loudspeaker, in {len(mic) / trial.RATE:.1f} s")
    trial.check_agreement("live, against its replay", out, replay, mic)
    print(f"The output was {trial.ratio_db(mic, out):.0f} dB under the microphone.")


if __name__ == "__main__":
    main()
