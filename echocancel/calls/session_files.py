"""The files of a recorded call, which `echocancel process` replays with the same bits."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from echocancel._atomic import replacing
from echocancel.formats.commands import copy_command, file_argument, shell_line
from echocancel.formats.growing_wav import GrowingWav

_FILES = FAR, MIC, OUT, START, REPLAY = "far.wav", "mic.wav", "out.wav", "start.npz", "replay.txt"

_IN_THE_AUDIO = ("sample_rate", "far_channels", "mic_channels")  # `process` has no flags for these settings


class Shape(Protocol):
    """An engine, or what is known of one that runs in another process."""

    @property
    def sample_rate(self) -> int: ...
    @property
    def far_channels(self) -> int: ...
    @property
    def mic_channels(self) -> int: ...
    @property
    def latency_samples(self) -> int: ...


@dataclass(frozen=True)
class Session:
    """All that a replay needs beside the audio."""

    shape: Shape
    settings: Mapping[str, Any]  # of the engine
    start_state: bytes | None  # the file of saved state that it began with
    mic_format: str = "f32le"  # and the output's, since `process` writes what it reads


def check_folder(folder: Path, state: Path | None = None) -> None:
    """Refuse a place that cannot hold a recording, or in which it would replace the call's saved state."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot record in {folder}: it is a file; give the name of a folder")
    if state is not None and state.resolve() in [(folder / name).resolve() for name in _FILES]:
        raise ValueError(f"cannot keep the state in {state}: the recording uses that name; choose another")


class SessionFiles:
    """The engine's inputs go in `folder`, and its output in `out`. Either may be left out.

    The output is lined up with the microphone, as `cancel` does it: the engine's latency is left out.
    The files can be played while they grow, unless they are to appear `whole` or not at all.
    """

    def __init__(
        self, session: Session, folder: Path | None, out: Path | None, *, whole: bool = False
    ) -> None:
        self._latency_left = session.shape.latency_samples
        self.replay_command: str | None = None
        with ExitStack() as stack:

            def create(path: Path, channels: int, sample_format: str) -> GrowingWav:
                place = stack.enter_context(replacing(path)) if whole else path
                file = GrowingWav(place, session.shape.sample_rate, channels, sample_format)
                return stack.enter_context(closing(file))

            self._inputs = []
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
                self._inputs.append(create(folder / FAR, session.shape.far_channels, "f32le"))
                self._inputs.append(create(folder / MIC, session.shape.mic_channels, session.mic_format))
                self.replay_command = _write_replay(session, folder)
            self._out = None if out is None else create(out, session.shape.mic_channels, session.mic_format)
            self._files = stack.pop_all()

    def write(self, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> None:
        """Take (frames, channels) of each. At the end, `out` alone has the frames that the engine held."""
        for file, block in zip(self._inputs, (far, mic), strict=False):
            file.write(block)
        skipped = min(self._latency_left, len(out))
        self._latency_left -= skipped
        if self._out is not None:
            self._out.write(out[skipped:])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._files.__exit__(*failure)


def _write_replay(session: Session, folder: Path) -> str:
    """Store the command that replays the session, with the state that it needs, and return the command."""
    inputs = [file_argument(folder / name) for name in (FAR, MIC)]
    command = ["echocancel", "process", *inputs, "replay.wav", "--no-line-up"]
    for name, value in session.settings.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            command.append(f"--{flag}" if value else f"--no-{flag}")
        elif name not in _IN_THE_AUDIO:
            command += [f"--{flag}", str(value)]
    line = shell_line(command)
    if session.start_state is None:
        (folder / START).unlink(missing_ok=True)  # of an earlier recording
    else:
        with replacing(folder / START) as temporary:
            temporary.write_bytes(session.start_state)
        # `process` saves over its state file, so it gets a copy.
        line = f"{copy_command(folder / START, 'replay.npz')} && {line} --state replay.npz"
    with replacing(folder / REPLAY) as temporary:
        temporary.write_text(f"{line}\n", "utf-8", "surrogateescape")
    return line
