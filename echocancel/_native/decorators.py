"""How the package's hot loops are compiled and cached.

Kernels are built without Numba's runtime, so they cannot allocate (the compiler refuses) and count
no references. Their classes own every buffer.

The two compilers here reach into Numba, which is why pyproject.toml caps its version. To raise the cap,
run the tests with an empty cache.
"""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from llvmlite.binding import Linkage, parse_assembly
from numba import njit, typeof
from numba.core import event
from numba.core.compiler import Compiler

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


class _ForLinking(Compiler):
    """Compiles a kernel to LLVM's IR and no further.

    Numba would optimise each kernel and make machine code of it, and then do both again inside every
    caller. Only the entry's copy ever runs, and leaving out the rest halves the first run's wait.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        library = self.state.library = self.state.targetctx.codegen().create_library("kernel")

        def keep_only_for_linking() -> None:
            module = library._final_module
            library._finalize_dynamic_globals()
            library._finalized = True
            library._get_module_for_linking()
            # Numba writes to the environment variables of whatever it has compiled, so those must exist.
            environments = (str(v) for v in module.global_variables if "NumbaEnv" in v.name)
            library._final_module = parse_assembly("\n".join(environments))

        library._optimize_final_module = keep_only_for_linking


class _SelfContained(Compiler):
    """Compiles an entry with private copies of the kernels that it calls.

    A shared symbol would run whichever entry's copy was loaded first. Copies may order their sums
    differently, and the output's bits would then depend on what else the program had done.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        library = self.state.library = self.state.targetctx.codegen().create_library("entry")
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def optimise_as_a_whole() -> None:
            for function in library._final_module.functions:
                if function.linkage == Linkage.linkonce_odr:
                    function.linkage = Linkage.internal
            optimise()

        library._optimize_final_module = optimise_as_a_whole


_KERNEL_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _ForLinking}


def kernel(function: _Function) -> _Function:
    """Compile a function that only other compiled functions call."""
    return cast(_Function, njit(**_KERNEL_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Like `kernel`, for a few operations that are not worth a call."""
    return cast(_Function, njit(forceinline=True, **_KERNEL_OPTIONS)(function))


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # Numba's cache watches only the function's own file, not the kernels that it calls. The cache
    # file is named after the function, so a digest in the name makes every source count.
    function.__qualname__ += f"_{_source_digest()}"
    compiled = njit(nogil=True, pipeline_class=_SelfContained, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable: each process compiles afresh
        compiled.enable_caching()
    return cast(_Function, compiled)


def unchecked(function: _Function, *example: Any) -> _Function:
    """Compile an `entry` for arguments like `example`, and return a way in that skips Numba's type checks.

    The checks cost more than a 10 ms chunk of audio does. The caller must pass the same types for ever.
    """
    with event.install_listener("numba:compile", _CompileNotice(function)):
        return cast(_Function, cast(Any, function).compile(tuple(map(typeof, example))))


class _CompileNotice(event.Listener):
    """Explains the wait when a function is not in the cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._function:
            logging.getLogger("echocancel").info("Compiling for this CPU. It takes up to 20 s, once.")

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _source_digest() -> str:
    package = Path(__file__).parents[1]
    sources = [*package.glob("_native/*.py"), *package.glob("filters/*.py"), *package.glob("engine/**/*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()[:12]
