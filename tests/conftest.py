import os
import signal
import subprocess
import sys

import pytest

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a worker already.
# A shell's background job ignores Ctrl-C, and so would the commands that the tests start and interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
_SOUND_SERVERS = {"jack", "jack_48k", "pulseaudio", "desktop"}


def pytest_itemcollected(item):
    if _SOUND_SERVERS & set(item.fixturenames):
        item.add_marker(pytest.mark.slow)


def pytest_sessionstart(session):
    """Compile the library again if a kernel has changed, unless another library or none is to be run."""
    command = [sys.executable, "-m", "tools.compile"]
    if (
        not hasattr(session.config, "workerinput")
        and "ECHOCANCEL_LIBRARY" not in os.environ
        and os.environ.get("ECHOCANCEL_CPU") != "python"
        and subprocess.run(command, cwd=session.config.rootpath).returncode
    ):
        pytest.exit("the kernels do not compile", 1)
