"""Loads the compiled library, and refuses one that is missing or older than its sources."""

import ctypes
import json
import os
import sys
import zlib
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from echocancel._native import cpu

PACKAGE = Path(__file__).parents[1]
_SOURCES = ("_native", "filters", "engine/stages", "engine/room", "engine/line")
_SHARED_SOURCES = ("_limits.py", "_samples.py")
_FIX = "reinstall echocancel, or in a clone run: python -m tools.compile"
# The library is told where these are, so that it need not be linked to one Python. All are in the stable ABI.
PYTHON_FUNCTIONS = (
    "PyObject_GetBuffer",
    "PyBuffer_Release",
    "PyBytes_AsString",
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "PyLong_FromLongLong",
    "PyErr_BadArgument",
)
_new_builtin = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


def file_name(system: str = sys.platform) -> str:
    return "kernels" + {"win32": ".dll", "darwin": ".dylib"}.get(system, ".so")


def sources() -> list[Path]:
    """The files that kernels and their constants come from. A frozen application has none."""
    found = [path for folder in _SOURCES for path in (PACKAGE / folder).rglob("*.py")]
    return sorted(
        [*found, *(path for name in _SHARED_SOURCES for path in PACKAGE.glob(name))], key=Path.as_posix
    )


def digest(paths: Iterable[Path]) -> int:
    """A checksum of the files' text, whatever their line endings."""
    return zlib.crc32(b"".join(path.read_bytes() for path in paths).replace(b"\r", b""))


class Library:
    def __init__(self, path: Path) -> None:
        try:
            self._code = ctypes.CDLL(str(path))
        except OSError as error:
            raise RuntimeError(f"cannot load echocancel's compiled code ({error}); {_FIX}") from None
        self.manifest = json.loads(self._text("echocancel_manifest"))
        built = self.manifest["variants"]
        self.supported = cpu.supported_x86(self._cpuid) if built[0] in cpu.X86_VARIANTS else built
        self.variant = cpu.choose(built, self.supported)
        functions = ctypes.cast(self._data("echocancel_python"), ctypes.POINTER(ctypes.c_void_p))
        for place, name in enumerate(PYTHON_FUNCTIONS):
            functions[place] = ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p)

    def entry(self, symbol: str, table: bytes) -> Callable[[Any, Any, Any], int]:
        """This variant's function for a state's table, as a builtin that takes three contiguous buffers."""
        try:
            definition = self._data(f"{symbol}_{self.variant.replace('-', '_')}")
        except ValueError:
            raise RuntimeError(f"echocancel's compiled code has no {symbol}; {_FIX}") from None
        return _new_builtin(definition, table, None)

    def fault(self) -> IndexError:
        """Why an entry gave up. Only the checked build looks for a cause."""
        return IndexError(f"an index is out of bounds in {self._text('echocancel_fault')}")

    def _data(self, symbol: str) -> int:
        return ctypes.addressof(ctypes.c_char.in_dll(self._code, symbol))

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
