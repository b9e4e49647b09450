"""Locks that survive `os.fork`.

A child has only the thread that forked. A lock that another thread held would stay locked there for ever,
over a state that is half updated. So a fork first takes every one of these locks, which waits for the calls
in progress to end, and both processes release them afterwards.
"""

import logging  # noqa: F401 (see the end of the file)
import os
import threading
import weakref
from enum import IntEnum


class Rank(IntEnum):
    """The order in which locks are taken. A thread that holds one may only take or make those below it."""

    TIMELINE = 0
    CANCELLER = 1
    QUEUE = 2
    KERNEL = 3


class _Held(threading.local):
    """The locks that this thread has taken for its fork."""

    def __init__(self) -> None:
        self.locks: list[threading.RLock] = []


_locks = [weakref.WeakSet["threading.RLock"]() for _ in Rank]
_making = [threading.RLock() for _ in Rank]  # a fork holds these too, so that it misses no new lock
_held = _Held()


def fork_safe_lock(rank: Rank) -> "threading.RLock":
    """Return a reentrant lock that no other thread holds at a fork. Using it costs nothing extra."""
    lock = threading.RLock()
    with _making[rank]:
        _locks[rank].add(lock)
    return lock


def _take(lock: "threading.RLock") -> None:
    lock.acquire()
    _held.locks.append(lock)


def _take_all() -> None:
    for rank in Rank:
        _take(_making[rank])
        for lock in list(_locks[rank]):
            _take(lock)


def _release_all() -> None:
    while _held.locks:
        _held.locks.pop().release()


# The last handler to be registered runs first. Ours must run before the one in which `logging` takes its own
# lock, because a call in progress may have something to log before it ends.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_take_all, after_in_parent=_release_all, after_in_child=_release_all)
