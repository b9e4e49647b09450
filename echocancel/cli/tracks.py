"""`echocancel tracks`: people's tracks that hear each other."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from echocancel.cli import _options as options
from echocancel.cli._console import say, warn
from echocancel.cli._progress import ProgressDisplay


def tracks(
    files: Annotated[
        list[Path],
        typer.Argument(
            parser=options.path,
            metavar="FILE...",
            help="A file for each person, or one with a channel for each.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Each file is written here, under its own name.")],
    suppression: options.Suppression = None,
    tail_ms: options.TailMs = None,
    as_json: options.AsJson = False,
    report: options.Report = None,
) -> None:
    """Remove the other people from each person's track.

    They may have sat at one table, or heard each other on loudspeakers.
    """
    from echocancel.files.settings import Settings
    from echocancel.files.tracks import clean_tracks

    with ProgressDisplay() as progress:
        summary = clean_tracks(
            files, out, Settings(suppression=suppression, tail_ms=tail_ms), report, progress
        )
    if as_json:
        return say(json.dumps(asdict(summary)))
    for track in summary.tracks:
        say(f"{track.name}: wrote {track.output} ({track.seconds:.1f} s)")
        for other in track.others:
            removed = "not measured" if other.removed_db is None else f"{other.removed_db:.0f} dB"
            say(f"  {other.track}: delay {other.delay_ms:.0f} ms, removed {removed}")
        for finding in track.warnings:
            warn(f"{track.name}: {finding}")
    say(f"{summary.times_real_time:.0f} times real time")
