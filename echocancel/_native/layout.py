"""How a state is described to compiled code: as a table of 64-bit words, with its fields in order.

An array takes its address and then its shape. A number takes one word, and a tuple those of its fields.
Kernels pass one pointer into this table from stage to stage. `tools/compile/state_code.py` reads it.
"""

import operator
import struct
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from echocancel._native.lanes import CACHE_LINE, zeros


def leaves(state: Any) -> Iterator[Any]:
    """The arrays and numbers of a state, in order."""
    if isinstance(state, tuple):
        for field in state:
            yield from leaves(field)
    else:
        yield state


def table(state: tuple[Any, ...]) -> bytes:
    """The words for `state`. They hold addresses, so they are good only while its arrays live."""
    words = []
    for leaf in leaves(state):
        if isinstance(leaf, np.ndarray):
            if not (leaf.flags.c_contiguous and leaf.flags.aligned):
                raise TypeError("a kernel's arrays must be C-contiguous and aligned")
            words.append(struct.pack(f"Q{leaf.ndim}q", leaf.__array_interface__["data"][0], *leaf.shape))
        else:
            words.append(struct.pack("d" if isinstance(leaf, float) else "q", leaf))
    return b"".join(words)


def signature(state: Any) -> str:
    """All that compiled code assumes about `state`: its fields and their types, but no sizes."""
    if isinstance(state, tuple):
        return f"({getattr(state, '_fields', '')}{','.join(map(signature, state))})"
    if isinstance(state, np.ndarray):
        kind = state.dtype
        fields = [(name, field[0].str, field[1]) for name, field in (kind.fields or {}).items()]
        return f"{kind.str}{fields or ''}[{state.ndim}]{'w' if state.flags.writeable else 'r'}"
    return "float" if isinstance(state, float) else "bool" if isinstance(state, bool) else "int"


def gathered(state: Any) -> tuple[Any, np.ndarray]:
    """Return a copy of `state` whose writable arrays lie in one block of bytes, and that block.

    Read-only arrays are tables that all cancellers share, and stay where they are. One block is all that a
    copy of a running call needs, and it keeps a call's memory on few pages.
    """

    used = 0

    def room_for(leaf: Any) -> int:
        own = isinstance(leaf, np.ndarray) and leaf.flags.writeable
        return -(-leaf.nbytes // CACHE_LINE) * CACHE_LINE if own else 0

    def moved(leaf: Any) -> Any:
        nonlocal used
        if isinstance(leaf, np.ndarray) and leaf.flags.writeable and not leaf.size:
            return _empty(leaf.shape, leaf.dtype)
        if not room_for(leaf):
            return leaf
        array = np.ndarray(leaf.shape, leaf.dtype, block, used)
        array[...], used = leaf, used + room_for(leaf)
        return array

    block = zeros(sum(map(room_for, leaves(state))), dtype=np.uint8)
    return mapped(moved, state), block


def shared(state: Any) -> Any:
    """Make every array of `state` read-only, so that `gathered` leaves it in place."""
    for leaf in leaves(state):
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False
    return state


@cache
def _empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """The arrays of a stage that is not used hold nothing, so all cancellers can share them."""
    return zeros(*shape, dtype=dtype)


def mapped(change: Callable[[Any], Any], state: Any) -> Any:
    """`state` with `change` applied to each of its arrays and numbers."""
    if not isinstance(state, tuple):
        return change(state)
    fields = [mapped(change, field) for field in state]
    return state if all(map(operator.is_, fields, state)) else getattr(state, "_make", tuple)(fields)
