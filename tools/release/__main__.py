"""Build the sdist and a wheel for each system into dist/, and check each library's exports and imports.

    python -m tools.release [--arm-python "qemu-aarch64 -L ROOT ROOT/usr/bin/python3"]

It runs on x86-64 Linux, and needs the `release` extra. With --arm-python, it also installs the aarch64 wheel
for that interpreter, and holds its output to this machine's.
"""

import os
import shlex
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
    command = [sys.executable, "-m", "hatchling", "build", "--target", kind, "--directory", str(folder)]
    return Path(subprocess.check_output(command, cwd=ROOT, env=os.environ | environment, text=True).strip())


def main() -> None:
    from tools.release import inspection

    parser = script.parser(__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "dist")
    parser.add_argument("--arm-python", type=shlex.split, metavar="COMMAND")
    args = parser.parse_args()
    print(package("sdist", args.out.absolute()).name)
    with tempfile.TemporaryDirectory() as scratch:
        libraries: dict[Path, Target] = {}
        for name, target in TARGETS.items():
            Path(scratch, name).mkdir()
            libraries[Path(scratch, name, library.file_name(target.system))] = target
        building.build(libraries)
        wheels = {}
        for path, target in libraries.items():
            wheel = wheels[path.parent.name] = package(
                "wheel", args.out.absolute(), ECHOCANCEL_PREBUILT=str(path.parent)
            )
            print(f"{wheel.name}: {inspection.check_wheel(wheel, target)}")
    if args.arm_python:
        print(inspection.compare_wheels(wheels["linux-x86_64"], wheels["linux-aarch64"], args.arm_python))


if __name__ == "__main__":
    script.run(main, extra="release")
