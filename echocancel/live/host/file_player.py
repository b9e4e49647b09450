"""Feeds a file or pipe to the loudspeaker, from a thread of its own: a pipe keeps its reader waiting."""

import threading
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from echocancel._limits import MAX_FAR_CHANNELS, MAX_PLAY_RATE, MIN_PLAY_RATE
from echocancel.formats.pipes import Tap
from echocancel.formats.raw import RawFormat
from echocancel.formats.reader import Reader
from echocancel.formats.reading import open_recording
from echocancel.formats.recording import TrackChoice
from echocancel.formats.sources import open_sources
from echocancel.live.host.connection import Connection

_AHEAD_SECONDS = 3.0  # kept queued in case the disk stalls
_CHUNK_SECONDS = 0.5


class FilePlayer:
    """The constructor checks the input, and raises `ValueError`. It stays open as long as `stack`."""

    def __init__(self, path: Path, track: int | None, raw: str | None, stack: ExitStack) -> None:
        layout = None if raw is None else RawFormat.parse(raw)
        (self._source,) = stack.enter_context(open_sources([path]))
        rates = {"min_rate": MIN_PLAY_RATE, "max_rate": MAX_PLAY_RATE}
        recording = stack.enter_context(
            open_recording(self._source, None, track=TrackChoice(track), raw=layout, **rates)
        )
        self.channels, self._rate = len(recording.channels), recording.rate
        if self.channels > MAX_FAR_CHANNELS:
            raise ValueError(
                f"cannot play {recording.name}: it has {self.channels} channels;"
                f" convert it to at most {MAX_FAR_CHANNELS}"
            )
        self._reader = stack.enter_context(Reader(recording, recording.rate))
        self.losses = self._reader.losses
        self._error: Exception | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        stack.callback(self._stop)

    def start(self, connection: Connection) -> None:
        self._thread = threading.Thread(target=self._feed, args=[connection], name="echocancel-play")
        self._thread.start()

    def has_ended(self) -> bool:
        """Whether all of it has been queued. By now, trouble with the input is a failure while running."""
        ended = self._thread is not None and not self._thread.is_alive()
        if self._error is not None:
            raise OSError(str(self._error))
        return ended

    def _feed(self, connection: Connection) -> None:
        try:
            while len(chunk := self._reader.read_some(round(_CHUNK_SECONDS * self._rate))):
                connection.play(chunk, self._rate)
                if connection.ended or self._stopping.wait(
                    max(connection.queued_seconds - _AHEAD_SECONDS, 0)
                ):
                    return
        except Exception as error:
            self._error = error

    def _stop(self) -> None:
        self.losses = replace(self.losses)  # cutting a pipe short is no damage in it
        self._stopping.set()
        if isinstance(self._source.content, Tap):
            self._source.content.pipe.close()
        if self._thread is not None:
            self._thread.join()
