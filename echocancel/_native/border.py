"""The foreign function interface (FFI): the one place where pointers cross to compiled code."""

import threading
import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Generic, NamedTuple, TypeVar, overload

import numpy as np
from numpy.typing import DTypeLike

from echocancel._native import interpreter, layout, library

State = TypeVar("State", bound=tuple[Any, ...])
Signals = DTypeLike | list[DTypeLike]  # the dtype of all three signals, or of each
Function = Callable[..., Any]
Code = Callable[[Any, Any, Any], int]


class NoState(NamedTuple):
    """The state of an entry that needs none."""

    unused: int = 0


def signal_types(signals: Signals) -> list[np.dtype[Any]]:
    return [np.dtype(each) for each in (signals if isinstance(signals, list) else [signals] * 3)]


def symbol_for(function: Function, state: tuple[Any, ...], signals: Signals) -> str:
    """An entry's name in the library. Its types are part of it, so a state of other types finds no code."""
    types = f"{function.__module__} {layout.signature(state)} {[each.str for each in signal_types(signals)]}"
    return f"{function.__name__.strip('_')}_{zlib.crc32(types.encode()):08x}"


def _code_for(function: Function, state: Any, signals: Signals, table: bytes) -> Code:
    """An entry takes two buffers and fills a third. It reads and writes them only within their lengths."""
    loaded = library.loaded()
    if isinstance(loaded, library.Uncompiled):
        return partial(_interpret, function, state, signal_types(signals))
    return loaded.entry(symbol_for(function, state, signals), table)


def _interpret(function: Function, state: Any, dtypes: list[np.dtype[Any]], *buffers: Any) -> int:
    """Run an entry's source, on what its compiled code would be given."""
    first, second, out = map(np.frombuffer, buffers, dtypes)
    return int(interpreter.call(function, state, *layout.shared((first, second)), out))


def _contiguous(signal: Any) -> Any:
    return np.ascontiguousarray(signal) if isinstance(signal, np.ndarray) else signal


@cache
def stateless(function: Function) -> Code:
    """The code of an entry whose state is `NoState`. Its caller sees that the buffers' types are right."""
    ((state, signals),) = vars(function)["examples"]()
    if library.loaded().manifest.get("checked"):  # Only a `Bound` reports an index that strays.
        return Bound(function, NoState, signals).run
    return _code_for(function, state, signals, layout.table(state))


class Bound(Generic[State]):
    """The FFI wrapper of an entry, bound to its state. It is thread-safe, and a copy shares no memory."""

    @overload
    def __init__(
        self, function: Function, new_state: Callable[[], State], signals: Signals = ...
    ) -> None: ...
    @overload
    def __init__(
        self, function: Function, new_state: Callable[[], Any], *, kept: Callable[[Any], State]
    ) -> None: ...
    def __init__(
        self,
        function: Function,
        new_state: Callable[[], Any],
        signals: Signals = np.float32,
        kept: Callable[[Any], State] | None = None,
    ) -> None:
        """`state` is the part that `kept` picks, or else the whole. Views of hundreds of arrays take memory.

        The functions must survive pickling, as a `functools.partial` of a module's function does.
        """
        self._recipe = function, new_state, signals, kept
        whole, self._memory = layout.gathered(new_state())
        self.state: State = kept(whole) if kept else whole
        self._tables = layout.tables(whole)  # The code holds their addresses.
        self._dtypes, self._lock = tuple(signal_types(signals)), threading.RLock()
        self._library = library.loaded()
        self._code = _code_for(function, whole, signals, layout.table(whole, self._memory))

    def whole_state(self) -> Any:
        """Return new views of all the state, which takes milliseconds."""
        return layout.laid_over(self._recipe[1](), self._memory)

    def __call__(self, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> int:
        """Run it. Signals count as flat, in C order."""
        if (dtypes := (first.dtype, second.dtype, out.dtype)) != self._dtypes:
            raise TypeError(f"compiled code takes {self._dtypes}, not {dtypes}")
        with self._lock:
            return self.run(first, second, out)

    def run(self, first: Any, second: Any, out: np.ndarray) -> int:
        """The same, for an owner that has its own lock and knows its types. Inputs may be any buffers."""
        try:
            result = self._code(first, second, out)
        except (ValueError, BufferError):  # NumPy lends only a contiguous array's memory.
            if not (out.flags.c_contiguous and out.flags.writeable):
                raise TypeError("compiled code cannot fill a strided or read-only output") from None
            result = self._code(_contiguous(first), _contiguous(second), out)
        if result < 0 and isinstance(self._library, library.Library):
            raise self._library.fault()
        return result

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
