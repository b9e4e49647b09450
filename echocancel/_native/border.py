"""The foreign function interface (FFI): the one place where pointers cross to compiled code."""

import threading
import zlib
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, Generic, NamedTuple, TypeVar, overload

import numpy as np
from numpy.typing import DTypeLike

from echocancel._native import interpreter, layout, library

State = TypeVar("State", bound=tuple[Any, ...])
Signals = DTypeLike | list[DTypeLike]  # the dtype of all three signals, or of each
Function = Callable[..., Any]
Code = Callable[[Any, Any, Any], int]
_Copy = tuple[np.ndarray, bytes]  # a state's block, and its table

_MOST_TEMPLATE_BYTES = 2 << 20  # A larger state is rare, and is not worth keeping twice.


class NoState(NamedTuple):
    """The state of an entry that needs none."""

    unused: int = 0


def signal_types(signals: Signals) -> list[np.dtype[Any]]:
    return [np.dtype(each) for each in (signals if isinstance(signals, list) else [signals] * 3)]


def symbol_for(function: Function, state: tuple[Any, ...], signals: Signals) -> str:
    """An entry's name in the library. Its types are part of it, so a state of other types finds no code."""
    return _symbol(function, layout.signature(state), signals)


def _symbol(function: Function, signature: str, signals: Signals) -> str:
    types = f"{function.__module__} {signature} {[each.str for each in signal_types(signals)]}"
    return f"{function.__name__.strip('_')}_{zlib.crc32(types.encode()):08x}"


def _code_for(function: Function, template: layout.Template, signals: Signals, copy: _Copy) -> Code:
    """An entry takes two buffers and fills a third. It reads and writes them only within their lengths."""
    loaded, (block, table) = library.loaded(), copy
    if isinstance(loaded, library.Uncompiled):
        return partial(_interpret, function, template.views(template.state, block), signal_types(signals))
    return loaded.entry(_symbol(function, template.signature, signals), table)


@lru_cache(maxsize=16)
def _shelf(new_state: Function, arguments: tuple[Any, ...]) -> list[layout.Template]:
    """Where the template for these arguments is kept, if there is one."""
    return []


def forget_templates() -> None:
    """States are built anew from here on, because something that they are built from has changed."""
    _shelf.cache_clear()


def _new_copy(new_state: Callable[[], Any]) -> tuple[layout.Template, _Copy]:
    shelf = _shelf(new_state.func, new_state.args) if isinstance(new_state, partial) else []
    template = shelf[0] if shelf else layout.Template(new_state())
    if len(template.block) > _MOST_TEMPLATE_BYTES:
        return template, (template.block, template.table)
    shelf[:] = [template]
    return template, template.stamp()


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
    template = layout.Template(state)
    return _code_for(function, template, signals, (template.block, template.table))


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

        The functions must survive pickling, as a `functools.partial` of a module's function does. Equal
        positional arguments of such a partial must give equal states.
        """
        self._recipe = function, new_state, signals, kept
        self._template, copy = _new_copy(new_state)  # It keeps the shared tables that the code points to.
        self._memory, whole = copy[0], self._template.state
        self.state: State = self._template.views(kept(whole) if kept else whole, self._memory)
        self._dtypes, self._lock = tuple(signal_types(signals)), threading.RLock()
        self._library = library.loaded()
        self._code = _code_for(function, self._template, signals, copy)

    def whole_state(self) -> Any:
        """Return new views of all the state, which takes a millisecond."""
        return self._template.views(self._template.state, self._memory)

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
