"""A live session that plays a file and writes files: what `echocancel live` runs."""

import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from echocancel.calls.log import CallLog
from echocancel.calls.session_files import Session, SessionFiles
from echocancel.calls.session_folder import FAR, MIC, REPLAY, START, SessionFolder, check_folder
from echocancel.formats.encoders import plain
from echocancel.formats.pipes import is_pipe
from echocancel.formats.raw import RawFormat
from echocancel.formats.reader import Losses
from echocancel.formats.writing import Write, check_destination, same_file
from echocancel.live.config import LiveConfig
from echocancel.live.host.connection import Connection, check_writable
from echocancel.live.host.file_player import FilePlayer
from echocancel.live.stats import LiveStats

_TURN_SECONDS = 0.1  # between writes, and so the most that a kill can lose
_RING_OUT_SECONDS = 0.5  # recorded after the file's end and the echo's delay
_STEREO = 2


class FileSession:
    """Checks every path, then opens the devices, and only then creates the files."""

    def __init__(
        self,
        config: LiveConfig,
        play: Path | None,
        out: Path | None,
        record: Path | None,
        *,
        track: int | None = None,
        raw: str | None = None,
    ) -> None:
        """`track` describes `play`. So does `raw`, and a piped `out` then has no header either."""
        state = None if config.state is None else Path(config.state)
        pipe, out = (out, None) if out is not None and is_pipe(out) else (None, out)
        _check_paths(play, state, out, record)
        layout = None if pipe is None or raw is None else RawFormat.parse(raw)
        if pipe is not None:
            check_destination(pipe, {}, may_be_pipe=True)
        if layout and config.sample_rate is None:
            config = replace(config, sample_rate=layout.rate)
        if play is not None and config.far is not None:
            raise ValueError(
                "the far end comes either from a played file or from a far device; give only one"
            )
        self._timed = config.seconds is not None
        self._played_out_at: float | None = None
        with ExitStack() as stack:
            self._player = None if play is None else FilePlayer(play, track, raw, stack)
            config = replace(
                config,
                find_far=play is None,
                wanted_far_channels=min(self._player.channels, _STEREO) if self._player else _STEREO,
                send_inputs=record is not None,
            )
            # Held open from before the start, because the end of the session replaces the file.
            with ExitStack() as start:
                saved = start.enter_context(state.open("rb")) if state and state.is_file() else None
                self._connection = Connection(config)
                stack.callback(self._connection.close)
                self.opened = self._connection.opened
                session = Session(self.opened, config.settings, saved.read() if saved and record else None)
            folder = None if record is None else SessionFolder(record, CallLog("live", None)).claim()
            if folder and record and out and same_file(out.parent, record):  # It goes with the recording.
                out = folder / out.name
            self._files = stack.enter_context(SessionFiles(session, folder, out))
            self._pipe = None if pipe is None else stack.enter_context(self._piping(pipe, layout))
            self.replay_command = self._files.replay_command
            self._stack = stack.pop_all()

    @property
    def stats(self) -> LiveStats:
        return self._connection.stats

    @property
    def losses(self) -> Losses | None:
        """What was missing from the played file, if anything."""
        return self._player.losses if self._player and self._player.losses.places else None

    def run(self, ending: threading.Event) -> Iterator[LiveStats]:
        """Yield the figures ten times a second, until the time is up, the file is over or `ending` is set.

        If a device is lost, the files are finished before that is raised.
        """
        connection = self._connection
        if self._player:
            self._player.start(connection)
        while not (connection.ended or ending.is_set() or self._is_over()):
            turn_ends = time.monotonic() + _TURN_SECONDS
            while self._pipe and not connection.ended and time.monotonic() < turn_ends:
                connection.wait_for(lambda: connection.unread_frames > 0, _TURN_SECONDS)
                self._write_unread()
            time.sleep(max(turn_ends - time.monotonic(), 0))
            self._write_unread()
            yield connection.stats
        connection.close()
        self._write_unread()
        tail = np.frombuffer(connection.tail, np.float32).reshape(-1, self.opened.out_channels)
        self._files.write(tail[:0], tail[:0], tail)
        connection.raise_error()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _write_unread(self) -> None:
        """Each frame holds the output, and then far and mic if there is a recording."""
        frames = self._connection.take(self._connection.unread_frames)
        edges = np.cumsum([self.opened.out_channels, self.opened.far_channels])
        out, far, mic = np.split(frames, edges, axis=1)
        self._files.write(far, mic, out)
        if self._pipe:
            self._pipe(out)

    def _piping(self, pipe: Path, layout: RawFormat | None) -> AbstractContextManager[Write]:
        """Recognisers take 16 bits, so that is what a WAV in a pipe has."""
        rate, channels = self.opened.sample_rate, self.opened.out_channels
        if layout and layout.rate != rate:
            raise ValueError(
                f"the output would be at {rate} Hz, and --raw says {layout.rate}; make them agree"
            )
        return plain.writing(
            pipe, RawFormat(layout.name if layout else "s16le", rate, channels), None, as_wav=not layout
        )

    def _is_over(self) -> bool:
        stats = self._connection.stats
        played_out = self._player and self._player.has_ended() and not self._connection.queued_seconds
        if played_out and self._played_out_at is None:
            self._played_out_at = stats.seconds
        if self._timed or self._played_out_at is None:
            return False
        return stats.seconds >= self._played_out_at + (stats.delay_ms or 0) / 1000 + _RING_OUT_SECONDS


def _check_paths(play: Path | None, state: Path | None, out: Path | None, record: Path | None) -> None:
    outputs = [path for path in (state, out) if path is not None]
    if out is not None and out.suffix.lower() != ".wav":
        raise ValueError(f"cannot write {out}: live audio is written as WAV; end the name in .wav")
    if out is not None and not (record and out.parent == record and not record.exists()):
        check_writable(out)
    if record is not None:
        check_folder(record)
        check_writable(record / REPLAY if record.exists() else record)
        session = [record / name for name in (FAR, MIC, START, REPLAY)]
        if clash := next((path for path in outputs for own in session if same_file(path, own)), None):
            raise ValueError(
                f"cannot write {clash}: this command also uses it for something else; rename one"
            )
    for index, path in enumerate(outputs):
        if any(other is not None and same_file(path, other) for other in (play, *outputs[:index])):
            raise ValueError(f"cannot write {path}: this command also uses it for something else; rename one")
