"""A copy of the package still works where compiled code cannot be cached beside it.

This imports every kernel but compiles only a tiny one. `.ci/run` compiles the whole engine this way.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import echocancel

PROBE = """
import echocancel.engine, echocancel.filters  # each kernel looks for its cache folder on import
from echocancel._native.decorators import entry, unchecked

@entry
def halve(value):
    return value / 2

print(unchecked(halve, 0.0)(0.5), echocancel.__file__, sep="\\n")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not take the cache folder from HOME")
def test_works_with_no_writable_folder(tmp_path):
    package = tmp_path / "echocancel"
    shutil.copytree(Path(echocancel.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the cache folder's place stops everyone.
    for source in package.rglob("__init__.py"):
        source.with_name("__pycache__").touch()
    (package / "probe.py").write_text(PROBE)
    before = set(tmp_path.rglob("*"))
    environment = os.environ | {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "PYTHONPATH": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)

    command = [sys.executable, "-m", "echocancel.probe"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert (run.returncode, run.stderr) == (0, "")
    half, imported = run.stdout.splitlines()
    assert float(half) == 0.25
    assert Path(imported).parent.samefile(package)
    assert set(tmp_path.rglob("*")) == before
