"""One pair of files through the engine: check everything, line them up, cancel, and sum up."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from echocancel.files import report as reporting
from echocancel.files.diagnosis import Evidence, diagnose
from echocancel.files.echo_left import EchoLeft, Span
from echocancel.files.input_pair import open_pair
from echocancel.files.lining_up.shifting import NO_SHIFT, find_steps, plan_shifts, shift_at
from echocancel.files.lining_up.survey import Survey, survey
from echocancel.files.measuring import STEPS_PER_SECOND, Levels, Timeline
from echocancel.files.settings import Settings
from echocancel.files.streaming import Pass, learn_room
from echocancel.files.summary import Summary
from echocancel.formats.pipes import is_pipe
from echocancel.formats.recording import input_name
from echocancel.formats.writing import check_destination, choose_encoding, writing_audio

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller

_PROOF_SECONDS = 1.0  # of a filter that is converged: proof of an echo, if the searches had none
_SAME_DELAY_MS = 20.0  # the error of the searches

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
        surveyed, max_delay_ms = Survey(), canceller.max_delay_ms
        if not piped:  # a pipe can be read only once
            surveyed = survey(far, mic, max_delay_ms, lambda done: progress("lining up", done, declared))
        frames = surveyed.mic_frames
        shifts = plan_shifts(surveyed.pieces, max_delay_ms) if settings.line_up else NO_SHIFT
        if settings.two_pass:
            first = Pass(canceller, far, mic, shifts)
            canceller = learn_room(first, lambda done: progress("learning the room", done, None))

        levels, timeline = Levels(), Timeline(frames, mic.rate)
        echo_left = EchoLeft(surveyed, mic.rate, len(far.channels), max_delay_ms)
        spectrograms = reporting.Spectrograms(frames, mic.rate) if report and frames else None
        with writing_audio(out_path, choose_encoding(out_path, mic, frames, raw)) as write:
            for block in (run := Pass(canceller, far, mic, shifts, write)):
                levels.add(block.far, block.mic, timeline.step)
                times = block.end / mic.rate - np.arange(len(block.stats))[::-1] / STEPS_PER_SECOND
                timeline.add(block.heard, block.left, block.stats, shift_at(shifts, times))
                echo_left.add(block)
                if spectrograms:
                    spectrograms.add(block.mic, block.out)
                progress("cancelling", block.end / mic.rate, frames / mic.rate if frames else declared)

    seconds, spans = run.frames / mic.rate, echo_left.spans()
    delay_ms = _delay_ms(timeline, surveyed, spans)
    found = delay_ms is not None
    evidence = Evidence(
        seconds=seconds,
        first_shift_ms=shifts[0].ms,
        first_delay_ms=surveyed.pieces[0].first_ms if surveyed.pieces else 0.0,
        smear=surveyed.smear,
        levels=levels,
        echo_found=found,
        echo_left=spans,
        bad_samples=run.bad_samples,
        max_delay_ms=max_delay_ms,
        losses=run.losses,
        piped=piped,
        may_shift=settings.line_up,
    )
    summary = Summary(
        output=str(out_path),
        seconds=seconds,
        sample_rate=mic.rate,
        channels=len(mic.channels),
        delay_ms=_rounded(delay_ms),
        shift_ms=round(shifts[-1].ms, 1),
        drift_ppm=_rounded(canceller.stats.drift_ppm) if found else None,
        echo_removed_db=_rounded(timeline.typical_removed_db) if found else None,
        times_real_time=round(seconds / (time.perf_counter() - started), 1),
        warnings=diagnose(evidence),
        steps=find_steps(surveyed.pieces),
        echo_left=tuple((round(span.start, 1), round(span.end, 1)) for span in spans),
    )
    if state is not None:
        _save(canceller, state)
    if report is not None and spectrograms:
        reporting.draw(report, mic_path.name, summary, spectrograms, timeline, canceller.echo_path())
    return summary


def _delay_ms(timeline: Timeline, surveyed: Survey, spans: list[Span]) -> float | None:
    """The last delay that the engine held, or else what the searches found."""
    searched = [surveyed.lost.delay_ms] if surveyed.lost else [p.last_ms for p in surveyed.pieces[-1:]]
    searched = searched or [span.delay_ms for span in spans if span.delay_ms is not None]
    if not searched and timeline.converged_seconds < _PROOF_SECONDS:
        return None  # the engine tries a delay on slighter evidence than a summary should rest on
    held = timeline.delay_ms[np.isfinite(timeline.delay_ms)]
    if not len(held):
        return searched[-1] if searched else None
    astray = searched and abs(held[-1] - searched[-1]) > _SAME_DELAY_MS and not timeline.ends_converged
    return searched[-1] if astray else float(held[-1])


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 1) + 0.0  # the sum turns -0.0 into 0.0


def _save(canceller: "EchoCanceller", state: Path) -> None:
    try:
        canceller.save(state)
    except OSError as error:
        raise OSError(f"cannot write {state}: {error.strerror or error}") from None
