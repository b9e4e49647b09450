"""One picture of a run: spectrograms before and after, echo removed, delay, and the echo path found."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from echocancel._text import printable
from echocancel.files.cleaning.measuring import Course
from echocancel.files.cleaning.summary import Summary
from echocancel.formats.writing import replacing_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MAX_COLUMNS = 1_200  # about one a pixel; longer files average more frames into each
_FRAMES_PER_SECOND = 50
_RANGE_DB = 80
_PATH_BEFORE_MS, _PATH_AFTER_MS = 20, 200  # of the echo path, around its peak
_MAX_LABELS = 10  # of steps. More would run into each other.
_MIN_DELAY_SPAN_MS = 10  # so that a steady delay looks steady


class Spectrograms:
    """The first channel's spectrograms before and after, gathered block by block at a fixed size."""

    def __init__(self, frames: int, rate: int) -> None:
        self.seconds, self.rate = frames / rate, rate
        self._size = rate // _FRAMES_PER_SECOND
        self._total = -(-frames // self._size)
        columns = min(self._total, _MAX_COLUMNS)
        self._power = np.zeros((2, columns, self._size // 2 + 1))
        self._counts = np.zeros(columns)
        self._waiting = np.zeros((2, 0), np.float32)
        self._done = 0

    def add(self, mic: np.ndarray, out: np.ndarray) -> None:
        audio = np.concatenate([self._waiting, [mic[:, 0], out[:, 0]]], axis=1)
        count = audio.shape[1] // self._size
        frames, self._waiting = np.split(audio, [count * self._size], axis=1)
        window = np.hanning(self._size)
        power = np.abs(np.fft.rfft(frames.reshape(2, count, self._size) * (2 * window / window.sum()))) ** 2
        columns = np.arange(self._done, self._done + count) * len(self._counts) // self._total
        np.add.at(self._power.swapaxes(0, 1), columns, power.swapaxes(0, 1))
        np.add.at(self._counts, columns, 1)
        self._done += count

    def dbfs(self) -> np.ndarray:
        """Levels as `(before or after, bins, columns)`."""
        return 10 * np.log10(self._power / np.maximum(self._counts, 1)[:, None] + 1e-16).transpose(0, 2, 1)


def check_can_draw(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot write {path}: end the report's name in one of {', '.join(_SUFFIXES)}")
    if find_spec("matplotlib") is None:
        raise ValueError('--report needs matplotlib; in a clone of echocancel, run: pip install ".[plot]"')


def draw(
    path: Path,
    name: str,
    summary: Summary,
    spectrograms: Spectrograms,
    course: Course,
    echo_path: np.ndarray,
) -> None:
    """Write the picture for the microphone file called `name`."""
    with _figure(path, 11) as figure:
        before, after, removed, delay, response = figure.subplots(5, height_ratios=(3, 3, 2, 2, 2))
        figure.suptitle(_heading(name, summary))
        _draw_spectrograms(figure, (before, after), spectrograms, ("Microphone", "Output"))
        _draw_removed(removed, course, summary)
        _draw_delay(delay, course, summary)
        _draw_echo_path(response, echo_path, summary)
        _mark_faults(removed, delay, summary)
        for axes in (before, after, removed, delay):
            axes.set_xlim(0, summary.seconds)


def draw_tracks(path: Path, tracks: dict[str, Spectrograms]) -> None:
    """Write a picture of each track, by its name, before and after."""
    with _figure(path, 2.5 * len(tracks)) as figure:
        for pair, (name, spectrograms) in zip(figure.subplots(len(tracks), 2), tracks.items(), strict=True):
            _draw_spectrograms(figure, tuple(pair), spectrograms, (printable(name), "Without the others"))


@contextmanager
def _figure(path: Path, inches: float) -> Iterator["Figure"]:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    plain_text = rc_context({"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"})
    with plain_text, warnings.catch_warnings(), replacing_file(path) as temporary:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        yield (figure := Figure(figsize=(11, inches), layout="constrained"))
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=110)


def _heading(name: str, summary: Summary) -> str:
    lines = ["".join(c if c.isprintable() else "?" for c in name)]
    lines += [f"Warning: {finding.message}" for finding in summary.warnings]
    return "\n".join(textwrap.fill(line, 110) for line in lines)


def _draw_spectrograms(
    figure: "Figure", pair: "tuple[Axes, Axes]", spectrograms: Spectrograms, titles: tuple[str, str]
) -> None:
    dbfs = spectrograms.dbfs()
    extent, top = (0, spectrograms.seconds, 0, spectrograms.rate / 2000), dbfs.max()
    for axes, levels, title in zip(pair, dbfs, titles, strict=True):
        image = axes.imshow(
            levels, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=top - _RANGE_DB, vmax=top
        )
        axes.set_title(title, loc="left")
        axes.set_ylabel("kHz")
    figure.colorbar(image, ax=pair, label="dBFS", pad=0.01, aspect=40)


def _draw_removed(axes: "Axes", course: Course, summary: Summary) -> None:
    typical = summary.echo_removed_db
    _label(
        axes, "Echo removed while the far end talks alone", "dB", typical is not None and f"{typical:.0f} dB"
    )
    if typical is not None:
        axes.plot(*course.removed_db(max(0.3, summary.seconds / 300)), marker=".")
        axes.axhline(typical, color="gray", linestyle="--", linewidth=1)
        axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))


def _draw_delay(axes: "Axes", course: Course, summary: Summary) -> None:
    delays = course.delay_ms
    found = summary.delay_ms is not None and bool(np.isfinite(delays).any())
    _label(
        axes, "Delay", "ms", found and f"{summary.delay_ms:.0f} ms, drift {round(summary.drift_ppm or 0)} ppm"
    )
    axes.set_xlabel("seconds")
    if found:
        axes.plot((np.arange(len(delays)) + 0.5) * course.slot_seconds, delays)
        margin = (np.nanmax(delays) - np.nanmin(delays)) / 10 + _MIN_DELAY_SPAN_MS / 2
        axes.set_ylim(np.nanmin(delays) - margin, np.nanmax(delays) + margin)


def _mark_faults(removed: "Axes", delay: "Axes", summary: Summary) -> None:
    for index, (start, end) in enumerate(summary.echo_left):
        removed.axvspan(start, end, color="tab:red", alpha=0.2, label=None if index else "echo stays")
    if summary.echo_left:
        removed.legend(loc="lower left")
    across = delay.get_xaxis_transform()
    delay.vlines([step.at_seconds for step in summary.steps], 0, 1, "tab:orange", ":", transform=across)
    if len(summary.steps) <= _MAX_LABELS:
        for step in summary.steps:
            words = f" {step.step_ms:+.0f} ms"
            delay.text(step.at_seconds, 0.5, words, transform=across, color="tab:orange", clip_on=True)


def _draw_echo_path(axes: "Axes", echo_path: np.ndarray, summary: Summary) -> None:
    found = summary.delay_ms is not None and bool(echo_path.any())
    _label(axes, "Echo path", "gain", found and "as found at the end")
    axes.set_xlabel("ms after the far end")
    if found:
        times = np.arange(len(echo_path)) * 1000 / summary.sample_rate + summary.shift_ms
        peak = times[np.abs(echo_path).argmax()]
        shown = (times >= peak - _PATH_BEFORE_MS) & (times <= peak + _PATH_AFTER_MS)
        axes.plot(times[shown], echo_path[shown], linewidth=0.7)
        axes.margins(x=0)


def _label(axes: "Axes", title: str, unit: str, result: str | bool) -> None:
    axes.set_title(f"{title}: {result or 'none found'}", loc="left")
    axes.set_ylabel(unit)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.grid(alpha=0.3)
