"""Commands for the user to paste."""

import os
import re
import shlex
import subprocess
from pathlib import Path, PurePath

from echocancel.formats.recording import STANDARD_STREAM

WINDOWS = os.name == "nt"


def shell_line(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if WINDOWS else shlex.join(words)


def file_argument(path: PurePath) -> str:
    """Programs take a leading dash for an option, and ffmpeg takes a word before a colon for a protocol."""
    ambiguous = re.match(r"-|[^/\\]*:", str(path)) and not path.drive
    return os.path.join(".", path) if ambiguous else str(path)


def copy_command(source: PurePath, target: str) -> str:
    return shell_line([*(["copy", "/Y"] if WINDOWS else ["cp"]), file_argument(source), target])


def conversion(path: Path, after: str = "") -> str:
    """The ffmpeg command that makes a plain WAV of `path`, with options `after` the input."""
    source, target = "-", "converted.wav"
    if path != STANDARD_STREAM:
        source = file_argument(path)
        target = f"{os.path.splitext(source)[0]}-{target}"
    return shell_line(["ffmpeg", "-i", source, *after.split(), target])
