"""The foreign function interface (FFI): the one place where pointers cross to compiled code."""

import ctypes
import struct
import zlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from echocancel._locks import Rank, fork_safe_lock
from echocancel._native import interpreter, layout, library

State = TypeVar("State", bound=tuple[Any, ...])

_COPIED_SAMPLES = 4096  # shorter inputs cross as copies, which is quicker than asking for their addresses
_view_of: Any = (ctypes.c_char * 0).from_buffer  # refuses an array that is read-only or not contiguous
_lengths = struct.Struct("3q").pack  # ctypes takes these bytes several times as fast as three numbers


def symbol_for(function: Callable[..., Any], state: tuple[Any, ...], dtype: DTypeLike) -> str:
    """An entry's name in the library. Its types are part of it, so a state of other types finds no code."""
    types = f"{function.__module__} {layout.signature(state)} {np.dtype(dtype).str}"
    return f"{function.__name__.strip('_')}_{zlib.crc32(types.encode()):08x}"


class Bound(Generic[State]):
    """The FFI wrapper of an entry, bound to its state. It is thread-safe, and a copy shares no memory.

    An entry takes two signals and fills a third. It reads and writes them only within their lengths.
    """

    def __init__(
        self, function: Callable[..., Any], new_state: Callable[[], State], dtype: DTypeLike = np.float32
    ) -> None:
        """`new_state` must survive pickling, as a `functools.partial` of a module's function does."""
        self._recipe = function, new_state, dtype
        gathered, self._memory = layout.gathered(new_state())
        self.state: State = gathered
        self._dtype, self._lock = np.dtype(dtype), fork_safe_lock(Rank.KERNEL)
        self._table = layout.table(self.state, self._memory)
        self._library = library.loaded()
        self._code = None
        if isinstance(self._library, library.Library):
            self._code = self._library.entry(symbol_for(function, self.state, dtype))

    def __call__(self, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> int:
        """Run it, without the GIL. Signals count as flat, in C order."""
        dtype, code = self._dtype, self._code
        if not dtype == first.dtype == second.dtype == out.dtype:
            raise TypeError(f"compiled code takes {dtype}, not {first.dtype}, {second.dtype} and {out.dtype}")
        if code is None:
            return self._interpret(first, second, out)
        size = out.size
        a, b = (
            (first.tobytes(), second.tobytes()) if size < _COPIED_SAMPLES else (_Held(first), _Held(second))
        )
        with self._lock:
            result: int = code(self._table, a, b, _view_of(out), _lengths(first.size, second.size, size))
        if result < 0 and isinstance(self._library, library.Library):
            raise self._library.fault()
        return result

    def _interpret(self, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> int:
        """Run the entry's source, on what its compiled code would be given."""
        _view_of(out)
        inputs = layout.shared((first.flatten(), second.flatten()))
        with self._lock:
            return int(interpreter.call(self._recipe[0], self.state, *inputs, out.reshape(-1)))

    def __getstate__(self) -> tuple[Any, ...]:
        with self._lock:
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
