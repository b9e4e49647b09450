"""How a state is described to compiled code: as a table of 64-bit words, with its fields in order.

An array takes its address and then its shape. A number takes one word, and a tuple those of its fields.
Kernels pass one pointer into this table from stage to stage. `tools/compile/state_code.py` reads it.

Among many calls, a state has left the caches by its next turn, and its hundreds of small arrays would each
be waited for. So they lie together, and an entry first reads through all of them. Three words before the
fields tell it the table's bytes, and the address and the bytes of those arrays.
"""

import operator
import struct
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np

from echocancel._native.lanes import CACHE_LINE, zeros

_SMALL_BYTES = 8000  # Larger arrays are read in order, or are rings of which a call reads only a part.


def leaves(state: Any) -> Iterator[Any]:
    """The arrays and numbers of a state, in order."""
    if isinstance(state, tuple):
        for field in state:
            yield from leaves(field)
    else:
        yield state


def table(state: tuple[Any, ...], block: np.ndarray | None = None) -> bytes:
    """The words for `state`. They hold addresses, so they are good only while its arrays live.

    `block` is the one that `gathered` gave with it.
    """
    words = []
    for leaf in leaves(state):
        if isinstance(leaf, np.ndarray):
            if not (leaf.flags.c_contiguous and leaf.flags.aligned):
                raise TypeError("a kernel's arrays must be C-contiguous and aligned")
            words.append(struct.pack(f"Q{leaf.ndim}q", _address(leaf), *leaf.shape))
        else:
            words.append(struct.pack("d" if isinstance(leaf, float) else "q", leaf))
    fields = b"".join(words)
    small = (0, 0) if block is None else (_address(block), _small_bytes(state))
    return struct.pack("3Q", len(fields), *small) + fields


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


class Template:
    """A state from which others are stamped. That takes a small part of the time of building one."""

    def __init__(self, state: Any) -> None:
        self.state, self.block = gathered(state)
        self.table, self.signature = table(self.state, self.block), signature(self.state)
        self._start = _address(self.block)

    @cached_property
    def _is_address(self) -> np.ndarray:
        """For each word of the table, whether it points into the block."""
        other = zeros(len(self.block), dtype=np.uint8)
        moved = table(self.views(self.state, other), other)
        return np.frombuffer(self.table, np.int64) != np.frombuffer(moved, np.int64)

    def stamp(self) -> tuple[np.ndarray, bytes]:
        """Return a copy of the block, and the table for that copy."""
        block = zeros(len(self.block), dtype=np.uint8)
        block[:] = self.block
        moves = self._is_address * (_address(block) - self._start)
        return block, (np.frombuffer(self.table, np.int64) + moves).tobytes()

    def views(self, part: Any, block: np.ndarray) -> Any:
        """Return a part of `self.state` as it lies in a copy's `block`."""

        def view(leaf: Any) -> Any:
            if not _room_for(leaf):
                return leaf
            return np.ndarray(leaf.shape, leaf.dtype, block, _address(leaf) - self._start)

        return mapped(view, part)


def _room_for(leaf: Any) -> int:
    own = isinstance(leaf, np.ndarray) and leaf.flags.writeable
    return -(-leaf.nbytes // CACHE_LINE) * CACHE_LINE if own else 0


def _small_bytes(state: Any) -> int:
    return sum(size for size in map(_room_for, leaves(state)) if size <= _SMALL_BYTES)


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
    block = zeros(sum(map(_room_for, leaves(state))), dtype=np.uint8)
    views = _laid_over(state, block)
    for old, new in zip(leaves(state), leaves(views), strict=True):
        if _room_for(old):
            new[...] = old
    return views, block


def _laid_over(state: Any, block: np.ndarray) -> Any:
    """Return views of `block` that have the shapes of the writable arrays of `state`."""
    used = {True: 0, False: _small_bytes(state)}  # The small arrays come first.

    def view(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.flags.writeable and not leaf.size:
            return _empty(leaf.shape, leaf.dtype)
        if not (size := _room_for(leaf)):
            return leaf
        used[size <= _SMALL_BYTES] += size
        return np.ndarray(leaf.shape, leaf.dtype, block, used[size <= _SMALL_BYTES] - size)

    return mapped(view, state)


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
