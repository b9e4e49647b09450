"""The newest seconds of a call, kept in memory until someone asks for them."""

from collections import deque
from pathlib import Path

import numpy as np

from echocancel.calls.recorder import Blocks
from echocancel.calls.session_files import Session, SessionFiles
from echocancel.calls.session_folder import FILES, OUT, SessionFolder

# A packet's arrays take as much memory as its audio, or keep larger ones alive. So packets are joined
# whenever they amount to this share of what is kept, or to this many.
_LOOSE_SHARE, _MOST_LOOSE = 0.02, 50


class LastSeconds:
    def __init__(self, frames: int) -> None:
        self._most_frames, self._frames, self._loose_frames = frames, 0, 0
        self._joined, self._loose = deque[Blocks](), list[Blocks]()

    def add(self, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> None:
        self._loose.append((far, mic, out))
        self._loose_frames += len(mic)
        if self._loose_frames < _LOOSE_SHARE * self._most_frames and len(self._loose) < _MOST_LOOSE:
            return
        far, mic, out = map(np.concatenate, zip(*self._loose, strict=True))
        self._joined.append((far, mic, out))
        self._frames, self._loose, self._loose_frames = self._frames + len(mic), [], 0
        while len(self._joined) > 1 and self._frames - len(self._joined[0][1]) >= self._most_frames:
            self._frames -= len(self._joined.popleft()[1])

    def blocks(self) -> list[Blocks]:
        """Return just the newest frames. Nothing is copied, and later audio does not change them."""
        blocks, extra = [], self._frames + self._loose_frames - self._most_frames
        for far, mic, out in *self._joined, *self._loose:
            first, extra = max(extra, 0), extra - len(mic)
            blocks.append((far[first:], mic[first:], out[first:]))
        return blocks


def write_dump(session: Session, blocks: list[Blocks], wanted: SessionFolder) -> Path:
    """Return the folder that has them. If that fails, none of its files is left."""
    folder = wanted.claim()
    try:
        with SessionFiles(session, folder, folder / OUT) as files:
            for block in blocks:
                files.write(*block)
    except BaseException:
        for name in FILES:
            (folder / name).unlink(missing_ok=True)
        raise
    return folder
