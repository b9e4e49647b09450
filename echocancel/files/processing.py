"""One pair of files through the engine: check everything, line them up, cancel, and sum up."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from echocancel.files import report as reporting
from echocancel.files.diagnosis import Evidence, diagnose
from echocancel.files.input_pair import open_pair
from echocancel.files.measuring import Levels, Timeline
from echocancel.files.settings import Settings
from echocancel.files.start_offset import StartOffset, find_offset
from echocancel.files.streaming import Pass, learn_room
from echocancel.files.summary import Summary
from echocancel.formats.pipes import is_pipe
from echocancel.formats.recording import input_name
from echocancel.formats.writing import check_destination, choose_encoding, writing_audio

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller

_AS_THEY_COME = StartOffset(0, (), 0.0, 0.0, 0)  # a pipe can be read only once, so it is not searched
_PROOF_SECONDS = 1.0  # of a filter that is converged, or an echo that leads: proof, if the search had none

Progress = Callable[[str, float, float | None], None]  # a stage's name, seconds done, and of how many


def process_files(
    far_path: Path,
    mic_path: Path,
    out_path: Path,
    settings: Settings,
    *,
    state: Path | None = None,
    report: Path | None = None,
    progress: Progress = lambda *_: None,
) -> Summary:
    """Write `mic_path` without the echo of `far_path` to `out_path`. Each may be a pipe, or `Path("-")`.

    Bad input raises `ValueError` and a failure to write raises `OSError`. Neither leaves part of a file.
    """
    taken = {"far end": far_path, "microphone": mic_path}
    for role, path in {"output": out_path, "saved state": state, "report": report}.items():
        if path is not None:
            check_destination(path, taken, may_be_pipe=role == "output")
            taken[role] = path
    if report is not None:
        reporting.check_can_draw(report)
    for option, given in {"--two-pass": settings.two_pass, "--report": report}.items():
        if given and (pipe := next(filter(is_pipe, (far_path, mic_path)), None)):
            raise ValueError(
                f"{option} needs files, and {input_name(pipe)} is a pipe; save it to a file first"
            )

    with open_pair(far_path, mic_path, settings) as (far, mic):
        raw, piped = settings.raw_format, far.piped or mic.piped
        choose_encoding(out_path, mic, 0, raw)  # refuse now what no length could make right
        canceller = settings.canceller(mic.rate, len(far.channels), len(mic.channels), state)
        started = time.perf_counter()
        declared = mic.declared_frames / mic.rate if mic.declared_frames else None
        offset, frames, withheld_ms = _AS_THEY_COME, None, 0.0
        if not piped:
            offset = find_offset(
                far, mic, canceller.max_delay_ms, lambda done: progress("lining up", done, declared)
            )
            frames = offset.mic_frames
            if not settings.line_up:  # the search still serves the diagnosis
                offset, withheld_ms = replace(offset, shift_ms=0.0), offset.shift_ms
        if settings.two_pass:
            first = Pass(canceller, far, mic, offset.shift_ms)
            canceller = learn_room(first, lambda done: progress("learning the room", done, None))

        levels, timeline = Levels(), Timeline(frames, mic.rate)
        spectrograms = reporting.Spectrograms(frames, mic.rate) if report and frames else None
        with writing_audio(out_path, choose_encoding(out_path, mic, frames, raw)) as write:
            for block in (run := Pass(canceller, far, mic, offset.shift_ms, write)):
                levels.add(block.far, block.mic, timeline.step)
                timeline.add(block.mic, block.out, block.stats)
                if spectrograms:
                    spectrograms.add(block.mic, block.out)
                progress("cancelling", block.end / mic.rate, frames / mic.rate if frames else declared)

    seconds, delay_ms = run.frames / mic.rate, _delay_ms(timeline, offset)
    found = delay_ms is not None
    evidence = Evidence(
        seconds,
        offset,
        levels,
        found,
        run.bad_samples,
        canceller.max_delay_ms,
        run.losses,
        not piped,
        timeline.late_seconds,
        withheld_ms,
    )
    summary = Summary(
        output=str(out_path),
        seconds=seconds,
        sample_rate=mic.rate,
        channels=len(mic.channels),
        delay_ms=_rounded(delay_ms),
        shift_ms=round(offset.shift_ms, 1),
        drift_ppm=_rounded(canceller.stats.drift_ppm) if found else None,
        echo_removed_db=_rounded(timeline.typical_removed_db) if found else None,
        times_real_time=round(seconds / (time.perf_counter() - started), 1),
        warnings=diagnose(evidence),
    )
    if state is not None:
        _save(canceller, state)
    if report is not None and spectrograms:
        reporting.draw(report, mic_path.name, summary, spectrograms, timeline, canceller.echo_path())
    return summary


def _delay_ms(timeline: Timeline, offset: StartOffset) -> float | None:
    """The last delay that the engine held, or else what the search of the whole file found."""
    if not offset.delays_ms and timeline.converged_seconds + timeline.late_seconds < _PROOF_SECONDS:
        return None  # the engine tries a delay on slighter evidence than a summary should rest on
    held = timeline.delay_ms[np.isfinite(timeline.delay_ms)]
    if len(held):
        return float(held[-1]) + offset.shift_ms
    return offset.delays_ms[-1] if offset.delays_ms else None


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 1) + 0.0  # the sum turns -0.0 into 0.0


def _save(canceller: "EchoCanceller", state: Path) -> None:
    try:
        canceller.save(state)
    except OSError as error:
        raise OSError(f"cannot write {state}: {error.strerror or error}") from None
