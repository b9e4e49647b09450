"""`echocancel serve`: cancel echo for other programs, over WebSockets."""

from pathlib import Path
from typing import Annotated

import typer

from echocancel.cli import _options as options
from echocancel.cli._console import showing_log
from echocancel.serving.options import (
    DEFAULT_CALLS_PER_WORKER,
    DEFAULT_HOST,
    DEFAULT_IDLE_SECONDS,
    DEFAULT_PORT,
    Options,
    read_token,
)


def serve(
    context: typer.Context,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen. Any but loopback needs --token-file.")
    ] = DEFAULT_HOST,
    port: Annotated[
        int, typer.Option(metavar="N", help="0 takes a free one, which is logged.")
    ] = DEFAULT_PORT,
    workers: Annotated[
        int, typer.Option(metavar="N", help="Processes to run: one for each core to use.")
    ] = 1,
    max_calls: Annotated[
        int | None,
        typer.Option(
            metavar="N", help=f"Calls at once. Default: {DEFAULT_CALLS_PER_WORKER} for each worker."
        ),
    ] = None,
    idle_seconds: Annotated[
        float, typer.Option(metavar="S", help="Drop a call that neither sends nor reads for this long.")
    ] = DEFAULT_IDLE_SECONDS,
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds the token that /call and /metrics then need.")
    ] = None,
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(metavar="ORIGIN", help="Let web pages from here connect. Repeat it for more."),
    ] = None,
    twilio: Annotated[
        str | None, typer.Option(metavar="URL", help="Relay Twilio Media Streams from /twilio to this agent.")
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep each call's audio in a folder of its own in DIR.")
    ] = None,
    profile: options.Profile = None,
    suppression: options.Suppression = None,
    noise_suppression: options.NoiseSuppression = None,
    keep_background: options.KeepBackground = None,
    gain_control: options.GainControl = None,
    tail_ms: options.TailMs = None,
    max_delay_ms: options.MaxDelayMs = None,
) -> None:
    """Remove the echo from other programs' calls, over WebSockets.

    Ctrl-C or SIGTERM lets the open calls finish, and a second one ends them.
    """
    chosen = Options(
        host=host,
        port=port,
        workers=workers,
        max_calls=DEFAULT_CALLS_PER_WORKER * workers if max_calls is None else max_calls,
        idle_seconds=idle_seconds,
        token=None if token_file is None else read_token(token_file),
        origins=tuple(origin.lower().removesuffix("/") for origin in allow_origin or ()),
        twilio=twilio,
        record=record,
        settings=options.engine_settings(context),
    )
    try:
        from echocancel.serving.running import run_server
    except ModuleNotFoundError as error:
        raise RuntimeError(
            f'serve needs the serve extra ({error}); in a clone of echocancel, run: pip install ".[serve]"'
        ) from None
    run_server(chosen, showing_log)
