"""Commands for the user to paste, quoted for this system's shell: `sh`, or Windows' Command Prompt."""

import os
import re
import shlex
from pathlib import Path, PurePath

from echocancel.formats.recording import STANDARD_STREAM

WINDOWS = os.name == "nt"
INSTALL_MEDIA = 'in a clone of echocancel, run: pip install ".[media]"'


def shell_line(words: list[str]) -> str:
    return " ".join(map(_for_command_prompt, words)) if WINDOWS else shlex.join(words)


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


def _for_command_prompt(word: str) -> str:
    """Quotes protect all that a name can hold but `%`, which can be escaped only outside them."""
    plain = r"[\w\\/.:-]*"
    return "^%".join(part if re.fullmatch(plain, part) else f'"{part}"' for part in word.split("%"))
