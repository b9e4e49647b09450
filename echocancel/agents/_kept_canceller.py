"""A timeline's canceller, and what is kept of its work: the room, a recording, and the last seconds."""

import copy
import logging
import weakref
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from echocancel.calls.log import CallLog
from echocancel.calls.recorder import Blocks, Recorder, is_being_recorded
from echocancel.calls.session_files import OUT, Session, SessionFiles, check_folder
from echocancel.engine import EchoCanceller
from echocancel.engine.canceller import process_pcm
from echocancel.engine.resume import resume_with_copy, settings_of

_FIRST_RATE = 16_000  # for checking the settings before the microphone's rate is known


class KeptCanceller:
    """Work on the disk is returned as a function, for the timeline to call once it has let go of its lock."""

    __slots__ = (
        "__weakref__", "_keep_seconds", "_last", "_last_frames", "_log", "_record", "_recorders", "_session",
        "_start_state", "_state", "_to_save", "_unused", "canceller",
    )  # fmt: skip

    def __init__(
        self,
        settings: dict[str, Any],
        log: CallLog,
        record: Path | None,
        keep_seconds: float,
        state: Path | None,
    ) -> None:
        self.canceller = EchoCanceller(_FIRST_RATE, **settings)
        self._log, self._record, self._keep_seconds, self._state = log, record, keep_seconds, state
        self._start_state: bytes | None = None
        self._to_save: EchoCanceller | None = None
        self._recorders = list[Recorder]()
        self._last, self._last_frames = deque[Blocks](), 0
        if record is not None:
            check_folder(record, state)
        if state is not None:
            _check_state_path(state)
            if state.exists():
                self.canceller, self._start_state = resume_with_copy(state, settings)
        self._unused: EchoCanceller | None = self.canceller  # until a microphone has its format
        self._session = self._describe(None)
        weakref.finalize(self, _finish, self._recorders)

    def open(self, rate: int, channels: int) -> None:
        """Start on a microphone of this format: from the saved room, if that fits it, and else afresh."""
        self._end_recording()
        self._last, self._last_frames = deque(), 0
        unused, start_state = self._unused, None
        if unused is not None and (unused.sample_rate, unused.mic_channels) == (rate, channels):
            self.canceller = self._to_save = unused
            self._unused, start_state = None, self._start_state
        else:
            settings = settings_of(self.canceller)
            settings.update(sample_rate=rate, mic_channels=channels)
            self.canceller = EchoCanceller(**settings)
            if self._start_state is None:
                self._to_save, self._unused = self.canceller, None
            elif unused is not None:
                self._log.write(
                    logging.WARNING,
                    f"{self._state} is for {unused.mic_channels}-channel audio at {unused.sample_rate} Hz, "
                    f"and the microphone has {channels} at {rate} Hz, so the room is learned afresh and is "
                    "not saved; delete that file, or give another",
                )
        self._session = self._describe(start_state)
        if self._record is not None:
            part = len(self._recorders) + 1
            folder = self._record if part == 1 else self._record / f"part-{part}"
            self._recorders.append(Recorder(self._session, folder, self._log))

    def process(self, far: np.ndarray, mic: np.ndarray) -> np.ndarray:
        out = process_pcm(self.canceller, far, mic)
        if self._record is not None:
            self._recorders[-1].write(far, mic, out)
        if self._keep_seconds:
            self._last.append((far, mic, out))
            self._last_frames += len(mic)
            while (
                self._last_frames - len(self._last[0][1]) >= self._keep_seconds * self.canceller.sample_rate
            ):
                self._last_frames -= len(self._last.popleft()[1])
        return out

    def dump(self, folder: Path) -> Callable[[], None]:
        if not self._keep_seconds:
            raise ValueError("no audio is kept to dump; set keep_seconds when the call begins")
        if is_being_recorded(folder):
            raise ValueError(f"cannot dump to {folder}: a call is being recorded there; give another folder")
        frames = round(self._keep_seconds * self.canceller.sample_rate)
        return partial(_write_last, self._session, [*self._last, self._tail()], frames, folder)

    def close(self) -> Callable[[], None]:
        self._end_recording()
        self._record = None
        return partial(self._complete, self._to_save)

    def _complete(self, to_save: EchoCanceller | None) -> None:
        if self._state is not None and to_save is not None:
            try:
                to_save.save(self._state)
            except OSError as error:
                self._log.write(logging.ERROR, f"the room was not saved: {error}")
        for recorder in self._recorders:
            recorder.wait()

    def _end_recording(self) -> None:
        if self._record is not None and self._recorders:
            self._recorders[-1].write(*self._tail())
            self._recorders[-1].finish()

    def _tail(self) -> Blocks:
        """Return the output that the engine still holds. A copy gives it up, so that the call can go on."""
        twin = copy.deepcopy(self.canceller)
        far = np.zeros((twin.latency_samples, twin.far_channels), np.float32)
        mic = np.zeros((twin.latency_samples, twin.mic_channels), np.int16)
        return far[:0], mic[:0], twin.process(far, mic)

    def _describe(self, start_state: bytes | None) -> Session:
        return Session(self.canceller, settings_of(self.canceller), start_state, "s16le")


def _finish(recorders: list[Recorder]) -> None:
    for recorder in recorders:
        recorder.finish()


def _check_state_path(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"cannot keep the state in {path}: it is a folder; give a file name")
    if not path.parent.is_dir():
        raise ValueError(
            f"cannot keep the state in {path}: the folder {path.parent} does not exist; create it"
        )


def _write_last(session: Session, blocks: list[Blocks], frames: int, folder: Path) -> None:
    check_folder(folder)
    far, mic, out = map(np.concatenate, zip(*blocks, strict=True))
    first = max(len(mic) - frames, 0)
    with SessionFiles(session, folder, folder / OUT, whole=True) as files:
        files.write(far[first:], mic[first:], out[first:])
