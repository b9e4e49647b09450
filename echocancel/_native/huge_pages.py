"""Memory for cancellers' states, on huge pages where the system offers them.

When many calls take turns on a core, each finds its hundred small pages gone from the CPU's table of
addresses (the TLB). In a virtual machine, looking them up again takes a seventh of the time. A huge page is
larger than a state, so states of one size share a slab, which is given back when the last of them has gone.
The first slab is short and keeps small pages, so a few calls take no more memory than they use.
"""

import contextlib
import mmap
import weakref

import numpy as np

from echocancel._native.lanes import zeros

_HUGE_PAGE = 2 << 20
_SLAB_BYTES = 8 * _HUGE_PAGE  # Only the pages that are used take memory.
_LEAST_BYTES = _HUGE_PAGE // 16  # Smaller states have few pages anyway.


class _Slab:
    def __init__(self, size: int, huge: bool) -> None:
        count = -(-_SLAB_BYTES // size) if huge else _HUGE_PAGE // size
        self.size, self._memory = size, mmap.mmap(-1, count * size + _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        first = -np.frombuffer(self._memory, np.uint8).ctypes.data % _HUGE_PAGE
        with contextlib.suppress(OSError):  # The kernel may have been built without them.
            self._memory.madvise(mmap.MADV_NOHUGEPAGE)
            if huge:  # The last state ends on small pages, so that no huge one is left partly used.
                self._memory.madvise(mmap.MADV_HUGEPAGE, first, _SLAB_BYTES)
        self._free = list(range(first, first + count * size, size))[::-1]

    def take(self) -> np.ndarray | None:
        try:
            start = self._free.pop()  # This is atomic, so threads need no lock.
        except IndexError:
            return None
        block = np.frombuffer(self._memory, np.uint8, self.size, start)
        block[:] = 0
        weakref.finalize(block, self._release, start).atexit = False
        return block

    def _release(self, start: int) -> None:
        self._free.append(start)


_slabs = weakref.WeakValueDictionary[int, _Slab]()  # Each lives as long as its blocks do.


def new_block(size: int) -> np.ndarray:
    """Return zero bytes that start on a cache line. `size` is a whole number of cache lines."""
    if not (hasattr(mmap, "MADV_HUGEPAGE") and _LEAST_BYTES <= size <= _HUGE_PAGE):
        return zeros(size, dtype=np.uint8)
    while True:
        slabs = [slab for reference in _slabs.valuerefs() if (slab := reference())]
        for slab in slabs:
            if slab.size == size and (block := slab.take()) is not None:
                return block
        newest = _Slab(size, huge=any(each.size == size for each in slabs))
        _slabs[id(newest)] = newest
