"""Hatchling's build hook: it puts the library in a wheel, or beside the sources for an editable install."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

sys.path.insert(0, str(Path(__file__).parents[2]))  # hatchling loads this file by its path

from echocancel._native.library import PACKAGE, file_name
from tools.compile import building, linking
from tools.compile.targets import TARGETS, this_machine


class LibraryHook(BuildHookInterface):
    """`tools.release` compiles first, and passes ECHOCANCEL_PREBUILT, the library, and ECHOCANCEL_TAG."""

    def dependencies(self) -> list[str]:
        return [] if linking.has_own_linker() else [linking.ZIG]  # which unpacks to over 400 MB

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            self._compile()
            return
        if prebuilt := os.environ.get("ECHOCANCEL_PREBUILT"):
            library, tag = Path(prebuilt), os.environ["ECHOCANCEL_TAG"]
        else:
            target, library = TARGETS[this_machine()], PACKAGE / "_native" / file_name()
            if not building.is_current(library, target):  # as it is after an editable install
                library = Path(self._scratch.name, file_name())
                self._compile("--out", str(library))
            # Only a release has been held to manylinux's rules, and this machine may have another C library.
            tag = sysconfig.get_platform().replace("-", "_") if target.system == "linux" else target.wheel_tag
        build_data["force_include"][str(library)] = f"echocancel/_native/{library.name}"
        build_data.update(pure_python=False, tag=f"py3-none-{tag}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

    def _compile(self, *options: str) -> None:
        subprocess.run([sys.executable, "-m", "tools.compile", *options], cwd=self.root, check=True)
