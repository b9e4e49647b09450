"""Where a batch runs: a process for each core of this machine, or a Dask cluster."""

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing import connection
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from echocancel._signals import unwinding_on_signals

MAX_JOBS = 61 if os.name == "nt" else 1_024  # Windows cannot wait on more processes than that
_CONNECT_SECONDS = 10
_PROCESSES = multiprocessing.get_context("spawn")  # forking a process that has threads can deadlock
_ATTEMPTS = 2  # a task that kills a second worker is itself the cause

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
    watched, lifeline = _PROCESSES.Pipe(duplex=False)
    with watched, lifeline, _Pool(jobs or min(usable_cores(), MAX_JOBS), watched) as pool:
        try:
            yield pool
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            lifeline.close()
            raise


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may run on, or fewer if a container's CPU quota pays for fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _control_groups(root):
        # Each holds microseconds of CPU and then the period, for cgroups v2 and v1. No limit is "max" or -1.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0 and period > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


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
    """Each thread hands its tasks to a process of its own, and replaces that if it dies.

    In a `ProcessPoolExecutor`, one death fails every task.
    """

    def __init__(self, jobs: int, lifeline: Connection) -> None:
        super().__init__(jobs, "echocancel-job")
        self._lifeline, self._abandoned = lifeline, False
        self._workers: dict[int, _Worker] = {}  # by thread

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return super().submit(self._run, partial(task, *arguments, **keywords))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._abandoned |= cancel_futures
        super().shutdown(wait, cancel_futures=cancel_futures)
        if wait:
            for worker in self._workers.values():
                worker.tasks.close()
            while self._workers:
                self._workers.popitem()[1].end()

    def _run(self, task: Callable[[], Any]) -> Any:
        thread = threading.get_ident()
        for _ in range(_ATTEMPTS):
            if thread not in self._workers:
                self._workers[thread] = _Worker(self._lifeline)
            try:
                result, error = self._workers[thread].run(task)
            except (EOFError, OSError):
                status = self._workers.pop(thread).end()
                if self._abandoned:
                    break
            else:
                if error is not None:
                    raise error
                return result
        raise BrokenExecutor(f"it ended with status {status}, perhaps for lack of memory")


class _Worker:
    def __init__(self, lifeline: Connection) -> None:
        self.tasks, theirs = _PROCESSES.Pipe()
        with theirs:
            self._process = _PROCESSES.Process(target=_work, args=(theirs, lifeline))
            self._process.start()

    def run(self, task: Callable[[], Any]) -> tuple[Any, Exception | None]:
        """The task's result, or what it raised. Raises `EOFError` or `OSError` if the worker dies."""
        self.tasks.send(task)
        # On Windows this process holds the worker's end of the pipe until the worker has started and taken
        # it. A death before then leaves the pipe open, so the process is watched too.
        if self.tasks not in connection.wait([self.tasks, self._process.sentinel]):
            raise EOFError
        result, error = self.tasks.recv()
        return result, error

    def end(self) -> int | None:
        """Wait for its exit status."""
        self.tasks.close()
        self._process.join()
        return self._process.exitcode


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's groups, and of all that they lie within."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / part for part in (group, *group.parents))


def _work(tasks: Connection, lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C too, and closes the lifeline
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()
    with unwinding_on_signals(), suppress(EOFError, OSError):  # a closed terminal signals the workers too
        while True:
            task = tasks.recv()
            try:
                outcome: tuple[Any, Exception | None] = task(), None
            except Exception as error:
                outcome = None, error
            tasks.send(outcome)


def _end_with(lifeline: Connection) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv()
    _stopping.set()
    _idle.wait()
    os._exit(0)
