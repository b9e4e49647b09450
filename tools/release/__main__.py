"""Build the sdist and a wheel for each system into dist/, and check each library's exports and imports.

    python -m tools.release [--only TARGET ...] [--arm-python "qemu-aarch64 -L ROOT ROOT/usr/bin/python3"]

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
from tools.compile.targets import TARGETS, Target, this_machine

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


def libraries(names: list[str], folder: Path) -> dict[Path, Target]:
    """Compile those targets into `folder`. This machine's is taken from the package if that is up to date."""
    own, found = library.PACKAGE / "_native" / library.file_name(), {}
    for name in dict.fromkeys(names):
        target = TARGETS[name]
        if name == this_machine() and building.is_current(own, target):
            found[own] = target
        else:
            (folder / name).mkdir()
            found[folder / name / library.file_name(target.system)] = target
    if missing := {path: target for path, target in found.items() if path != own}:
        building.build(missing)
    return found


def main() -> None:
    from tools.release import inspection

    parser = script.parser(__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "dist")
    parser.add_argument("--arm-python", type=shlex.split, metavar="COMMAND")
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS), metavar="TARGET")
    args = parser.parse_args()
    if args.arm_python and not {"linux-x86_64", "linux-aarch64"} <= set(args.only):
        parser.error("--arm-python compares linux-x86_64 with linux-aarch64, so --only must name both")
    sdist = package("sdist", args.out)
    print(f"{sdist.name}: {inspection.check_sdist(sdist)}")
    with tempfile.TemporaryDirectory() as scratch:
        wheels = {}
        for path, target in libraries(args.only, Path(scratch)).items():
            for tag in target.wheel_tags:
                wheels[tag] = package("wheel", args.out, ECHOCANCEL_PREBUILT=str(path), ECHOCANCEL_TAG=tag)
                print(f"{wheels[tag].name}: {inspection.check_wheel(wheels[tag], target)}")
    if args.arm_python:
        own, arm = (wheels[TARGETS[name].wheel_tag] for name in ("linux-x86_64", "linux-aarch64"))
        print(inspection.compare_wheels(own, arm, args.arm_python))


if __name__ == "__main__":
    script.run(main, extra="release")
