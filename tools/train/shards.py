"""Keeps examples on disk, in files of a few calls each."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from echocancel._atomic import replacing
from tools.train.synthetic.material import Material


class Kind(NamedTuple):
    """A set of examples."""

    name: str  # which also seeds its calls
    shards: int
    example: Callable[[np.random.Generator, Material], np.ndarray]
    held_out_shards: int
    calls: int = 32  # in each shard


def shard_path(folder: Path, kind: Kind, held_out: bool, number: int) -> Path:
    return folder / f"{'held-out' if held_out else 'training'}-{kind.name}-{number:04}.npy"


def write_shard(material: Material, folder: Path, seed: int, kind: Kind, held_out: bool, number: int) -> None:
    """A shard that is already there is kept, so a run that was stopped goes on."""
    path = shard_path(folder, kind, held_out, number)
    if not path.exists():
        seeds, part = (
            ([seed, *kind.name.encode(), held_out, number, i] for i in range(kind.calls)),
            material.part(held_out),
        )
        calls = np.stack([kind.example(np.random.default_rng(each), part) for each in seeds])
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.save(file, calls)


def read_calls(folder: Path, kind: Kind, held_out: bool) -> list[np.ndarray]:
    numbers = range(kind.held_out_shards if held_out else kind.shards)
    shards = (np.load(shard_path(folder, kind, held_out, number), mmap_mode="r") for number in numbers)
    return [call for shard in shards for call in np.asarray(shard)]
