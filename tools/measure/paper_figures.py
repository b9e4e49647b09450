"""Rerun Section IV of Liu and Grant's paper, draw its Figures 1 to 3, and print convergence and cost.

    python -m tools.measure.paper_figures [--out docs/images] [--trials 5] [--seed 0]

Needs the `plot` extra.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.signal import lfilter

from echocancel import filters
from echocancel.filters import AdaptiveFilter, misalignment_curve
from tools import script

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LENGTH, CLUSTERS = 1024, (slice(256, 288), slice(768, 800))
SAMPLES_PER_PATH, SNR_DB, POLE = 30_000, 30, 0.8
EVERY = 100  # samples between the points of a curve
CONVERGED_DB = -15
GROUP_SIZES = (1, 4, 16, 32, 64, 1024)

Stage = tuple[np.ndarray, np.ndarray, np.ndarray]  # far, mic and the true path
Curves = dict[str, np.ndarray]


def draw_trial(rng: np.random.Generator) -> list[Stage]:
    """Coloured noise through one cluster of Gaussian taps, and then through that and a second."""
    far = lfilter([1], [1, -POLE], rng.standard_normal(len(CLUSTERS) * SAMPLES_PER_PATH))
    path, stages = np.zeros(LENGTH), []
    for index, cluster in enumerate(CLUSTERS):
        path[cluster] = rng.standard_normal(len(path[cluster]))
        part = slice(index * SAMPLES_PER_PATH, (index + 1) * SAMPLES_PER_PATH)
        echo = lfilter(path, 1, far)[part]
        noise = echo.std() * 10 ** (-SNR_DB / 20) * rng.standard_normal(len(echo))
        stages.append((far[part], echo + noise, path.copy()))
    return stages


def mean_curve(make: Callable[..., AdaptiveFilter], trials: list[list[Stage]]) -> np.ndarray:
    """Misalignment in dB, averaged as a power. The filters' defaults are the paper's settings."""
    curves = []
    for stages in trials:
        adaptive = make(length=LENGTH)
        curves.append(np.concatenate([misalignment_curve(adaptive, *stage, every=EVERY) for stage in stages]))
    return 10 * np.log10(np.mean(10 ** (np.array(curves) / 10), axis=0))


def new_figure(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(8, height), layout="constrained")


def plot_paths(stages: list[Stage]) -> "Figure":
    figure = new_figure(3.6)
    panels = figure.subplots(2, 1, sharex=True, sharey=True)
    for axes, (_, _, path), title in zip(
        panels, stages, ("(a) One cluster", "(b) Two clusters"), strict=True
    ):
        axes.plot(np.arange(1, LENGTH + 1), path, linewidth=0.8)
        axes.set(title=title, ylabel="Amplitude", xlim=(1, LENGTH))
    panels[-1].set_xlabel("Tap")
    return figure


def plot_curves(curves: Curves, title: str) -> "Figure":
    figure = new_figure(4.4)
    axes = figure.subplots()
    for name, curve in curves.items():
        style = "--" if "MPAPA" in name else "-"  # memory changes little, so these lie on other curves
        axes.plot(EVERY * np.arange(len(curve) + 1), np.r_[0, curve], style, label=name, linewidth=1.3)
    axes.set(title=title, xlabel="Samples", ylabel="Normalized misalignment (dB)")
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    return figure


def print_convergence(curves: Curves) -> None:
    print(f"| Filter | Samples to {CONVERGED_DB} dB | Again after the change | Final misalignment (dB) |")
    print("| --- | ---: | ---: | ---: |")
    for name, curve in curves.items():
        halves = np.split(curve < CONVERGED_DB, len(CLUSTERS))
        counts = [str(EVERY * (1 + half.argmax())) if half.any() else "not reached" for half in halves]
        print(f"| {name} | {' | '.join(counts)} | {curve[-1]:.1f} |")


def print_costs(far: np.ndarray, mic: np.ndarray) -> None:
    print("\n| Filter | Microseconds a sample |\n| --- | ---: |")
    for name in "BSMPAPA", "BSPAPA", "MPAPA", "PAPA", "APA", "BSPNLMS", "PNLMS", "NLMS":
        adaptive, seconds = getattr(filters, name)(length=LENGTH), []
        for chunk in zip(np.split(far, 10), np.split(mic, 10), strict=True):
            start = time.perf_counter()
            adaptive.process(*chunk)
            seconds.append(time.perf_counter() - start)
        print(f"| {name} | {1e6 * min(seconds) / len(chunk[0]):.2f} |")


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images"), help="folder for the three PNGs")
    parser.add_argument("--trials", type=int, default=5, help="random paths and signals to average over")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if not 1 <= args.trials <= 1000 or args.seed < 0:
        parser.error("--trials must be from 1 to 1000, and --seed must not be negative")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {args.out}: {error.strerror}; choose another --out")

    rng = np.random.default_rng(args.seed)
    trials = [draw_trial(rng) for _ in range(args.trials)]
    figures = [plot_paths(trials[0])]  # first, so that a missing matplotlib is reported at once
    groups = {size: mean_curve(partial(filters.BSPAPA, group_size=size), trials) for size in GROUP_SIZES}
    by_size = {f"P = {size}": curve for size, curve in groups.items()}
    by_filter = {
        "APA": groups[LENGTH],
        "PAPA": groups[1],
        "MPAPA": mean_curve(filters.MPAPA, trials),
        "BS-PAPA": groups[32],
        "BS-MPAPA": mean_curve(filters.BSMPAPA, trials),
    }
    figures += (
        plot_curves(by_size, "BS-PAPA with different group sizes"),
        plot_curves(by_filter, "The five filters, with P = 32 for the block-sparse ones"),
    )
    for number, figure in enumerate(figures, 1):
        figure.savefig(args.out / f"paper-figure-{number}.png", dpi=90)
    print_convergence(by_size | by_filter)
    print_costs(*trials[0][0][:2])


if __name__ == "__main__":
    script.run(main, "plot")
