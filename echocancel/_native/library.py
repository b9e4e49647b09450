"""Loads the compiled library, and refuses one that is missing or older than its sources."""

import ctypes
import json
import os
import sys
import zlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from echocancel._native import cpu

PACKAGE = Path(__file__).parents[1]
_SOURCES = ("_native", "filters", "engine/stages", "engine/room", "engine/line")  # and _limits.py
_FIX = "reinstall echocancel, or in a clone run: python -m tools.compile"


def file_name(system: str = sys.platform) -> str:
    return "kernels" + {"win32": ".dll", "darwin": ".dylib"}.get(system, ".so")


def sources() -> list[Path]:
    """The files that kernels and their constants come from. A frozen application has none."""
    found = [path for folder in _SOURCES for path in (PACKAGE / folder).rglob("*.py")]
    return sorted([*found, *PACKAGE.glob("_limits.py")], key=Path.as_posix)


def digest(paths: Iterable[Path]) -> int:
    """A checksum of the files' text, whatever their line endings."""
    return zlib.crc32(b"".join(path.read_bytes() for path in paths).replace(b"\r", b""))


class Library:
    def __init__(self, path: Path) -> None:
        try:
            self._code = ctypes.CDLL(str(path))  # its functions run without the GIL
        except OSError as error:
            raise RuntimeError(f"cannot load echocancel's compiled code ({error}); {_FIX}") from None
        self.manifest = json.loads(self._text("echocancel_manifest"))
        built = self.manifest["variants"]
        self.supported = cpu.supported_x86(self._cpuid) if built[0] in cpu.X86_VARIANTS else built
        self.variant = cpu.choose(built, self.supported)

    def entry(self, symbol: str) -> Any:
        """This variant's function. It takes a state's table, three signals, and their lengths as int64."""
        try:
            function = getattr(self._code, f"{symbol}_{self.variant.replace('-', '_')}")
        except AttributeError:
            raise RuntimeError(f"echocancel's compiled code has no {symbol}; {_FIX}") from None
        function.restype = ctypes.c_int64
        return function

    def fault(self) -> IndexError:
        """Why an entry gave up. Only the checked build looks for a cause."""
        return IndexError(f"an index is out of bounds in {self._text('echocancel_fault')}")

    def _text(self, symbol: str) -> str:
        return (ctypes.c_char_p.in_dll(self._code, symbol).value or b"a kernel").decode()

    def _cpuid(self, leaf: int) -> list[int]:
        registers = (ctypes.c_uint32 * 5)(leaf)
        self._code.echocancel_cpuid(registers)
        return list(registers)


class Uncompiled:
    """Stands in for the library while the interpreter runs the sources. It needs no build."""

    variant = cpu.PYTHON

    def __init__(self) -> None:
        self.manifest = {"sources": digest(sources())}
        self.supported = [self.variant]


@cache
def loaded() -> Library | Uncompiled:
    """The package's library, or the one that ECHOCANCEL_LIBRARY names, such as a checked build."""
    if cpu.requested() == cpu.PYTHON:
        return Uncompiled()
    path = Path(os.environ.get("ECHOCANCEL_LIBRARY") or Path(__file__).with_name(file_name())).absolute()
    library = Library(path)
    if (files := sources()) and digest(files) != library.manifest["sources"]:
        raise RuntimeError(f"echocancel's sources have changed since {path} was compiled; {_FIX}")
    return library
