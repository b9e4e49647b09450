"""The files of a recorded call, which `echocancel process` replays with the same bits."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from echocancel.calls.session_folder import FAR, MIC, REPLAY, START, create_privately
from echocancel.formats.commands import copy_command, file_argument, shell_line
from echocancel.formats.growing_wav import GrowingWav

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
    def out_channels(self) -> int: ...
    @property
    def latency_samples(self) -> int: ...


@dataclass(frozen=True)
class Session:
    """All that a replay needs beside the audio."""

    shape: Shape
    settings: Mapping[str, Any]  # of the engine
    start_state: bytes | None  # the file of saved state that it began with
    mic_format: str = "f32le"  # and the output's, since `process` writes what it reads
    holds: bool = False  # whether a first echo was held back


class SessionFiles:
    """The engine's inputs go in `folder`, which has been claimed, and its output in `out`, if given.

    The output is lined up with the microphone, as `cancel` does it: the engine's latency is left out.
    The files can be played while they grow.
    """

    def __init__(self, session: Session, folder: Path | None, out: Path | None) -> None:
        self._latency_left = session.shape.latency_samples
        self.replay_command: str | None = None
        with ExitStack() as stack:

            def create(path: Path, channels: int, sample_format: str) -> GrowingWav:
                if path.parent == folder and not path.exists():
                    create_privately(path)
                file = GrowingWav(path, session.shape.sample_rate, channels, sample_format)
                return stack.enter_context(closing(file))

            self._inputs = []
            if folder is not None:
                self._inputs.append(create(folder / FAR, session.shape.far_channels, "f32le"))
                self._inputs.append(create(folder / MIC, session.shape.mic_channels, session.mic_format))
                self.replay_command = _write_replay(session, folder)
            self._out = None if out is None else create(out, session.shape.out_channels, session.mic_format)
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
        elif name not in _IN_THE_AUDIO and value is not None:
            command += [f"--{flag}", str(value)]
    line = shell_line([*command, "--hold-first-echo"] if session.holds else command)
    if session.start_state is not None:
        create_privately(folder / START).write_bytes(session.start_state)
        # `process` saves over its state file, so it gets a copy.
        line = f"{copy_command(folder / START, 'replay.npz')} && {line} --state replay.npz"
    (folder / REPLAY).write_text(f"{line}\n", "utf-8", "surrogateescape")
    return line
