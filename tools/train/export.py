"""Writes the weights files, each with a record of how it was made and of the features that it knows."""

import json
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from echocancel._atomic import replacing
from echocancel._native.border import forget_templates
from echocancel.engine.room.suppressor import network
from tools.train.fingerprint import fingerprint

Record = dict[str, Any]


@contextmanager
def engine_reading(folder: Path) -> Iterator[None]:
    """Meanwhile, new cancellers take their weights from `folder`."""
    shipped, network.WEIGHTS_FOLDER = network.WEIGHTS_FOLDER, folder
    forget_templates()
    try:
        yield
    finally:
        network.WEIGHTS_FOLDER = shipped
        forget_templates()


def write_weights(path: Path, arrays: dict[str, np.ndarray]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def commit() -> str:
    """Return the commit of this clone, marked if the engine or the recipe differs from it."""

    def git(*arguments: str) -> str:
        folder = Path(__file__).parents[2]
        return subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True).stdout.strip()

    if not shutil.which("git") or not (head := git("rev-parse", "--verify", "--quiet", "HEAD")):
        return "unknown"
    changed = git("status", "--porcelain", "echocancel/*.py", "tools/train")
    return f"{head}, with changes" if changed else head


def export(networks: dict[str, dict[str, np.ndarray]], records: dict[str, Record], folder: Path) -> None:
    """Write each of the `networks` into `folder`. The fingerprints are taken with all of them at work."""
    with TemporaryDirectory() as temporary, engine_reading(Path(temporary)):
        for name, arrays in networks.items():
            write_weights(network.weights_file(name), arrays)
        prints = {name: fingerprint(denoising=name == "noise") for name in networks}
    for name, arrays in networks.items():
        notes = {"record": np.array(json.dumps(records[name])), "fingerprint": prints[name]}
        write_weights(folder / f"{name}.npz", arrays | notes)


def read_record(path: Path) -> Record:
    with np.load(path) as file:
        return json.loads(str(file["record"]))
