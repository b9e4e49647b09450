"""Keeps examples on disk, in files of a few calls each."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from echocancel._atomic import replacing
from tools.train.synthetic.sources import Material, read_material

_SHARD_CALLS, _HELD_OUT_SHARDS = 50, 4


class Kind(NamedTuple):
    name: str
    stream: int  # of random numbers
    calls: int
    example: Callable[[np.random.Generator, Material], np.ndarray]


_read_once = cache(read_material)  # for each process: decoding it takes a minute


def _stem(kind: str, held_out: bool) -> str:
    return f"{'held-out' if held_out else 'training'}-{kind}"


def _write_shard(folder: Path, out: Path, seed: int, kind: Kind, held_out: bool, number: int) -> None:
    path = out / f"{_stem(kind.name, held_out)}-{number:04}.npy"
    if not path.exists():
        material = _read_once(folder).part(held_out)
        seeds = ([seed, kind.stream, held_out, number, i] for i in range(_SHARD_CALLS))
        calls = np.stack([kind.example(np.random.default_rng(each), material) for each in seeds])
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.save(file, calls)


def write_examples(folder: Path, out: Path, seed: int, kind: Kind, jobs: int | None) -> None:
    """Fill `out` with calls of one kind, and a few more to hold out.

    Shards that are already there are kept, so a run that was stopped goes on.
    """
    out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(jobs) as pool:
        for held_out, shards in (True, _HELD_OUT_SHARDS), (False, kind.calls // _SHARD_CALLS):
            list(pool.map(partial(_write_shard, folder, out, seed, kind, held_out), range(shards)))


def read_calls(folder: Path, kind: str, held_out: bool) -> list[np.ndarray]:
    paths = sorted(folder.glob(f"{_stem(kind, held_out)}-*.npy"))
    return [call for path in paths for call in np.load(path, mmap_mode="r")]
