"""The files of a live session: the cleaned output, and a recording that `echocancel process` replays."""

import shutil
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from echocancel._atomic import replacing
from echocancel.formats.commands import copy_command, file_argument, shell_line
from echocancel.live.blocks import Block
from echocancel.live.host.connection import Opened
from echocancel.live.host.growing_wav import GrowingWav

SESSION_FILES = _FAR, _MIC, _START, _REPLAY = ("far.wav", "mic.wav", "start.npz", "replay.txt")


class Recorder:
    """The output is lined up with the microphone, as `cancel` does it: the engine's latency is left out."""

    def __init__(self, opened: Opened, out: Path | None, folder: Path | None) -> None:
        self._opened, self._folder = opened, folder
        self._latency_left = opened.latency_samples
        with ExitStack() as stack:

            def create(path: Path, channels: int) -> GrowingWav:
                return stack.enter_context(closing(GrowingWav(path, opened.sample_rate, channels)))

            self._inputs = []
            if folder is not None:
                folder.mkdir(exist_ok=True)
                self._inputs.append(create(folder / _FAR, opened.far_channels))
                self._inputs.append(create(folder / _MIC, opened.mic_channels))
            self._out = None if out is None else create(out, opened.mic_channels)
            self._files = stack.pop_all()

    def keep_settings(self, settings: dict[str, Any], start_state: BinaryIO | None) -> str | None:
        """Store what a replay needs beside the audio, and return the command for it."""
        folder = self._folder
        if folder is None:
            return None
        command = [
            "echocancel",
            "process",
            file_argument(folder / _FAR),
            file_argument(folder / _MIC),
            "replay.wav",
            "--no-line-up",
        ]
        for name, value in settings.items():
            flag = name.replace("_", "-")
            command += (
                [f"--{flag}" if value else f"--no-{flag}"]
                if isinstance(value, bool)
                else [f"--{flag}", str(value)]
            )
        line = shell_line(command)
        if start_state is None:
            (folder / _START).unlink(missing_ok=True)  # of an earlier recording
        else:
            with replacing(folder / _START) as temporary, temporary.open("wb") as copy:
                shutil.copyfileobj(start_state, copy)
            # `process` saves over its state file, so it gets a copy.
            line = f"{copy_command(folder / _START, 'replay.npz')} && {line} --state replay.npz"
        with replacing(folder / _REPLAY) as temporary:
            temporary.write_text(f"{line}\n", "utf-8", "surrogateescape")
        return line

    def write(self, frames: Block) -> None:
        """Each frame holds the output, and then far and mic if there is a recording."""
        edges = np.cumsum([self._opened.mic_channels, self._opened.far_channels])
        out, *inputs = np.split(frames, edges, axis=1)
        for file, block in zip(self._inputs, inputs, strict=False):
            file.write(block)
        self._write_output(out)

    def write_tail(self, tail: bytes) -> None:
        self._write_output(np.frombuffer(tail, np.float32).reshape(-1, self._opened.mic_channels))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def _write_output(self, out: Block) -> None:
        skipped = min(self._latency_left, len(out))
        self._latency_left -= skipped
        if self._out is not None:
            self._out.write(out[skipped:])
