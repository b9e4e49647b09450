"""How a live session shows itself: a meter on a terminal, and plain lines anywhere else."""

from collections.abc import Iterable

from rich.console import Console
from rich.live import Live
from rich.text import Text

from echocancel.cli._console import note, terminal, warn
from echocancel.live import LiveStats

_BAR_RANGE_DB = 72  # an empty bar is this far below full scale
_BAR_CELLS = 36
_LINE_SECONDS = 2  # between plain lines


def show(updates: Iterable[LiveStats]) -> None:
    """Show each update until they end."""
    console = terminal()
    if console.is_terminal and not console.is_dumb_terminal:
        _show_meter(updates, console)
    else:
        _show_lines(updates)


def figures(stats: LiveStats) -> str:
    delay = "not found" if stats.delay_ms is None else f"{stats.delay_ms:.0f} ms"
    return (
        f"delay {delay}, drift {round(stats.drift_ppm):+d} ppm, "
        f"echo removed {round(stats.erle_db)} dB, dropouts {stats.dropouts}"
    )


def _levels(stats: LiveStats) -> dict[str, float]:
    return {"far": stats.far_dbfs, "mic": stats.mic_dbfs, "out": stats.out_dbfs}


def _show_lines(updates: Iterable[LiveStats]) -> None:
    due = _LINE_SECONDS
    warned: tuple[str, ...] = ()
    for stats in updates:
        for warning in stats.warnings:
            if warning not in warned:
                warn(warning)
        warned = stats.warnings
        if stats.seconds >= due:
            due = int(stats.seconds) + _LINE_SECONDS
            levels = ", ".join(f"{name} {dbfs:.0f}" for name, dbfs in _levels(stats).items())
            note(f"{stats.seconds:.0f} s: {levels} dBFS, {figures(stats)}")


def _show_meter(updates: Iterable[LiveStats], console: Console) -> None:
    seen: dict[str, None] = {}
    try:
        with Live(console=console, auto_refresh=False, transient=True) as live:
            for stats in updates:
                seen.update(dict.fromkeys(stats.warnings))
                live.update(_meter(stats, console), refresh=True)
    finally:
        for warning in seen:  # the meter is gone, and a fault may have passed while nobody looked
            warn(warning)


def _meter(stats: LiveStats, console: Console) -> Text:
    full, empty = ("#", ".") if console.options.ascii_only else ("█", "·")
    width = max(min(_BAR_CELLS, console.width - len("far  -120 dBFS  voice")), 1)
    text = Text()
    for name, dbfs in _levels(stats).items():
        cells = min(max(round(width * (1 + dbfs / _BAR_RANGE_DB)), 0), width)
        text.append(f"{name} ").append(full * cells, "green" if name == "out" else "cyan")
        text.append(empty * (width - cells), "dim").append(f" {dbfs:4.0f} dBFS")
        text.append("  voice\n" if name == "out" and stats.near_active else "\n")
    minutes, seconds = divmod(int(stats.seconds), 60)
    text.append(f"{minutes}:{seconds:02}  {figures(stats)}")
    for warning in stats.warnings:
        text.append(f"\nwarning: {warning}", "yellow")
    return text
