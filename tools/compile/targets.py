"""The systems that the library is built for."""

import os
import sys
import sysconfig
from typing import NamedTuple


class Target(NamedTuple):
    system: str  # as in sys.platform
    triple: str
    cpus: dict[str, str]  # each variant's name, and LLVM's name for its CPU; the least demanding first
    wheel_tag: str

    @property
    def wheel_tags(self) -> list[str]:
        """A Linux library needs no C library, so the same one goes into a wheel for musl too."""
        musl = [f"musllinux_1_1_{self.triple.partition('-')[0]}"] if self.system == "linux" else []
        return [self.wheel_tag, *musl]


_X86 = {name: name for name in ("x86-64-v2", "x86-64-v3", "x86-64-v4")}

TARGETS = {
    "linux-x86_64": Target("linux", "x86_64-unknown-linux-gnu", _X86, "manylinux_2_17_x86_64"),
    "linux-aarch64": Target(
        "linux", "aarch64-unknown-linux-gnu", {"aarch64": "generic"}, "manylinux_2_17_aarch64"
    ),
    "macos-arm64": Target("darwin", "arm64-apple-macosx11.0.0", {"aarch64": "apple-m1"}, "macosx_11_0_arm64"),
    "macos-x86_64": Target("darwin", "x86_64-apple-macosx11.0.0", _X86, "macosx_11_0_x86_64"),
    "windows-x86_64": Target("win32", "x86_64-pc-windows-msvc", _X86, "win_amd64"),
}


def this_machine() -> str:
    """The target that this interpreter can load."""
    platform = sysconfig.get_platform()
    if platform.endswith("universal2"):  # such a Python runs as whichever the kernel started
        platform = os.uname().machine
    system = {"darwin": "macos", "win32": "windows"}.get(sys.platform, sys.platform)
    name = f"{system}-{platform.rpartition('-')[2].replace('amd64', 'x86_64')}"
    if name not in TARGETS or sys.maxsize < 2**32:
        raise RuntimeError(
            f"echocancel cannot be built for {name}; it needs a 64-bit Python on one of {', '.join(TARGETS)}"
        )
    return name
