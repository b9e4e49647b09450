"""A session that an earlier release recorded still replays."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.engine.test_state_file import RATE, RELEASED, call
from tests.files.calls import load, save
from tests.signals import removed

FIRST_RELEASE = (
    "cp session/start.npz replay.npz && echocancel process session/far.wav session/mic.wav replay.wav"
    " --profile room --suppression off --tail-ms 120.0 --max-delay-ms 1400.0 --state replay.npz"
)


@pytest.mark.skipif(sys.platform == "win32", reason="the first release wrote its command for sh")
def test_the_first_releases_command_replays_from_its_saved_room(tmp_path):
    session, (far, mic) = tmp_path / "session", call(2)
    session.mkdir()
    shutil.copy(RELEASED / "format-1-room.npz", session / "start.npz")
    save(session / "far.wav", far, RATE)
    save(session / "mic.wav", mic, RATE)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "-c", FIRST_RELEASE], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    assert removed(mic, load(tmp_path / "replay.wav"), 0, 1, RATE) > 20
