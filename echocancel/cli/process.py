"""`echocancel process`: one pair of files."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echocancel.cli import _options as options
from echocancel.cli._console import ending_on_sigterm, say, warn
from echocancel.cli._progress import ProgressDisplay

if TYPE_CHECKING:
    from echocancel.files.summary import Summary


def process(
    far: Annotated[Path, typer.Argument(metavar="FAR", help="What the loudspeaker played.")],
    mic: Annotated[Path, typer.Argument(metavar="MIC", help="What the microphone heard.")],
    out: Annotated[Path, typer.Argument(metavar="OUT", help="Where to write it without the echo.")],
    profile: options.Profile = None,
    suppression: options.Suppression = None,
    tail_ms: options.TailMs = None,
    max_delay_ms: options.MaxDelayMs = None,
    far_channel: options.FarChannel = None,
    mic_channel: options.MicChannel = None,
    two_pass: options.TwoPass = False,
    state: options.State = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")] = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw a picture of the run (.png, .svg, .pdf or .jpg)."),
    ] = None,
) -> None:
    """Remove the echo from a recording."""
    from echocancel.files.processing import process_files
    from echocancel.files.settings import Settings

    settings = Settings(profile, suppression, tail_ms, max_delay_ms, far_channel, mic_channel, two_pass)
    with ending_on_sigterm(), ProgressDisplay() as progress:
        summary = process_files(far, mic, out, settings, state=state, report=report, progress=progress)
    if as_json:
        say(json.dumps(asdict(summary)))
    else:
        _print(summary)


def _print(summary: "Summary") -> None:
    channels = "mono" if summary.channels == 1 else f"{summary.channels} channels"
    say(f"wrote {summary.output} ({summary.seconds:.1f} s, {summary.sample_rate} Hz, {channels})")
    if summary.delay_ms is None:
        say("  delay         none found")
    else:
        say(f"  delay         {summary.delay_ms:.0f} ms")
        if summary.shift_ms:
            moved = f"{abs(summary.shift_ms) / 1000:.2f} s {'later' if summary.shift_ms > 0 else 'earlier'}"
            say(f"  shift         far end moved {moved}, as the delay was out of the engine's range")
        say(f"  drift         {round(summary.drift_ppm or 0)} ppm")
        removed = summary.echo_removed_db
        say(f"  echo removed  {'not measured' if removed is None else f'{round(removed)} dB'}")
    say(f"  speed         {summary.times_real_time:.0f} times real time")
    for finding in summary.warnings:
        warn(str(finding))
