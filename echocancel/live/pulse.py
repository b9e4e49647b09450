"""PulseAudio and PipeWire, through `pactl`: their devices, and a virtual microphone.

PortAudio sees such a server as the one ALSA device `pulse`. An environment variable picks the source or
sink behind it when a stream is opened.
"""

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

VIRTUAL_MIC = "echocancel"
VIRTUAL_SINK = "echocancel_feed"  # what is played here comes out of the virtual microphone
_TIMEOUT_SECONDS = 3  # a server answers in milliseconds unless it hangs
_START_TIME_FIELD = 18  # of those after the state in /proc/PID/stat

Kind = Literal["source", "sink"]


class Endpoint(NamedTuple):
    name: str
    description: str
    channels: int
    rate: int


def endpoints(kind: Kind) -> list[Endpoint]:
    """The server's sources or sinks. Raises `OSError` if no server answers."""
    pattern = r"^\tName: (.*)\n\tDescription: (.*)\n(?:.*\n)*?\tSample Specification: \S+ (\d+)ch (\d+)Hz"
    found = re.findall(pattern, _pactl("list", f"{kind}s"), re.MULTILINE)
    return [Endpoint(name, text, int(channels), int(rate)) for name, text, channels, rate in found]


def default(kind: Kind) -> str | None:
    found = re.search(rf"^Default {kind.title()}: (.*)$", _pactl("info"), re.MULTILINE)
    return found[1] if found else None


@contextmanager
def selecting(kind: Kind, name: str | None) -> Iterator[None]:
    """Point the `pulse` device at one source or sink, while a stream is opened."""
    variable = f"PULSE_{kind.upper()}"
    before = os.environ.get(variable)
    if name is not None:
        os.environ[variable] = name
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(variable, None)
        else:
            os.environ[variable] = before


@contextmanager
def virtual_microphone(rate: int, channels: int) -> Iterator[None]:
    """Create `VIRTUAL_SINK` and `VIRTUAL_MIC`, and remove them afterwards."""
    _remove_abandoned()
    owner = f"echocancel.pid={os.getpid()} echocancel.started={_started(os.getpid()) or 'unknown'}"
    layout = [f"channels={channels}", *(["channel_map=mono"] if channels == 1 else [])]
    sink = [f"sink_name={VIRTUAL_SINK}", f"rate={rate}", "format=float32le", *layout]
    sink.append(f'sink_properties="device.description={VIRTUAL_SINK} {owner}"')
    if "PipeWire" not in _pactl("info"):
        sink.append("norewinds=1")  # otherwise an idle null sink runs 2 s ahead, and starts that late
    source = [f"source_name={VIRTUAL_MIC}", f"master={VIRTUAL_SINK}.monitor", *layout]
    source.append(f'source_properties="device.description={VIRTUAL_MIC} {owner}"')
    with ExitStack() as loaded:
        # Meeting apps hide monitors, so the sink's monitor is dressed up as a source of its own.
        for module, arguments in (("module-null-sink", sink), ("module-remap-source", source)):
            loaded.callback(_unload, _pactl("load-module", module, *arguments).strip())
        yield


def _remove_abandoned() -> None:
    """Remove the virtual microphone of a process that was killed before it could."""
    pattern = r"^(\d+)\t.*echocancel\.pid=(\d+) echocancel\.started=(\d*)"
    for module, pid, started in reversed(
        re.findall(pattern, _pactl("list", "short", "modules"), re.MULTILINE)
    ):
        if _still_runs(int(pid), started):
            raise ValueError(f"process {pid} already provides the virtual microphone; stop it first")
        _unload(module)


def _still_runs(pid: int, started: str) -> bool:
    """Process ids are used again, so it must also have started at the same moment."""
    try:
        os.kill(pid, 0)
        return started == _started(pid)
    except (OSError, OverflowError):
        return False


def _started(pid: int) -> str:
    """In clock ticks since the boot. Empty for a process that has ended, and on a system with no `/proc`."""
    with suppress(OSError):
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
        return "" if state == "Z" else fields[_START_TIME_FIELD]
    return ""


def _unload(module: str) -> None:
    with suppress(OSError):  # a server that has gone took its modules with it
        _pactl("unload-module", module)


def _pactl(*arguments: str) -> str:
    try:
        done = subprocess.run(
            ["pactl", *arguments],
            env={**os.environ, "LC_ALL": "C.UTF-8", "LANGUAGE": "C"},  # the output is parsed
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise OSError("the sound server does not answer; restart it") from None
    if done.returncode:
        raise OSError(f"pactl {' '.join(arguments[:2])} failed: {' '.join(done.stderr.split())}")
    return done.stdout
