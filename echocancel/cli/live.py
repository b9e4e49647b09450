"""`echocancel live`: cancel the echo on a sound card."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from echocancel._signals import ending_on_signals
from echocancel.cli import _options
from echocancel.cli._console import ending_on_closed_pipe, note, say, warn

if TYPE_CHECKING:
    from echocancel.live.host.connection import Opened


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def live(
    context: typer.Context,
    mic: Annotated[str | None, _option("DEV", "The microphone: a number or part of a name.")] = None,
    speaker: Annotated[str | None, _option("DEV", "The loudspeaker, chosen in the same way.")] = None,
    play: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            parser=_options.path,
            help="Play FILE as the far end, and stop after it. - is standard input.",
        ),
    ] = None,
    far_track: _options.FarTrack = None,
    raw: _options.Raw = None,
    far: Annotated[
        str | None, _option("DEV", "Take the far end from a monitor or loopback input, whoever plays it.")
    ] = None,
    mic_channel: _options.MicChannel = None,
    far_channel: _options.FarChannel = None,
    beamform: _options.Beamform = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            parser=_options.path,
            help="Write the cleaned microphone as WAV. - is standard output.",
        ),
    ] = None,
    out_device: Annotated[str | None, _option("DEV", "Send the cleaned microphone to an output.")] = None,
    virtual_mic: Annotated[
        bool,
        typer.Option("--virtual-mic", help='Offer it as the microphone "echocancel" (PulseAudio, PipeWire).'),
    ] = False,
    record: Annotated[
        Path | None, _option("DIR", "Keep far.wav and mic.wav, for `process` to replay.")
    ] = None,
    seconds: Annotated[float | None, _option("S", "Stop after this long.")] = None,
    rate: Annotated[
        int | None, _option("HZ", "Rate to work and write at. Default: the microphone's.")
    ] = None,
    buffer_ms: Annotated[
        float | None, _option("MS", "The devices' buffer. Raise it if there are dropouts. Default: 30.")
    ] = None,
    state: _options.State = None,
    profile: _options.Profile = None,
    suppression: _options.Suppression = None,
    noise_suppression: _options.NoiseSuppression = None,
    keep_background: _options.KeepBackground = None,
    gain_control: _options.GainControl = None,
    tail_ms: _options.TailMs = None,
    max_delay_ms: _options.MaxDelayMs = None,
) -> None:
    """Clean a microphone as it is heard, until Ctrl-C.

    Devices that are not named are the default ones. On PulseAudio and PipeWire, the far end is whatever
    other programs play on the loudspeaker, unless --play or --far is given.
    """
    from echocancel.cli import _live_display
    from echocancel.formats.pipes import is_standard_output
    from echocancel.live.config import DEFAULT_BUFFER_MS, LiveConfig
    from echocancel.live.host.file_session import FileSession

    config = LiveConfig(
        sample_rate=rate,
        mic=mic,
        speaker=speaker,
        far=far,
        mic_map=_options.channels(context, "mic_channel"),
        far_map=_options.channels(context, "far_channel"),
        out_device=out_device,
        virtual_mic=virtual_mic,
        state=None if state is None else str(state),
        buffer_ms=DEFAULT_BUFFER_MS if buffer_ms is None else buffer_ms,
        settings=_options.engine_settings(context),
        seconds=seconds,
    )
    is_piped = out is not None and is_standard_output(out)
    tell = note if is_piped else say
    if play is None and (far_track is not None or (raw is not None and not is_piped)):
        raise ValueError("--far-track and --raw describe the file of --play; add that, or leave them out")
    ending = threading.Event()
    with (
        ending_on_closed_pipe(),
        FileSession(config, play, out, record, track=far_track, raw=raw) as session,
        ending_on_signals(lambda _: ending.set()),
    ):
        _describe(session.opened, virtual_mic)
        if session.opened.plays and play is None:
            warn("there is no far end to cancel; add --play FILE, or --far with a monitor or loopback device")
        if not (out or record or session.opened.out):
            warn("the cleaned audio goes nowhere; add --out FILE, --out-device DEV or --virtual-mic")
        _live_display.show(session.run(ending))
    tell(f"Cleaned {session.stats.seconds:.1f} s: {_live_display.figures(session.stats)}")
    if session.stats.lost_frames and (out or record):
        missing = session.stats.lost_frames / session.opened.sample_rate
        warn(f"the files lack {missing:.1f} s, because the disk was too slow or the program was suspended")
    if losses := session.losses:
        warn(f"{losses.message}; use a better copy if there is one")
    if session.replay_command is not None:
        tell(f"Replay it with: {session.replay_command}")


def _describe(opened: "Opened", virtual_mic: bool) -> None:
    from echocancel.live.pulse import VIRTUAL_MIC

    note(f"Microphone:  {opened.mic}, cleaned at {opened.sample_rate} Hz")
    note(f"{'Loudspeaker:' if opened.plays else 'Far end:':<12} {opened.far}")
    if virtual_mic:
        note(f'Output:      select the microphone "{VIRTUAL_MIC}" in your other program')
    elif opened.out is not None:
        note(f"Output:      {opened.out}")
    note("Press Ctrl-C to stop.")
