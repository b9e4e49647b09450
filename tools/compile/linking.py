"""Joins object files into a shared library that imports nothing, not even the C library.

So one file serves every Linux, and a kernel that comes to need a library function fails here and not on a
user's machine. The system's `cc` links for this machine. Zig's linkers serve where there is none.
"""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from tools.compile.targets import TARGETS, Target, this_machine

ZIG = "ziglang==0.17.1"
_INSTALL_NAME = "-install_name", "@rpath/kernels.dylib"  # in place of the temporary path that it is linked at


def has_own_linker() -> bool:
    """macOS has a `cc` that only offers to install the real one, so it is tried and not looked for."""
    try:
        return (
            sys.platform != "win32"
            and not subprocess.run(["cc", "--version"], capture_output=True).returncode
        )
    except OSError:
        return False


def link(objects: list[Path], library: Path, target: Target) -> None:
    done = subprocess.run([*_command(library, target), *objects], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"linking {library.name} failed:\n{done.stdout}{done.stderr}")


def _command(library: Path, target: Target) -> list[str | Path]:
    architecture = target.triple.partition("-")[0]
    if target.triple == TARGETS[this_machine()].triple and has_own_linker():
        if target.system == "darwin":
            return [
                "cc",
                "-dynamiclib",
                "-arch",
                architecture,
                "-mmacosx-version-min=11.0",
                *_INSTALL_NAME,
                "-o",
                library,
            ]
        return ["cc", "-shared", "-nostdlib", "-Wl,-z,defs,-z,noexecstack", "-o", library]
    if find_spec("ziglang") is None:
        raise RuntimeError(f"there is no linker for {target.triple}; run: pip install {ZIG}")
    zig = [sys.executable, "-m", "ziglang"]
    if target.system == "win32":
        return [*zig, "lld-link", "-dll", "-noentry", "-nodefaultlib", "-brepro", f"-out:{library}"]
    if target.system == "darwin":
        system = f"{architecture.replace('arm64', 'aarch64')}-macos.11.0"
        return [
            *zig,
            "build-lib",
            "-dynamic",
            "-fno-compiler-rt",
            *_INSTALL_NAME,
            "-target",
            system,
            f"-femit-bin={library}",
        ]
    return [*zig, "ld.lld", "-shared", "-z", "defs", "-z", "noexecstack", "-o", library]
