"""`echocancel batch`: every pair of files in a folder."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from echocancel.cli import _options as options
from echocancel.cli._console import BAD_INPUT, FAILED, note, say, warn
from echocancel.cli._progress import ProgressDisplay


def batch(
    context: typer.Context,
    source: Annotated[
        Path, typer.Argument(metavar="IN", help="A folder of NAME_mic with NAME_far, NAME_lpb or NAME_ref.")
    ],
    target: Annotated[Path, typer.Argument(metavar="OUT", help="The folder for each NAME_clean.wav.")],
    profile: options.Profile = None,
    suppression: options.Suppression = None,
    noise_suppression: options.NoiseSuppression = None,
    keep_background: options.KeepBackground = None,
    gain_control: options.GainControl = None,
    tail_ms: options.TailMs = None,
    max_delay_ms: options.MaxDelayMs = None,
    far_channel: options.FarChannel = None,
    mic_channel: options.MicChannel = None,
    beamform: options.Beamform = None,
    far_track: options.FarTrack = None,
    mic_track: options.MicTrack = None,
    raw: options.Raw = None,
    two_pass: options.TwoPass = False,
    hold_first_echo: options.HoldFirstEcho = False,
    line_up: options.LineUp = True,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Pairs to work on at once. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster that shares both folders.")
    ] = None,
) -> None:
    """Remove the echo from every recording in a folder."""
    from echocancel.files.batch import Batch
    from echocancel.files.executors import cluster, local_pool

    if scheduler is not None and jobs is not None:
        raise ValueError("--jobs is for this machine and --scheduler for a cluster; give only one")
    work = Batch(source, target, options.file_settings(context))
    counts: Counter[str] = Counter()
    with (
        local_pool(jobs) if scheduler is None else cluster(scheduler) as executor,
        ProgressDisplay() as progress,
    ):
        progress("cleaning", 0, len(work))
        for outcome in work.run(executor):
            counts[outcome.status] += 1
            if outcome.error or outcome.warnings:
                progress.clear()
            if outcome.error:
                note(f"error: {outcome.name}: {outcome.error}")
            for finding in outcome.warnings:
                warn(f"{outcome.name}: {finding}")
            progress("cleaning", counts.total(), len(work))
    say(", ".join(f"{counts[status]} {status}" for status in ("cleaned", "skipped", "refused", "failed")))
    if counts["failed"] or counts["refused"]:
        raise typer.Exit(FAILED if counts["failed"] else BAD_INPUT)
