"""The recordings that synthetic calls are made of."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile as sf
from numpy.random import Generator

from echocancel._atomic import replacing

Clip = tuple[np.ndarray, int]

_HELD_OUT = 10  # Every tenth clip of each kind is used only for validation.
_SUFFIXES = (".flac", ".opus", ".ogg", ".wav")


class Material(NamedTuple):
    speech: list[Clip]  # one for each voice
    singing: list[Clip]
    instruments: list[Clip]
    rooms: list[Clip]
    noise: list[Clip]
    music: list[Clip]
    typing: list[Clip]

    def part(self, held_out: bool) -> "Material":
        """Return the clips for validation, or the others. A kind with too few to split serves both."""

        def chosen(clips: list[Clip]) -> list[Clip]:
            return [
                clip for i, clip in enumerate(clips) if (i % _HELD_OUT == _HELD_OUT - 2) == held_out
            ] or clips

        return Material(*map(chosen, self))


def _files(folder: Path, kind: str) -> list[Path]:
    place, pattern = (folder / "noise", "keystrokes*") if kind == "typing" else (folder / kind, "*")
    files = sorted(path for path in place.rglob(pattern) if path.suffix.lower() in _SUFFIXES)
    if not files:
        raise ValueError(f"{place} holds no audio named {pattern}; add {', '.join(_SUFFIXES)} files")
    return files


def describe_material(folder: Path) -> dict[str, int | str]:
    """Return how many files there are of each kind, and a digest of their contents."""
    files, digest = {kind: _files(folder, kind) for kind in Material._fields}, hashlib.sha256()
    for paths in files.values():
        for path in paths:
            digest.update(path.read_bytes())
    return {**{kind: len(paths) for kind, paths in files.items()}, "sha256": digest.hexdigest()}


def decode_material(folder: Path, out: Path) -> None:
    """Write the first channel of every file into the folder `out`, unless that has been done."""
    out.mkdir(parents=True, exist_ok=True)
    for kind in Material._fields:
        if not (out / f"{kind}.json").exists():
            clips = [sf.read(path, dtype="float32", always_2d=True) for path in _files(folder, kind)]
            np.save(out / f"{kind}.npy", np.concatenate([audio[:, 0] for audio, _ in clips]))
            with replacing(out / f"{kind}.json") as temporary:
                temporary.write_text(json.dumps([(len(audio), rate) for audio, rate in clips]))


def read_material(decoded: Path) -> Material:
    """Map what `decode_material` wrote into memory, where all processes share it."""

    def clips(kind: str) -> list[Clip]:
        lengths, rates = zip(*json.loads((decoded / f"{kind}.json").read_text()), strict=True)
        audio = np.asarray(np.load(decoded / f"{kind}.npy", mmap_mode="r"))
        return list(zip(np.split(audio, np.cumsum(lengths)[:-1]), rates, strict=True))

    return Material(*map(clips, Material._fields))


def pick(rng: Generator, clips: list[Clip], power: float = 0.85) -> Clip:
    """Return a clip, with odds that go as its length to `power`."""
    odds = np.array([len(audio) / rate for audio, rate in clips]) ** power
    return clips[rng.choice(len(clips), p=odds / odds.sum())]
