"""The folder of a recorded call. No two calls ever get the same one, and only its owner can read it."""

import logging
import os
import secrets
import threading
import time
from pathlib import Path

from echocancel.calls.log import CallLog

FILES = FAR, MIC, OUT, START, REPLAY = "far.wav", "mic.wav", "out.wav", "start.npz", "replay.txt"


def check_folder(folder: Path, state: Path | None = None) -> None:
    """Refuse a place that cannot hold a recording, or in which it would replace the call's saved state."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot record in {folder}: it is a file; give the name of a folder")
    if state is not None and state.resolve() in [(folder / name).resolve() for name in FILES]:
        raise ValueError(f"cannot keep the state in {state}: the recording uses that name; choose another")


def create_privately(path: Path) -> Path:
    """Raises `FileExistsError` if anything has that name, a link included."""
    path.touch(0o600, exist_ok=False)
    return path


class SessionFolder:
    """Nothing is made on the disk until `claim`, which any thread may call."""

    def __init__(self, wanted: Path, log: CallLog) -> None:
        self.wanted, self._log, self._lock = wanted, log, threading.Lock()
        self.claimed: Path | None = None

    def claim(self, part: int = 1) -> Path:
        """Return the folder for that part of the call, with an empty `REPLAY` in it."""
        with self._lock:
            if self.claimed is None:
                folder = self.wanted
                while not _take(folder):
                    folder = _beside(self.wanted)
                self.claimed = folder
                if folder != self.wanted:
                    self._log.write(
                        logging.WARNING, f"{self.wanted} holds another call, so this one is in {folder}"
                    )
        if part == 1:
            return self.claimed
        (folder := self.claimed / f"part-{part}").mkdir(0o700)
        return create_privately(folder / REPLAY).parent


def _take(folder: Path) -> bool:
    """Of processes that try at once, one alone can create the file that marks it as taken."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if any(os.path.lexists(folder / name) for name in FILES) or any(folder.glob("part-[0-9]*")):
        return False
    try:
        create_privately(folder / REPLAY)
    except FileExistsError:
        return False
    return True


def _beside(folder: Path) -> Path:
    named = folder if folder.name not in ("", "..") else folder.resolve()
    return named.parent / f"{named.name}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
