"""A timeline's canceller, and what is kept of its work: the room, a recording, and the last seconds."""

import copy
import logging
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from echocancel.calls.last_seconds import LastSeconds, write_dump
from echocancel.calls.log import CallLog
from echocancel.calls.recorder import Blocks, Recorder
from echocancel.calls.session_files import Session
from echocancel.calls.session_folder import SessionFolder, check_folder
from echocancel.engine import EchoCanceller
from echocancel.engine.hindsight.first_echo import FirstEchoHold
from echocancel.engine.resume import resume_with_copy, settings_of
from echocancel.engine.stages.pcm import to_floats, to_pcm

_FIRST_RATE = 16_000  # for checking the settings before the microphone's rate is known


class KeptCanceller:
    """Work on the disk is returned as a function, for the timeline to call once it has let go of its lock."""

    __slots__ = (
        "__weakref__", "_folder", "_is_recording", "_keep_seconds", "_last", "_lent", "_log", "_recorders",
        "_session", "_start_state", "_state", "_to_save", "_unkept", "_unused", "canceller", "first_echo",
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
        self._log, self._keep_seconds, self._state = log, keep_seconds, state
        self._folder = None if record is None else SessionFolder(record, log)
        self._is_recording = record is not None
        self._start_state: bytes | None = None
        self._to_save: EchoCanceller | None = None
        self._recorders = list[Recorder]()
        self._last = LastSeconds(0)
        if record is not None:
            check_folder(record, state)
        if state is not None:
            _check_state_path(state)
            if state.exists():
                self.canceller, self._start_state = resume_with_copy(state, settings)
        self._unused: EchoCanceller | None = self.canceller  # until a microphone has its format
        self._lent, self._unkept = 0, list[tuple[np.ndarray, ...]]()
        self._start(None)
        weakref.finalize(self, _finish, self._recorders)

    def open(self, rate: int, channels: int) -> None:
        """Start on a microphone of this format: from the saved room, if that fits it, and else afresh."""
        self._end_recording()
        self._last = LastSeconds(round(self._keep_seconds * rate))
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
        self._start(start_state)
        if self._is_recording and self._folder:
            self._recorders.append(Recorder(self._session, self._folder, self._log, len(self._recorders) + 1))

    @property
    def recording(self) -> str | None:
        """The folder that the call is recorded in, once it has one."""
        return str(self._folder.claimed) if self._folder and self._folder.claimed else None

    def process(self, far: np.ndarray, mic: np.ndarray) -> np.ndarray:
        """Take float32 `far` and 16-bit `mic`. Return the output that no first echo may be part of."""
        out = self.first_echo.process(far, to_floats(mic, mic.shape))[1]
        out = to_pcm(out, out.shape)
        if self._is_recording or self._keep_seconds:
            self._keep(far, mic, out)
        if self._lent:
            out, self._lent = out[self._lent :], max(self._lent - len(out), 0)
        return out

    def lend_held(self) -> np.ndarray:
        """Return the output that still waits for a verdict. `process` will not return it again."""
        out = self.first_echo.held()[self._lent :]
        self._lent += len(out)
        return to_pcm(out, out.shape)

    def _keep(self, *blocks: np.ndarray) -> None:
        """The inputs wait for their output, so that all three are cut in one place."""
        self._unkept.append(blocks)
        if self.first_echo.is_holding:
            return
        far, mic, out = (
            blocks if len(self._unkept) == 1 else map(np.concatenate, zip(*self._unkept, strict=True))
        )
        self._unkept = []
        if self._is_recording:
            self._recorders[-1].write(far, mic, out)
        if self._keep_seconds:
            self._last.add(far, mic, out)

    def dump(self, folder: Path) -> Callable[[], Path]:
        if not self._keep_seconds:
            raise ValueError("no audio is kept to dump; set keep_seconds when the call begins")
        check_folder(folder)
        blocks = [*self._last.blocks(), self._tail()]
        return partial(write_dump, self._session, blocks, SessionFolder(folder, self._log))

    def close(self) -> Callable[[], None]:
        self._end_recording()
        self._is_recording = False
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
        if self._is_recording and self._recorders:
            self._recorders[-1].write(*self._tail())
            self._recorders[-1].finish()

    def _tail(self) -> Blocks:
        """Return the output that the engine still holds. A copy gives it up, so that the call can go on."""
        twin, canceller = copy.deepcopy(self.first_echo), self.canceller
        out = twin.finish()
        nothing = (
            np.zeros((0, canceller.far_channels), np.float32),
            np.zeros((0, canceller.mic_channels), np.int16),
        )
        far, mic, out = map(
            np.concatenate, zip(*self._unkept, (*nothing, to_pcm(out, out.shape)), strict=True)
        )
        return far, mic, out

    def _start(self, start_state: bytes | None) -> None:
        self.first_echo, self._lent, self._unkept = FirstEchoHold(self.canceller), 0, []
        self._session = Session(self.canceller, settings_of(self.canceller), start_state, "s16le", holds=True)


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
