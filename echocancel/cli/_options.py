"""Options that several commands take. The engine checks their values."""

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
    int | None, typer.Option(metavar="N", help="Use only this channel of the far end's file, counted from 1.")
]
MicChannel = Annotated[
    int | None, typer.Option(metavar="N", help="Use only this channel of the microphone's file.")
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


def engine_settings(context: typer.Context) -> dict[str, Any]:
    """The engine's options that were given."""
    return {name: context.params[name] for name in OPTIONS if context.params[name] is not None}


def file_settings(context: typer.Context) -> "Settings":
    """From the command's options, of which each field of `Settings` must have one by its own name."""
    from echocancel.files.settings import Settings

    return Settings(**{field.name: context.params[field.name] for field in fields(Settings)})
