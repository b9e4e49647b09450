"""Where an input's bytes come from: a file, a pipe as it arrives, or a pipe that had to be saved first."""

import logging
import re
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from echocancel.formats.pipes import Pipe, Tap, is_pipe
from echocancel.formats.recording import STANDARD_STREAM, input_name, unreadable

_MAX_SAVED_GB = 16  # a day of lossless stereo; without a limit, an endless stream would fill the disk
_COPY_BYTES = 1 << 20


class Source(NamedTuple):
    path: Path  # as the user gave it
    content: Path | Tap


@contextmanager
def open_sources(paths: list[Path]) -> Iterator[list[Source]]:
    """Open the pipes among `paths` all at once. One that is named twice gives its bytes to both."""
    firsts = [next(other for other in paths if same_input(other, path)) for path in paths]
    with ExitStack() as stack:
        piped = [path for path in dict.fromkeys(firsts) if is_pipe(path)]
        contents: dict[Path, list[Path] | list[Tap]] = {path: [path] * len(paths) for path in firsts}
        if piped:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="echocancel-"))
            threads = stack.enter_context(ThreadPoolExecutor())  # closing the pipes ends their waits
            pipes = [stack.enter_context(closing(Pipe(path, firsts.count(path)))) for path in piped]
            copies = [Path(folder, str(number)) for number in range(len(pipes))]
            contents |= zip(piped, threads.map(_taps_or_copy, pipes, copies), strict=True)
        yield [Source(path, contents[first].pop()) for path, first in zip(paths, firsts, strict=True)]


def same_input(one: Path, other: Path) -> bool:
    if STANDARD_STREAM in (one, other):
        return one == other
    try:
        return one.samefile(other)
    except OSError:
        return one == other


def _must_be_saved(tap: Tap) -> bool:
    """FFmpeg must seek in CAF, AIFF and W64, and in an MP4 whose index does not come first."""
    head = tap.peek(0, 12)
    if head[4:8] == b"ftyp":
        return tap.peek(int.from_bytes(head[:4]) + 4, 4) != b"moov"
    return bool(re.match(rb"caff|FORM....AIF|riff\x2e\x91", head, re.DOTALL))


def _taps_or_copy(pipe: Pipe, copy: Path) -> list[Path] | list[Tap]:
    tap, *others = pipe.taps
    if not _must_be_saved(tap):
        return list(pipe.taps)
    name = input_name(pipe.path)
    logging.getLogger("echocancel").info("%s cannot be read as it arrives, so it is saved first", name)
    for other in others:
        pipe.drop(other)
    with copy.open("wb") as file:
        while data := tap.read(_COPY_BYTES):
            if file.write(data) and file.tell() > _MAX_SAVED_GB << 30:
                raise unreadable(pipe.path, f"it is over the limit of {_MAX_SAVED_GB} GB; send WAV instead")
    return [copy] * len(pipe.taps)
