"""Compiles one function into a library of its own, for tests of single kernels and for the stage timer."""

import shutil
import tempfile
from collections import namedtuple
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from echocancel._native import cpu, interpreter, layout, library
from echocancel._native.border import symbol_for
from echocancel._native.decorators import inlined, kernel
from tools.compile import building, machine_code
from tools.compile.builtin import signature_of
from tools.compile.state_code import WORD
from tools.compile.targets import TARGETS, this_machine
from tools.compile.translation import Translator


def library_of(translator: Translator, function: Callable[..., Any], state: Any) -> library.Library:
    """Compile an entry for float32 signals, and for the variant that the package runs here."""
    target, variant = TARGETS[this_machine()], library.loaded().variant
    signature = signature_of(function, state, np.float32)
    bitcode = translator.module(function, state, np.float32, signature.symbol)
    code = machine_code.entry_object(bitcode, signature, target, variant)
    path = Path(tempfile.mkdtemp(), library.file_name())
    try:
        building.write_library(
            path, [machine_code.common_object({"variants": [variant]}, target), code], target
        )
        return library.Library(path)
    finally:
        shutil.rmtree(path.parent, ignore_errors=True)  # Windows keeps a loaded library


def standalone(function: Callable[..., None]) -> Callable[..., None]:
    """Make a kernel callable from Python, with its indices checked. It takes states, arrays and numbers."""
    if cpu.requested() == cpu.PYTHON:
        return partial(interpreter.call, function)
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    arguments = namedtuple("Arguments", names)  # type: ignore[misc]
    scope: dict[str, Any] = {"function": kernel(function), "__name__": __name__}
    exec(
        f"def call(s, a, b, c):\n    function({', '.join(f's.{name}' for name in names)})\n    return 0",
        scope,
    )
    call, libraries = kernel(scope["call"]), dict[str, library.Library]()

    def run(*values: Any) -> None:
        state = arguments(*values)
        symbol = symbol_for(call, state, np.float32)
        if symbol not in libraries:
            libraries[symbol] = library_of(Translator(checked=True), call, state)
        if libraries[symbol].entry(symbol, layout.table(state))(b"", b"", bytearray()) < 0:
            raise libraries[symbol].fault()

    return run


@intrinsic
def _add_clock(typing: Any, address: Any, sign: Any) -> Any:
    """Add `sign` times the CPU's tick counter to the int64 at `address`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        counter = builder.module.declare_intrinsic("llvm.readcyclecounter", fnty=ir.FunctionType(WORD, []))
        total = builder.inttoptr(values[0], WORD.as_pointer())
        builder.store(
            builder.add(builder.load(total), builder.mul(builder.call(counter, []), values[1])), total
        )

    return types.void(types.int64, types.int64), lower


class TimingTranslator(Translator):
    """Puts a stopwatch around each call from `module` to a kernel elsewhere.

    The code holds the addresses of `ticks`, so this object must outlive it.
    """

    def __init__(self, module: str) -> None:
        super().__init__()
        self.ticks: dict[str, np.ndarray] = {}
        self._module = module

    def replacements(self, function: Any) -> dict[str, Any]:
        found = super().replacements(function)
        for name in found if function.__module__ == self._module else ():
            callee = function.__globals__[name]
            if callee.compiled_as == "kernel" and callee.__module__ != self._module:
                ticks = self.ticks.setdefault(callee.__name__, np.zeros(1, np.int64))
                found[name] = self.compiled(_timed(found[name], ticks.ctypes.data))
        return found


def _timed(stage: Any, address: int) -> Callable[..., Any]:
    @inlined
    def timed(*arguments: Any) -> Any:
        _add_clock(address, -1)
        result = stage(*arguments)
        _add_clock(address, 1)
        return result

    return timed


@standalone
def _add_clock_at(address: int) -> None:
    _add_clock(address, 1)


def read_clock() -> int:
    """The tick counter that `TimingTranslator` adds up."""
    ticks = np.zeros(1, np.int64)
    _add_clock_at(ticks.ctypes.data)
    return int(ticks[0])
