"""Spectrograms of one call, stacked on one scale, to see what each canceller left and what it cut."""

from pathlib import Path

import numpy as np
from scipy import signal

from echocancel._atomic import replacing
from tools.audio import POWER_FLOOR, resample

RATE = 16_000  # speech and its echo lie below 8 kHz
WINDOW = 512  # 32 ms resolves a voice's harmonics
RANGE_DB = (-100, -25)


def draw_call(path: Path, title: str, signals: dict[str, np.ndarray], rate: int) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 0.6 + 1.7 * len(signals)), layout="constrained")
    axes = figure.subplots(len(signals), sharex=True)
    for panel, (label, audio) in zip(axes, signals.items(), strict=True):
        hertz, seconds, power = signal.spectrogram(
            resample(audio, rate, RATE), RATE, "hann", WINDOW, 3 * WINDOW // 4, scaling="spectrum"
        )
        image = panel.pcolormesh(seconds, hertz / 1000, 10 * np.log10(power + POWER_FLOOR), cmap="magma")
        image.set_clim(*RANGE_DB)
        panel.set_title(label, loc="left", fontsize=10)
        panel.set_ylabel("kHz")
    axes[-1].set_xlabel("Seconds")
    figure.colorbar(image, ax=axes, label="dBFS", aspect=50, pad=0.01)
    figure.suptitle(title, parse_math=False)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png")
