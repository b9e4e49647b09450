"""Make synthetic calls, pass them through the real filter, and keep what the network learns from."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft, signal

from echocancel._limits import DEFAULT_MAX_DELAY_MS
from echocancel.engine.config import checked_config
from echocancel.engine.room.profile import Room
from echocancel.engine.room.suppressor.band_features import FEATURES
from echocancel.engine.room.suppressor.bands import new_bands
from echocancel.engine.stages.filter_bank import OVERLAP, new_filter_bank
from echocancel.engine.stages.history import HIGH_PASS_HZ
from tools.train.calls import Call, make_call
from tools.train.sources import Material, read_clips

FEATURE_STEP = 1 / 32  # features are stored as int8
COMPRESSION = 0.3  # magnitudes are compared at this power, roughly as loudness grows
_SHARD_CALLS = 100
_NOISE_KEPT = 0.15  # the background's amplitude in the target, in calls that have an echo
_HELD_OUT = 10  # every tenth clip of speech is used only for validation


def band_powers(audio: np.ndarray, rate: int) -> np.ndarray:
    """Return (steps, BANDS): the power in the two hops that each step's gains are applied to."""
    bank = new_filter_bank(rate)
    hop, size = bank.hop, OVERLAP * bank.hop
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(audio, (size - 2 * hop, hop)), size)[::hop]
    window = bank.analysis_window.ravel() * np.exp(-1j * np.pi * np.arange(size) / size).astype(np.complex64)
    powers = np.abs(fft.fft(frames * window)[:, : size // 2]) ** 2
    bands = new_bands(size // 2)
    pooling = (bands.band_of[: size // 2, np.newaxis] == np.arange(bands.shares.size)) * bands.shares.ravel()
    return 0.5 * (powers[0::2] + powers[1::2]) @ pooling


def run_filter(call: Call, known_room: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the features at each step, and the filter's output lined up with the microphone."""
    config = checked_config(call.rate, "room", "off", call.far.shape[1], 1, None, DEFAULT_MAX_DELAY_MS)
    room, step = Room(config), call.rate // 100
    lag = room.latency_samples
    far, mic = (np.pad(audio, ((0, lag), (0, 0))) for audio in (call.far, call.mic[:, np.newaxis]))
    out = np.zeros(len(mic), np.float32)
    if known_room:
        earlier = Room(config)
        earlier.process(far, mic, out)
        room.restore(earlier.learned())
    features, values = (
        np.zeros((len(mic) // step, FEATURES), np.float32),
        room.stages.suppressor.features.values,
    )
    for index in range(len(features)):
        part = slice(index * step, (index + 1) * step)
        room.process(far[part], mic[part], out[part])
        features[index] = values
    return features[: len(call.mic) // step], out[lag:]


def example(rng: np.random.Generator, material: Material, rough: bool = False) -> dict[str, np.ndarray]:
    call = make_call(rng, material, rough)
    features, out = run_filter(call, known_room=rng.random() < 0.12)
    high_pass = signal.butter(2, HIGH_PASS_HZ, "highpass", fs=call.rate)
    voice, noise = (
        band_powers(signal.lfilter(*high_pass, part).astype(np.float32), call.rate)
        for part in (call.voice, call.noise)
    )
    error = band_powers(out, call.rate)
    target = np.minimum(voice + noise * (_NOISE_KEPT**2 if call.has_echo else 1), error)
    loudness = voice[:, 2:].mean(axis=1)
    speaking = loudness > max(2e-3 * np.quantile(loudness, 0.98), 0.5 * np.median(noise[:, 2:].mean(axis=1)))
    # Errors are judged against the voice; with no voice, against a level that one would have had.
    unit = loudness[speaking].mean() if speaking.any() else 0.3 * band_powers(call.mic, call.rate).mean()
    return {
        "features": np.rint(features / FEATURE_STEP).clip(-127, 127).astype(np.int8),
        "error": ((error / (unit + 1e-14)) ** (COMPRESSION / 2)).astype(np.float16),
        "target": ((target / (unit + 1e-14)) ** (COMPRESSION / 2)).astype(np.float16),
        "speaking": speaking,
    }


def write_shard(material: Material, out: Path, seed: int, calls: int, rough: bool, number: int) -> Path:
    """Shard 0 is for validation, and has voices of its own where a folder has enough."""
    speech = [
        [clip for i, clip in enumerate(clips) if (i % _HELD_OUT == _HELD_OUT - 1) == (number == 0)] or clips
        for clips in material.speech
    ]
    material = Material(speech, material.rooms, material.noise)
    examples = [example(np.random.default_rng([seed, number, i]), material, rough) for i in range(calls)]
    path = out / f"{number:04}.npz"
    arrays: dict[str, Any] = {name: np.stack([e[name] for e in examples]) for name in examples[0]}
    np.savez(path, **arrays)
    return path


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="folder for the examples; about 1 MB a call")
    parser.add_argument("--speech", type=Path, nargs="+", required=True, help="folders; real voices first")
    parser.add_argument("--rooms", type=Path, required=True, help="folder of impulse responses")
    parser.add_argument("--noise", type=Path, required=True, help="file or folder")
    parser.add_argument("--calls", type=int, default=8000)
    parser.add_argument("--rough", action="store_true", help="mostly halls, mangled echo and clipping")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=None, help="processes; default: one a core")
    args = parser.parse_args(argv)
    material = Material([read_clips(p) for p in args.speech], read_clips(args.rooms), read_clips(args.noise))
    args.out.mkdir(parents=True, exist_ok=True)
    size = min(args.calls, _SHARD_CALLS)
    with ProcessPoolExecutor(args.jobs) as pool:
        for path in pool.map(
            partial(write_shard, material, args.out, args.seed, size, args.rough),
            range(args.calls // size + 1),
        ):
            print(path, flush=True)


if __name__ == "__main__":
    main()
