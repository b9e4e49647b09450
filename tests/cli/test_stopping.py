import os
import signal
import time

import numpy as np
import pytest

from echocancel._signals import unwinding_on_signals
from tests.files.calls import call, contents, load, save

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


PROCESS = "process a_far.wav a_mic.wav a_clean.wav"


@pytest.fixture(autouse=True)
def _default_signals():
    """nohup and a shell's background jobs ignore these, and so would the commands that the tests start."""
    handlers = {number: signal.signal(number, signal.SIG_DFL) for number in (signal.SIGHUP, signal.SIGQUIT)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def before(tmp_path):
    for name, audio in zip(("a_far.wav", "a_mic.wav"), call(), strict=True):
        save(tmp_path / name, np.tile(audio, 20), subtype="PCM_16")
    (tmp_path / "a_clean.wav").write_bytes(b"older")
    (tmp_path / "a_clean.json").write_text('{"job": {"inputs": [], "settings": {}}, "bytes": 5}')
    return contents(tmp_path)


def wait_for_writing(process, folder):
    while not list(folder.glob(".*.wav.*.part")):
        assert process.poll() is None
        time.sleep(0.005)


@pytest.mark.parametrize(
    ("arguments", "how", "whole_group", "code"),
    [
        (PROCESS, "SIGINT", False, 130),
        (PROCESS, "SIGHUP", False, 129),
        (PROCESS, "SIGQUIT", False, 131),
        ("batch . .", "SIGTERM", False, 143),
        ("batch . .", "SIGTERM", True, 143),  # as systemd and `timeout` send it
        ("batch . .", "SIGHUP", True, 129),  # as a terminal that closes does
        ("batch . .", "SIGKILL", False, -9),
    ],
)
@pytest.mark.slow
def test_stopping_leaves_the_older_output_and_nothing_else(
    start, tmp_path, before, arguments, how, whole_group, code
):
    process = start(*arguments.split(), process_group=0)
    wait_for_writing(process, tmp_path)
    (os.killpg if whole_group else os.kill)(process.pid, getattr(signal, how))
    errors = process.communicate(timeout=60)[1]  # workers share a pipe, so this waits for them too
    assert process.returncode == code
    assert "Traceback" not in errors
    assert contents(tmp_path) == before


def test_a_second_hang_up_does_not_interrupt_the_tidying():
    tidied = False
    with pytest.raises(SystemExit, match="129"), unwinding_on_signals():
        try:
            signal.raise_signal(signal.SIGHUP)
        finally:
            signal.raise_signal(signal.SIGHUP)
            tidied = True
    assert tidied
    assert signal.getsignal(signal.SIGHUP) == signal.SIG_DFL


def test_under_nohup_a_hang_up_is_still_ignored():
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with unwinding_on_signals():
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_stopping_a_live_pipe_keeps_what_has_come(start, tmp_path, how):
    reading, writing = os.pipe()
    arguments = "process - - out.wav --raw f32le,16000,2 --far-channel 1"
    process = start(*arguments.split(), stdin=reading)
    os.close(reading)
    with open(writing, "wb", buffering=0) as pipe:
        pipe.write(np.c_[call()].tobytes() + b"half")
        wait_for_writing(process, tmp_path)
        process.send_signal(getattr(signal, how))
        process.communicate(timeout=60)
    assert process.returncode == 128 + getattr(signal, how)
    assert [path.name for path in tmp_path.iterdir()] == ["out.wav"]
    assert len(load(tmp_path / "out.wav")) > 5.4 * 16000
