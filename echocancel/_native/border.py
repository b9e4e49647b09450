"""The one place where pointers cross to compiled code."""

import ctypes
import threading
import zlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from echocancel._native import layout, library

State = TypeVar("State", bound=tuple[Any, ...])

_COPIED_SAMPLES = 4096  # shorter inputs cross as copies, which is quicker than asking for their addresses
_view_of: Any = (ctypes.c_char * 0).from_buffer  # refuses an array that is read-only or not contiguous


def symbol_for(function: Callable[..., Any], state: tuple[Any, ...], dtype: DTypeLike) -> str:
    """An entry's name in the library. Its types are part of it, so a state of other types finds no code."""
    types = f"{function.__module__} {layout.signature(state)} {np.dtype(dtype).str}"
    return f"{function.__name__.strip('_')}_{zlib.crc32(types.encode()):08x}"


class Bound(Generic[State]):
    """An entry, with the state that it works on. Threads take turns at it, and a copy shares no memory.

    An entry takes two signals and fills a third. It reads and writes them only within their lengths.
    """

    def __init__(
        self, function: Callable[..., Any], new_state: Callable[[], State], dtype: DTypeLike = np.float32
    ) -> None:
        """`new_state` must survive pickling, as a `functools.partial` of a module's function does."""
        self._recipe = function, new_state, dtype
        gathered, self._memory = layout.gathered(new_state())
        self.state: State = gathered
        self._dtype, self._turn = np.dtype(dtype), threading.Lock()
        self._table = layout.table(self.state)
        self._code = library.loaded().entry(symbol_for(function, self.state, dtype))

    def __call__(self, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> int:
        """Run it, without the GIL. Signals count as flat, in C order."""
        dtype = self._dtype
        if first.dtype != dtype or second.dtype != dtype or out.dtype != dtype:
            raise TypeError(f"compiled code takes {dtype}, not {first.dtype}, {second.dtype} and {out.dtype}")
        a, b = (
            (first.tobytes(), second.tobytes())
            if out.size < _COPIED_SAMPLES
            else (_Held(first), _Held(second))
        )
        with self._turn:
            result: int = self._code(self._table, a, first.size, b, second.size, _view_of(out), out.size)
        if result < 0:
            raise library.loaded().fault()
        return result

    def __getstate__(self) -> tuple[Any, ...]:
        with self._turn:
            return self._recipe, library.loaded().manifest["sources"], self._memory.tobytes()

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        recipe, sources, memory = saved
        if sources != library.loaded().manifest["sources"]:
            raise ValueError(
                "this was pickled by another version of echocancel; load it with that version, and use "
                "EchoCanceller.save for what must outlast an upgrade"
            )
        Bound.__init__(self, *recipe)
        self._memory[:] = np.frombuffer(memory, np.uint8)


class _Held:
    """The address of a signal, or of a contiguous copy, which it keeps alive.

    NumPy's own `ctypes` object would do, but it leaves a cycle for the garbage collector in every call.
    """

    def __init__(self, signal: np.ndarray) -> None:
        self._signal = np.require(signal, requirements=["C", "A"])
        self._as_parameter_ = ctypes.c_void_p(self._signal.ctypes.data)
