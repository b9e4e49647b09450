"""A live session that plays a file and writes files: what `echocancel live` runs."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

from echocancel._limits import MAX_FAR_CHANNELS
from echocancel.formats.reading import Reader, open_recording
from echocancel.formats.writing import same_file
from echocancel.live.config import MAX_PLAY_RATE, MIN_PLAY_RATE, LiveConfig
from echocancel.live.host.connection import Connection, check_writable
from echocancel.live.host.recorder import SESSION_FILES, Recorder
from echocancel.live.stats import LiveStats

_TURN_SECONDS = 0.1  # between writes, and so the most that a kill can lose
_AHEAD_SECONDS = 3.0  # of the played file, kept queued in case its disk stalls
_RING_OUT_SECONDS = 0.5  # recorded after the file's end and the echo's delay
_STEREO = 2


class FileSession:
    """Checks every path, then opens the devices, and only then creates the files."""

    def __init__(self, config: LiveConfig, play: Path | None, out: Path | None, record: Path | None) -> None:
        state = None if config.state is None else Path(config.state)
        _check_paths(play, state, out, record)
        if play is not None and config.far is not None:
            raise ValueError(
                "the far end comes either from a played file or from a far device; give only one"
            )
        self._timed = config.seconds is not None
        self._played_out_at: float | None = None
        self._source: Reader | None = None
        self._source_rate, self._source_ended = 0, False
        with ExitStack() as stack:
            channels = _STEREO if play is None else self._open_source(play, stack)
            config = replace(
                config,
                find_far=play is None,
                wanted_far_channels=min(channels, _STEREO),
                send_inputs=record is not None,
            )
            # Held open from before the start, because the end of the session replaces the file.
            with ExitStack() as start:
                saved = start.enter_context(state.open("rb")) if state and state.is_file() else None
                self._connection = Connection(config)
                stack.callback(self._connection.close)
                self.opened = self._connection.opened
                self._recorder = stack.enter_context(Recorder(self.opened, out, record))
                self.replay_command = self._recorder.keep_settings(config.settings, saved)
            self._stack = stack.pop_all()

    @property
    def stats(self) -> LiveStats:
        return self._connection.stats

    def run(self, ending: threading.Event) -> Iterator[LiveStats]:
        """Yield the figures ten times a second, until the time is up, the file is over or `ending` is set.

        If a device is lost, the files are finished before that is raised.
        """
        connection = self._connection
        while not (connection.ended or ending.is_set() or self._is_over()):
            self._feed()
            time.sleep(_TURN_SECONDS)
            self._recorder.write(connection.take(connection.unread_frames))
            yield connection.stats
        connection.close()
        self._recorder.write(connection.take(connection.unread_frames))
        self._recorder.write_tail(connection.tail)
        connection.raise_error()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _open_source(self, path: Path, stack: ExitStack) -> int:
        """Return its number of channels."""
        recording = stack.enter_context(
            open_recording(path, None, min_rate=MIN_PLAY_RATE, max_rate=MAX_PLAY_RATE)
        )
        channels = len(recording.channels)
        if channels > MAX_FAR_CHANNELS:
            raise ValueError(
                f"cannot play {path}: it has {channels} channels; convert it to at most {MAX_FAR_CHANNELS}"
            )
        self._source = stack.enter_context(Reader(recording, recording.rate))
        self._source_rate = recording.rate
        return channels

    def _feed(self) -> None:
        source, connection = self._source, self._connection
        while source is not None and connection.queued_seconds < _AHEAD_SECONDS and not connection.ended:
            if self._source_ended:
                if self._played_out_at is None and not connection.queued_seconds:
                    self._played_out_at = connection.stats.seconds
                return
            try:
                chunk = source.read_some(self._source_rate // 2)
            except ValueError as error:  # by now it is a failure while running
                raise OSError(str(error)) from None
            self._source_ended = not len(chunk)
            if len(chunk):
                connection.play(chunk, self._source_rate)

    def _is_over(self) -> bool:
        if self._timed or self._played_out_at is None:
            return False
        stats = self._connection.stats
        return stats.seconds >= self._played_out_at + (stats.delay_ms or 0) / 1000 + _RING_OUT_SECONDS


def _check_paths(play: Path | None, state: Path | None, out: Path | None, record: Path | None) -> None:
    outputs = [path for path in (state, out) if path is not None]
    if out is not None and out.suffix.lower() != ".wav":
        raise ValueError(f"cannot write {out}: live audio is written as WAV; end the name in .wav")
    if out is not None and not (record and out.parent == record and not record.exists()):
        check_writable(out)
    if record is not None:
        if record.exists() and not record.is_dir():
            raise ValueError(f"cannot record in {record}: it is a file; give the name of a folder")
        session = [record / name for name in SESSION_FILES]
        for path in session if record.exists() else [record]:
            check_writable(path)
        outputs += session
    for index, path in enumerate(outputs):
        if any(other is not None and same_file(path, other) for other in (play, *outputs[:index])):
            raise ValueError(f"cannot write {path}: this command also uses it for something else; rename one")
