import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

import echocancel
from echocancel.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, from `tmp_path`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(list(arguments))
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ended.value.code, out=out, err=err)

    return run


@pytest.fixture
def start(tmp_path):
    """Start the command line as a process of its own, from `tmp_path`. It ends with the test."""
    environment = os.environ | {"PYTHONPATH": str(Path(echocancel.__file__).parent.parent)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with ExitStack() as stack:

        def run(*arguments, python=(), **streams):
            words = [sys.executable, *python, "-m", "echocancel", *arguments]
            process = stack.enter_context(
                subprocess.Popen(words, cwd=tmp_path, env=environment, **pipes | streams)
            )
            stack.callback(process.kill)
            return process

        yield run
