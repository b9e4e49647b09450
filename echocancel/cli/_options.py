"""Options that several commands take. The engine checks their values."""

import re
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from echocancel._limits import MAX_DELAY_MS, MAX_TAIL_MS, MIN_TAIL_MS, OPTIONS, PROFILES, SUPPRESSIONS

if TYPE_CHECKING:
    from echocancel.files.settings import Settings

Profile = Annotated[
    str | None,
    typer.Option(
        metavar="|".join(PROFILES), help="room (default) for a loudspeaker, line for a telephone line."
    ),
]
Suppression = Annotated[
    str | None,
    typer.Option(
        metavar="|".join(SUPPRESSIONS),
        help="How hard to remove the echo that the filter leaves. Default: normal.",
    ),
]
NoiseSuppression = Annotated[
    bool | None,
    typer.Option(
        "--noise-suppression/--no-noise-suppression",
        show_default=False,
        help="Remove background noise too: fans, streets, keyboards. Default: off.",
    ),
]
KeepBackground = Annotated[
    bool | None,
    typer.Option(
        "--keep-background/--no-keep-background",
        show_default=False,
        help="Leave the background at its level, or lower it along with the echo. Default: keep it.",
    ),
]
GainControl = Annotated[
    bool | None,
    typer.Option(
        "--gain-control/--no-gain-control",
        show_default=False,
        help="Bring the near voice to -23 dBFS, whether it is quiet or loud. Default: off.",
    ),
]
LineUp = Annotated[
    bool,
    typer.Option(
        "--line-up/--no-line-up",
        show_default=False,
        help="Shift the far end if its echo is out of range, and look ahead. Default: on.",
    ),
]
TailMs = Annotated[
    float | None,
    typer.Option(
        metavar="MS", help=f"Length of echo that the filter models, {MIN_TAIL_MS} to {MAX_TAIL_MS}."
    ),
]
MaxDelayMs = Annotated[
    float | None, typer.Option(metavar="MS", help=f"Longest delay to find at once, at most {MAX_DELAY_MS}.")
]
State = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Remember the room: load FILE if it exists, and save it afterwards."),
]
FarChannel = Annotated[
    list[str] | None,
    typer.Option(metavar="N,...", help="Use only these channels of the far end, counted from 1."),
]
MicChannel = Annotated[
    list[str] | None, typer.Option(metavar="N,...", help="Use only these channels of the microphone.")
]
Beamform = Annotated[
    bool | None,
    typer.Option(
        "--beamform/--no-beamform",
        show_default=False,
        help="Combine the channels, which are one device's microphones, into one. Default: off.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw a picture of the run (.png, .svg, .pdf or .jpg).")
]
FarTrack = Annotated[
    int | None, typer.Option(metavar="N", help="Use this audio track of the far end's file, counted from 1.")
]
MicTrack = Annotated[
    int | None, typer.Option(metavar="N", help="Use this audio track of the microphone's file.")
]
Raw = Annotated[
    str | None,
    typer.Option(
        metavar="FORMAT,RATE,CHANNELS",
        help="Describe audio that has no header, as in s16le,16000,1. Formats have ffmpeg's names:"
        " s16le, f32le, mulaw, alaw and their kin.",
    ),
]
TwoPass = Annotated[
    bool,
    typer.Option("--two-pass", help="Look ahead with --no-line-up or on pipes too, as files do by default."),
]
HoldFirstEcho = Annotated[
    bool,
    typer.Option(
        "--hold-first-echo",
        help="With --no-line-up or on pipes, hold a new sound for a moment if it may be echo, as agents do.",
    ),
]


def path(text: str) -> Path:
    """A parser that keeps the file `./-` apart from `-`, the standard stream. `--help` shows its name."""
    return Path(text).absolute() if text != "-" and Path(text) == Path("-") else Path(text)


def channels(context: typer.Context, name: str) -> tuple[int, ...] | None:
    """The numbers of an option that takes lists, and may be repeated."""
    text, flag = ",".join(context.params[name] or ()), f"--{name.replace('_', '-')}"
    if not context.params[name]:
        return None
    if not re.fullmatch(r" *[0-9]{1,4} *(, *[0-9]{1,4} *)*", text):
        raise ValueError(f'{flag} takes numbers with commas between, as in 2,3,4,5, not "{text}"')
    numbers = tuple(map(int, text.split(",")))
    if len(set(numbers)) < len(numbers):
        raise ValueError(f'{flag} has a channel twice in "{text}"; give each once')
    return numbers


def engine_settings(context: typer.Context) -> dict[str, Any]:
    """The engine's options that were given."""
    given = {name: context.params.get(name) for name in (*OPTIONS, "beamform")}
    return {name: value for name, value in given.items() if value is not None}


def file_settings(context: typer.Context) -> "Settings":
    """From the command's options, of which each field of `Settings` must have one by its own name."""
    from echocancel.files.settings import Settings

    given = {field.name: context.params[field.name] for field in fields(Settings)}
    given.update((name, channels(context, name)) for name in ("far_channel", "mic_channel"))
    return Settings(**given)
