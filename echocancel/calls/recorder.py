"""Records a running call from a thread of its own, so that no disk can hold the call up, or end it."""

import atexit
import logging
import threading
import time
from collections import deque
from pathlib import Path

import numpy as np

from echocancel.calls.log import CallLog
from echocancel.calls.session_files import Session, SessionFiles
from echocancel.calls.session_folder import OUT, SessionFolder

_TURN_SECONDS = 0.25  # between writes, and so the most that a kill can lose
# A disk has stalled when this much audio waits for it, and has waited for `_PATIENCE_SECONDS`. The second
# condition spares a program that runs faster than real time.
_MAX_BACKLOG_SECONDS = 60
_PATIENCE_SECONDS = 10

Blocks = tuple[np.ndarray, np.ndarray, np.ndarray]  # far, mic and out

_running = set["Recorder"]()


class Recorder:
    """Only `wait` ever blocks. Whatever goes wrong is logged, and ends the recording."""

    def __init__(self, session: Session, folder: SessionFolder, log: CallLog, part: int = 1) -> None:
        self._session, self._folder, self._log = session, folder, log
        self._waiting = deque[Blocks]()
        self._frames_given = self._frames_written = 0
        self._written_at = time.monotonic()
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run, args=[part], name="echocancel-record", daemon=True)
        _running.add(self)
        try:
            self._thread.start()
        except RuntimeError as error:  # the system has no thread to spare
            _running.remove(self)
            self._give_up(str(error))

    def write(self, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> None:
        """Take what `SessionFiles.write` does. The arrays must not change afterwards."""
        if self._ending.is_set():
            return
        self._waiting.append((far, mic, out))
        self._frames_given += len(mic)
        backlog = (self._frames_given - self._frames_written) / self._session.shape.sample_rate
        if backlog > _MAX_BACKLOG_SECONDS and time.monotonic() - self._written_at > _PATIENCE_SECONDS:
            self._give_up(f"the disk is more than {_MAX_BACKLOG_SECONDS} s behind; choose a faster one")

    def finish(self) -> None:
        """Have the rest written, and the files closed."""
        self._ending.set()

    def wait(self, seconds: float = _PATIENCE_SECONDS) -> None:
        """Wait for `finish` to take effect, unless the disk has stalled."""
        if self._thread.is_alive():
            self._thread.join(seconds)
        if self._thread.is_alive():
            self._log.write(logging.ERROR, f"the recording in {self._place} is unfinished: the disk stalls")

    @property
    def _place(self) -> Path:
        return self._folder.claimed or self._folder.wanted

    def _run(self, part: int) -> None:
        try:
            folder = self._folder.claim(part)
            with SessionFiles(self._session, folder, folder / OUT) as files:
                while not self._ending.wait(_TURN_SECONDS):
                    self._write_waiting(files)
                self._write_waiting(files)
        except Exception as error:  # the call must hear of it, whatever it is
            self._give_up(str(error))
        finally:
            _running.remove(self)

    def _write_waiting(self, files: SessionFiles) -> None:
        waiting = self._waiting
        if blocks := [waiting.popleft() for _ in range(len(waiting))]:
            far, mic, out = map(np.concatenate, zip(*blocks, strict=True))
            files.write(far, mic, out)
            self._frames_written += len(mic)
        self._written_at = time.monotonic()

    def _give_up(self, cause: str) -> None:
        self._ending.set()
        self._waiting = deque()
        self._log.write(
            logging.ERROR, f"the recording in {self._place} has ended, and the call goes on: {cause}"
        )


@atexit.register
def _finish_all() -> None:
    """A program that ends without closing its calls still gets their recordings."""
    recorders = list(_running)
    for recorder in recorders:
        recorder.finish()
    for recorder in recorders:
        recorder.wait()
