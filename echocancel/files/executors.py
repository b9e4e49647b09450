"""Where a batch runs: a process for each core of this machine, or a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import loky

from echocancel._signals import ENDING_SIGNALS

MAX_JOBS = 61 if os.name == "nt" else 1_024  # Windows cannot wait on more processes than that
_CONNECT_SECONDS = 10

# Only the workers of `local_pool` ever set this, and there one task runs at a time.
_stopping = threading.Event()
_idle = threading.Event()
_idle.set()


@contextmanager
def local_pool(jobs: int | None = None) -> Iterator[Executor]:
    """`jobs` worker processes, or one for each core. They end with the block, or when this process dies.

    A worker that is killed is replaced, and its task runs once more.
    """
    if jobs is not None and not 1 <= jobs <= MAX_JOBS:
        raise ValueError(f"--jobs must be from 1 to {MAX_JOBS}, not {jobs}")
    watched, lifeline = multiprocessing.Pipe(duplex=False)
    with watched, lifeline, _Pool(jobs or min(loky.cpu_count(), MAX_JOBS), watched) as pool:
        try:
            yield pool
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            lifeline.close()
            raise


@contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """The Dask cluster whose scheduler is at `address`. It runs a lost worker's task again elsewhere."""
    try:
        from distributed import Client
        from distributed.comm import get_address_host
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask; in a clone of echocancel, run: pip install ".[cluster]"'
        ) from None
    try:
        get_address_host(address)  # a Client with a malformed address hangs as it is discarded
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot reach a Dask scheduler at {address} ({error}); use the address `dask scheduler` prints"
        ) from None
    with client:
        yield client.get_executor(pure=False)


@contextmanager
def stoppable() -> Iterator[Callable[..., None]]:
    """Wrap a task. Calling what this yields raises once the pool is closing, so that the task can tidy up."""

    def check(*_: object) -> None:
        if _stopping.is_set():
            raise InterruptedError("the batch was stopped")

    _idle.clear()
    try:
        check()
        yield check
    finally:
        _idle.set()


class _Pool(ThreadPoolExecutor):
    """Each thread has a pool of one process, since a death in a pool fails all of its tasks."""

    def __init__(self, jobs: int, lifeline: Connection) -> None:
        super().__init__(jobs, "echocancel-job", _shield_children)
        self._lifeline, self._abandoned = lifeline, False
        self._workers: dict[int, Executor] = {}  # by thread

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return super().submit(self._run, partial(task, *arguments, **keywords))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._abandoned |= cancel_futures
        super().shutdown(wait, cancel_futures=cancel_futures)
        while wait and self._workers:
            self._workers.popitem()[1].shutdown()

    def _run(self, task: Callable[[], Any], may_retry: bool = True) -> Any:
        thread = threading.get_ident()
        if thread not in self._workers:
            self._workers[thread] = loky.ProcessPoolExecutor(1, initializer=_start, initargs=[self._lifeline])
        try:
            return self._workers[thread].submit(task).result()
        except BrokenExecutor:
            self._workers.pop(thread).shutdown()
            if self._abandoned or not may_retry:  # a task that kills a second worker is itself the cause
                raise
        return self._run(task, may_retry=False)


def _shield_children() -> None:
    """The processes that a thread starts inherit its mask. A closed terminal would kill loky's helper."""
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, ENDING_SIGNALS)


def _start(lifeline: Connection) -> None:
    for number in signal.SIGINT, *ENDING_SIGNALS:  # the parent hears these too, and closes the lifeline
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()


def _end_with(lifeline: Connection) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv()
    _stopping.set()
    _idle.wait()
    os._exit(0)
