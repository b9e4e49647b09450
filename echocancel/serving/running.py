"""Starts a server, in this process or in several, and ends it on a signal once its calls have."""

import asyncio
import logging
import multiprocessing
import os
import socket
import tempfile
import threading
from collections.abc import Callable, MutableSequence
from contextlib import AbstractContextManager, suppress
from multiprocessing.process import BaseProcess
from typing import Any

from prometheus_client import multiprocess
from websockets import InvalidURI
from websockets.uri import parse_uri

from echocancel._signals import ending_on_signals, unwinding_on_signals
from echocancel.agents import Timeline
from echocancel.calls.log import CallLog
from echocancel.calls.session_folder import check_folder
from echocancel.serving.metrics import SHARED_FOLDER
from echocancel.serving.options import Options
from echocancel.serving.worker import Worker

_ROLL_CALL_SECONDS = 0.5  # which also paces the restarts of a worker that dies as it starts

ShowingLog = Callable[[], AbstractContextManager[None]]
_log = CallLog("serve", None)


def run_server(options: Options, showing_log: ShowingLog) -> None:
    """Each further process runs inside `showing_log`, which must be a module's function."""
    _check(options)
    with _listen(options.host, options.port) as listener:
        host, port = listener.getsockname()[:2]
        _log.write(logging.INFO, f"listening on ws://{f'[{host}]' if ':' in host else host}:{port}")
        if options.workers == 1:
            os.environ.pop(SHARED_FOLDER, None)  # It would be another program's.
            asyncio.run(_work(Worker(options, [0], 0), listener))
        else:
            with tempfile.TemporaryDirectory(prefix="echocancel-metrics-") as os.environ[SHARED_FOLDER]:
                _supervise(options, listener, showing_log)


def _check(options: Options) -> None:
    """Refuse now what would fail in every call."""
    Timeline(**options.settings)
    if options.twilio is not None:
        try:
            parse_uri(options.twilio)
        except (InvalidURI, ValueError):
            raise ValueError("--twilio takes the agent's address, such as ws://127.0.0.1:8000/ws") from None
    if options.record is not None:
        check_folder(options.record)
        options.record.mkdir(0o700, parents=True, exist_ok=True)
        if not os.access(options.record, os.W_OK):
            raise ValueError(f"cannot record in {options.record}: permission denied; choose another folder")


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise OSError(
            f"cannot listen on {host}, port {port}: {error.strerror}; change --host or --port"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)  # Connections inherit it.
    return listener


async def _work(worker: Worker, listener: socket.socket, parent: BaseProcess | None = None) -> None:
    loop, ending = asyncio.get_running_loop(), asyncio.Event()

    def end(*_: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(ending.set)

    def end_with(process: BaseProcess) -> None:
        process.join()
        end()

    if parent is not None:
        threading.Thread(target=end_with, args=[parent], daemon=True).start()
    with ending_on_signals(end):
        await worker.run(listener, ending)


def _work_as_child(
    options: Options,
    listener: socket.socket,
    open_calls: MutableSequence[int],
    number: int,
    showing_log: ShowingLog,
) -> None:
    with unwinding_on_signals(), showing_log(), suppress(KeyboardInterrupt):
        asyncio.run(_work(Worker(options, open_calls, number), listener, multiprocessing.parent_process()))


def _supervise(options: Options, listener: socket.socket, showing_log: ShowingLog) -> None:
    """The workers all accept from the one socket, so the one that is least busy tends to get a call."""
    context, ending = multiprocessing.get_context("spawn"), threading.Event()
    open_calls: Any = context.RawArray("i", options.workers)

    def start(number: int) -> BaseProcess:
        open_calls[number] = 0
        arguments = options, listener, open_calls, number, showing_log
        (process := context.Process(target=_work_as_child, args=arguments, daemon=True)).start()
        return process

    with ending_on_signals(lambda _: ending.set()):
        workers = [start(number) for number in range(options.workers)]
        while not ending.wait(_ROLL_CALL_SECONDS):
            for number, worker in enumerate(workers):
                if not (worker.is_alive() or ending.is_set()):
                    _log.write(
                        logging.ERROR, f"a worker ended with status {worker.exitcode}, and is replaced"
                    )
                    multiprocess.mark_process_dead(worker.pid)
                    workers[number] = start(number)
        listener.close()
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.join()
