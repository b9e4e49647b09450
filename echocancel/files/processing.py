"""One pair of files or pipes, from checking their paths to writing the output, the state and the report."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from echocancel.files import report as reporting
from echocancel.files.cleaning.job import Cleaning, Progress
from echocancel.files.cleaning.summary import Summary
from echocancel.files.input_pair import open_pair
from echocancel.files.settings import Settings
from echocancel.formats.pipes import is_pipe
from echocancel.formats.recording import input_name
from echocancel.formats.writing import check_destination, choose_encoding, writing_audio

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller


def process_files(
    far_path: Path,
    mic_path: Path,
    out_path: Path,
    settings: Settings,
    *,
    state: Path | None = None,
    report: Path | None = None,
    progress: Progress = lambda *_: None,
    while_piped: Callable[[Callable[[], None]], AbstractContextManager[None]] = lambda _: nullcontext(),
) -> Summary:
    """Write `mic_path` without the echo of `far_path` to `out_path`. Each may be a pipe, or `Path("-")`.

    Bad input raises `ValueError` and a failure to write raises `OSError`. Neither leaves part of a file.
    A piped microphone is cleaned inside `while_piped`, which is given a function that ends the input early.
    """
    taken = {"far end": far_path, "microphone": mic_path}
    for role, path in {"output": out_path, "saved state": state, "report": report}.items():
        if path is not None:
            check_destination(path, taken, may_be_pipe=role == "output")
            taken[role] = path
    if report is not None:
        reporting.check_can_draw(report)
        if pipe := next(filter(is_pipe, (far_path, mic_path)), None):
            raise ValueError(
                f"--report needs files, and {input_name(pipe)} is a pipe; save it to a file first"
            )

    with open_pair(far_path, mic_path, settings) as (far, mic):
        raw = settings.raw_format
        canceller = settings.canceller(mic.rate, len(far.channels), len(mic.channels), state)
        like = replace(mic, channels=mic.channels[: canceller.out_channels])
        choose_encoding(out_path, like, 0, raw)  # refuse now what no length could make right
        is_replay = settings.hold_first_echo and not settings.line_up
        cleaning = Cleaning(far, mic, canceller, settings.line_up, progress, is_replay=is_replay)
        spectrograms = (
            reporting.Spectrograms(cleaning.frames, mic.rate) if report and cleaning.frames else None
        )

        def stop() -> None:
            far.stop()
            mic.stop()

        with (
            while_piped(stop) if mic.piped else nullcontext(),
            writing_audio(out_path, choose_encoding(out_path, like, cleaning.frames, raw), like) as write,
        ):
            for block in cleaning.blocks(settings.two_pass, settings.hold_first_echo, write):
                if spectrograms:
                    spectrograms.add(block.mic, block.out)

    summary = cleaning.summary(str(out_path))
    if state is not None:
        _save(cleaning.canceller, state)
    if report is not None and spectrograms:
        reporting.draw(
            report, mic_path.name, summary, spectrograms, cleaning.course, cleaning.canceller.echo_path()
        )
    return summary


def _save(canceller: "EchoCanceller", state: Path) -> None:
    try:
        canceller.save(state)
    except OSError as error:
        raise OSError(f"cannot write {state}: {error.strerror or error}") from None
