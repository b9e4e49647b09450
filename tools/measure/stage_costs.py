"""What each stage of the room profile costs, timed inside a compiled copy of its own loop.

The copy is `loop.run` with a stopwatch around every call into another file of the engine. A stage is
a file, so a new stage appears in the table by itself.
"""

from collections.abc import Callable
from time import perf_counter
from types import FunctionType
from typing import Any
from unittest.mock import patch

import numpy as np
from llvmlite import ir
from numba import jit, njit, types
from numba.extending import intrinsic, is_jitted

from echocancel import EchoCanceller
from echocancel._native.decorators import inlined
from echocancel.engine.room import loop


@intrinsic
def _add_clock(_typing: Any, address: Any, sign: Any) -> Any:
    """Add `sign` times the CPU's tick counter to the int64 at `address`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        int64 = ir.IntType(64)
        counter = builder.module.declare_intrinsic("llvm.readcyclecounter", fnty=ir.FunctionType(int64, []))
        total = builder.inttoptr(arguments[0], int64.as_pointer())
        ticks = builder.mul(builder.call(counter, []), arguments[1])
        builder.store(builder.add(builder.load(total), ticks), total)

    return types.void(types.int64, types.int64), generate


@njit
def _add_clock_from_python(address: int, sign: int) -> None:
    _add_clock(address, sign)


def _timed(stage: Callable[..., Any], ticks: np.ndarray) -> Callable[..., Any]:
    address = ticks.ctypes.data

    @inlined
    def timed(*arguments: Any) -> Any:
        _add_clock(address, -1)
        result = stage(*arguments)
        _add_clock(address, 1)
        return result

    return timed


class StageTimer:
    """Building one compiles the engine again, without the cache."""

    def __init__(self) -> None:
        self._ticks: dict[str, np.ndarray] = {}
        self._loop = jit(**loop.run.targetoptions)(self._copy(loop.run))  # type: ignore[attr-defined]

    def _copy(self, compiled: Any) -> FunctionType:
        source = compiled.py_func
        names = dict(source.__globals__)
        for name in source.__code__.co_names:
            callee: Any = names.get(name)
            if not is_jitted(callee):
                continue
            if callee.__module__ == loop.__name__:
                names[name] = inlined(self._copy(callee))
            elif not callee.targetoptions.get("forceinline"):  # those cost less than timing them would
                stage = callee.__module__.removeprefix("echocancel.").replace(".", "/") + ".py"
                names[name] = _timed(callee, self._ticks.setdefault(stage, np.zeros(1, np.int64)))
        return FunctionType(source.__code__, names)

    def seconds(self, rate: int, drive: Callable[[EchoCanceller], np.ndarray]) -> dict[str, float]:
        """The mean seconds that each stage takes of a chunk. `drive` returns each chunk's whole time."""
        with patch.object(loop, "run", self._loop):
            canceller = EchoCanceller(rate)
        for ticks in self._ticks.values():
            ticks[0] = 0
        elapsed = np.zeros(1, np.int64)
        _add_clock_from_python(elapsed.ctypes.data, -1)
        started = perf_counter()
        times = drive(canceller)
        _add_clock_from_python(elapsed.ctypes.data, 1)
        tick = (perf_counter() - started) / elapsed[0]
        stages = {f"`{stage}`": ticks[0] * tick / len(times) for stage, ticks in self._ticks.items()}
        return {
            **stages,
            "Python call and the rest": times.mean() - sum(stages.values()),
            "All": times.mean(),
        }
