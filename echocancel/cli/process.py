"""`echocancel process`: one pair of files."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echocancel._signals import ending_on_signals
from echocancel.cli import _options as options
from echocancel.cli._console import ending_on_closed_pipe, note, say, warn
from echocancel.cli._progress import ProgressDisplay

if TYPE_CHECKING:
    from echocancel.files.cleaning.summary import Summary

_MAX_STEPS = 4  # on one line. `--json` has them all.


def process(
    context: typer.Context,
    far: Annotated[
        Path, typer.Argument(parser=options.path, metavar="FAR", help="What the loudspeaker played.")
    ],
    mic: Annotated[
        Path, typer.Argument(parser=options.path, metavar="MIC", help="What the microphone heard.")
    ],
    out: Annotated[
        Path, typer.Argument(parser=options.path, metavar="OUT", help="Where to write it without the echo.")
    ],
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
    state: options.State = None,
    as_json: options.AsJson = False,
    report: options.Report = None,
) -> None:
    """Remove the echo from a recording.

    FAR, MIC and OUT may each be a named pipe, or - for standard input or output. The output is then WAV, or
    headerless with --raw. --report needs FAR and MIC to be files.
    """
    from echocancel.files.processing import process_files
    from echocancel.formats.pipes import is_standard_output

    settings = options.file_settings(context)
    tell = note if is_standard_output(out) else say
    signals = list[int]()

    def keeping_the_output(stop: Callable[[], None]) -> AbstractContextManager[None]:
        """A live pipe ends by Ctrl-C, and cannot be read again."""

        def end(number: int) -> None:
            signals.append(number)
            stop()

        return ending_on_signals(end)

    with ending_on_closed_pipe(), ProgressDisplay() as progress:
        summary = process_files(
            far,
            mic,
            out,
            settings,
            state=state,
            report=report,
            progress=progress,
            while_piped=keeping_the_output,
        )
    if as_json:
        tell(json.dumps(asdict(summary)))
    else:
        _print(summary, tell)
    if signals:
        raise SystemExit(128 + signals[0])


def _print(summary: "Summary", tell: Callable[[str], None]) -> None:
    from echocancel.formats.recording import channels_in_words
    from echocancel.formats.writing import output_name

    name, channels = output_name(Path(summary.output)), channels_in_words(summary.channels)
    tell(f"wrote {name} ({summary.seconds:.1f} s, {summary.sample_rate} Hz, {channels})")
    if summary.delay_ms is None:
        tell("  delay         none found")
    else:
        tell(f"  delay         {summary.delay_ms:.0f} ms")
        if summary.steps:
            tell(f"  steps         {_steps_in_words(summary)}")
        if summary.shift_ms:
            moved = f"{abs(summary.shift_ms) / 1000:.2f} s {'later' if summary.shift_ms > 0 else 'earlier'}"
            moved += " by the end" if summary.steps else ""
            tell(f"  shift         far end moved {moved}, as the delay was out of the engine's range")
        tell(f"  drift         {round(summary.drift_ppm or 0)} ppm")
        removed = summary.echo_removed_db
        but = ", but not everywhere" if summary.echo_left else ""
        tell(f"  echo removed  {'not measured' if removed is None else f'{round(removed)} dB{but}'}")
    tell(f"  speed         {summary.times_real_time:.0f} times real time")
    for finding in summary.warnings:
        warn(str(finding))


def _steps_in_words(summary: "Summary") -> str:
    shown = [f"{step.step_ms:+.0f} ms at {step.at_seconds:.1f} s" for step in summary.steps[:_MAX_STEPS]]
    more = len(summary.steps) - len(shown)
    return ", ".join(shown) + (f", and {more} more" if more else "")
