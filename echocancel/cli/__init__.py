"""The `echocancel` command. Each subcommand has a file that parses and prints, and nothing else.

Those files import NumPy and the rest inside their functions, so that `--help` does not wait.

May import: files, files.cleaning.summary, formats, live, live.host, serving, _native.library
"""

from typing import Annotated

import typer

import echocancel
from echocancel._signals import unwinding_on_signals
from echocancel.cli._console import reporting_errors, say, showing_log
from echocancel.cli.batch import batch
from echocancel.cli.devices import devices
from echocancel.cli.live import live
from echocancel.cli.process import process
from echocancel.cli.serve import serve
from echocancel.cli.tracks import tracks

__all__ = ["main"]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # brackets in help and in usage errors are text
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if not wanted:
        return
    from echocancel._native import library

    say(f"echocancel {echocancel.__version__}")
    say(f"CPU variant: {library.loaded().variant}")
    raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_show_version,
            is_eager=True,
            help="Show the version, and which CPU variant runs.",
        ),
    ] = False,
) -> None:
    """Remove from a microphone the echo of what a loudspeaker played (the far end)."""


app.command()(process)
app.command()(batch)
app.command()(tracks)
app.command()(live)
app.command()(devices)
app.command()(serve)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. It always ends by raising `SystemExit`."""
    with unwinding_on_signals(), showing_log(), reporting_errors():
        app(arguments, prog_name="echocancel")
