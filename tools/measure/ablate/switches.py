"""Compiles the room loop once, with a switch around each mechanism's kernel."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
from numba import types
from numba.extending import intrinsic

from echocancel._native import library
from echocancel._native.border import symbol_for
from echocancel._native.decorators import inlined
from echocancel.engine.config import example_config
from echocancel.engine.room import loop
from tools.compile.standalone import library_of
from tools.compile.state_code import WORD
from tools.compile.translation import Translator
from tools.measure.ablate.mechanisms import Mechanism


@intrinsic
def _word_at(typing: Any, address: Any) -> Any:
    """Read the int64 at `address`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.inttoptr(values[0], WORD.as_pointer()))

    return types.int64(types.int64), lower


def _switched(kernel: Any, stand_in: Any, address: int) -> Callable[..., Any]:
    @inlined
    def switched(*arguments: Any) -> Any:
        if _word_at(address):
            return stand_in(*arguments)
        return kernel(*arguments)

    return switched


class _SwitchingTranslator(Translator):
    """Sends the engine's calls of each mechanism's kernel through a switch. A stand-in's calls go direct."""

    def __init__(self, mechanisms: Sequence[Mechanism], off: np.ndarray) -> None:
        super().__init__()
        self._mechanisms, self._off = mechanisms, off

    def replacements(self, function: Any) -> dict[str, Any]:
        found = super().replacements(function)
        for name in found if function.__module__.startswith("echocancel.") else ():
            for index, mechanism in enumerate(self._mechanisms):
                if function.__globals__[name] is mechanism.kernel:
                    stand_in, address = self.compiled(mechanism.stand_in), self._off[index:].ctypes.data
                    found[name] = self.compiled(_switched(found[name], stand_in, address))
        return found


class Switches:
    """A copy of the room loop in which any of `mechanisms` can be switched off. Making one compiles."""

    def __init__(self, mechanisms: Sequence[Mechanism]) -> None:
        self._mechanisms = mechanisms
        self._off = np.zeros(len(mechanisms), np.int64)  # The code holds this array's address.
        state = loop.new_stages(example_config("room"))
        self._symbol = symbol_for(loop.run, state, np.float32)
        self._library = library_of(_SwitchingTranslator(mechanisms, self._off), loop.run, state)

    @contextmanager
    def without(self, *mechanisms: Mechanism) -> Iterator[None]:
        """Cancellers that are made in this block run the copy. They must not outlive it."""
        usual = library.Library.entry

        def entry(loaded: library.Library, symbol: str, table: bytes) -> Any:
            return usual(self._library if symbol == self._symbol else loaded, symbol, table)

        self._off[:] = [mechanism in mechanisms for mechanism in self._mechanisms]
        with patch.object(library.Library, "entry", entry):
            yield
