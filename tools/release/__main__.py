"""Build the sdist and a wheel for each system into dist/, and check each library's exports and imports.

    python -m tools.release [--arm-python "qemu-aarch64 -L ROOT ROOT/usr/bin/python3"]

It runs on x86-64 Linux, and needs the `release` extra. With --arm-python, it also installs the aarch64 wheel
for that interpreter, and holds its output to this machine's.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from echocancel._native import library
from tools import script
from tools.compile import building
from tools.compile.targets import TARGETS, Target

ROOT = library.PACKAGE.parent


def package(kind: str, folder: Path, **environment: str) -> Path:
    """Build an sdist or a wheel into `folder`, and return its path."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "hatchling", "build", "--target", kind, "--directory", scratch]
        done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
        if done.returncode:
            raise ValueError(f"the {kind} did not build:\n{done.stderr}")
        (built,) = Path(scratch).iterdir()
        folder.mkdir(parents=True, exist_ok=True)
        return Path(shutil.move(built, folder / built.name))


def main() -> None:
    from tools.release import inspection

    parser = script.parser(__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "dist")
    parser.add_argument("--arm-python", type=shlex.split, metavar="COMMAND")
    args = parser.parse_args()
    print(package("sdist", args.out).name)
    with tempfile.TemporaryDirectory() as scratch:
        libraries: dict[Path, Target] = {}
        for name, target in TARGETS.items():
            Path(scratch, name).mkdir()
            libraries[Path(scratch, name, library.file_name(target.system))] = target
        building.build(libraries)
        wheels = {}
        for path, target in libraries.items():
            wheel = wheels[path.parent.name] = package(
                "wheel", args.out, ECHOCANCEL_PREBUILT=str(path.parent)
            )
            print(f"{wheel.name}: {inspection.check_wheel(wheel, target)}")
    if args.arm_python:
        print(inspection.compare_wheels(wheels["linux-x86_64"], wheels["linux-aarch64"], args.arm_python))


if __name__ == "__main__":
    script.run(main, extra="release")
