"""One pair of files through the engine: check everything, line them up, cancel, and sum up."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from echocancel._limits import MAX_FAR_CHANNELS, MAX_MIC_CHANNELS, MAX_RATE
from echocancel.files import report as reporting
from echocancel.files.diagnosis import Evidence, diagnose
from echocancel.files.measuring import Levels, Timeline
from echocancel.files.settings import Settings
from echocancel.files.start_offset import StartOffset, find_offset
from echocancel.files.streaming import Pass, learn_room
from echocancel.files.summary import Summary
from echocancel.formats.reading import Recording, open_recording
from echocancel.formats.writing import check_destination, choose_encoding, same_file, writing_audio

if TYPE_CHECKING:
    from echocancel.engine import EchoCanceller

MAX_FAR_RATE = 384_000  # the far end is resampled, so it may be above the engine's own limit
_PROOF_SECONDS = 1.0  # a filter that stays converged this long has an echo, even one that the search missed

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
    """Write `mic_path` without the echo of `far_path` to `out_path`.

    Bad input raises `ValueError` and a failure to write raises `OSError`. Neither leaves part of a file.
    """
    taken = {"far end": far_path, "microphone": mic_path}
    for role, path in {"output": out_path, "saved state": state, "report": report}.items():
        if path is not None:
            check_destination(path, taken)
            taken[role] = path
    if report is not None:
        reporting.check_can_draw(report)

    with _open_pair(far_path, mic_path, settings) as (far, mic):
        choose_encoding(out_path, mic, frames=0)  # refuse now what no length could make right
        canceller = settings.canceller(mic.rate, len(far.channels), len(mic.channels), state)
        started = time.perf_counter()
        declared = mic.declared_frames / mic.rate if mic.declared_frames else None
        offset = find_offset(
            far, mic, canceller.max_delay_ms, lambda done: progress("lining up", done, declared)
        )
        frames, seconds = offset.mic_frames, offset.mic_frames / mic.rate
        if settings.two_pass:
            first = Pass(canceller, far, mic, offset)
            canceller = learn_room(first, lambda done: progress("learning the room", done, None))

        run, levels, timeline = Pass(canceller, far, mic, offset), Levels(), Timeline(frames, mic.rate)
        spectrograms = reporting.Spectrograms(frames, mic.rate) if report else None
        with writing_audio(out_path, choose_encoding(out_path, mic, frames)) as write:
            for block in run:
                write(block.out)
                levels.add(block.far, block.mic, timeline.step)
                timeline.add(block.mic, block.out, block.stats)
                if spectrograms:
                    spectrograms.add(block.mic, block.out)
                progress("cancelling", block.end / mic.rate, seconds)

    delay_ms = _delay_ms(timeline, offset)
    found = delay_ms is not None
    evidence = Evidence(seconds, offset, levels, found, run.bad_samples, canceller.max_delay_ms)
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


@contextmanager
def _open_pair(far_path: Path, mic_path: Path, settings: Settings) -> Iterator[tuple[Recording, Recording]]:
    with (
        open_recording(far_path, settings.far_channel, max_rate=MAX_FAR_RATE) as far,
        open_recording(mic_path, settings.mic_channel, max_rate=MAX_RATE) as mic,
    ):
        if same_file(far_path, mic_path):  # naming one end's channel leaves the others to the other end
            far, mic = _without(far, mic), _without(mic, far)
        for end, recording, limit in (("far", far, MAX_FAR_CHANNELS), ("mic", mic, MAX_MIC_CHANNELS)):
            if len(recording.channels) > limit:
                raise ValueError(
                    f"cannot use {recording.path}: it has {len(recording.channels)} channels and the limit is"
                    f" {limit}; pick one with --{end}-channel"
                )
        yield far, mic


def _without(recording: Recording, other: Recording) -> Recording:
    rest = tuple(channel for channel in recording.channels if channel not in other.channels)
    return replace(recording, channels=rest or recording.channels)


def _delay_ms(timeline: Timeline, offset: StartOffset) -> float | None:
    """The last delay that the engine held, or else what the search of the whole file found."""
    if not offset.delays_ms and timeline.converged_seconds < _PROOF_SECONDS:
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
