"""The saved-state file: a versioned .npz with no pickle. docs/saved-state.md gives the format."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from echocancel._atomic import replacing
from echocancel._limits import DEFAULT_TAIL_MS
from echocancel.engine.config import Config, checked_config

FORMAT_VERSION = 5
LOUDEST_PATH = 1e9  # a weight: the loudest microphone, over a far end too faint to count
MAX_BYTES = 1 << 29  # unpacked; the largest settings allowed make a little over 400 MB
_MAX_MAGNITUDE = 1e18  # float32 can still square it
_MIGRATED_LEAK = 1e-3  # low, so that no group of taps is dropped before the true figure is known

Learned = dict[str, np.ndarray]


def write_state(path: str | os.PathLike[str], config: Config, rooms: list[Learned]) -> None:
    """Write the settings, and what each microphone has learned."""
    arrays: dict[str, Any] = {name: np.stack([room[name] for room in rooms]) for name in rooms[0]}
    arrays["format_version"] = np.array(FORMAT_VERSION)
    arrays["settings"] = np.array(json.dumps(config.settings()))
    try:
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)
    except OSError as error:
        raise OSError(error.errno, f"cannot save the state: {error.strerror}", os.fspath(path)) from None


def read_state(path: str | os.PathLike[str]) -> tuple[Config, int, Learned]:
    """Return the settings, the format, and the arrays with the microphones along their first axis."""
    with Path(path).open("rb") as file:
        try:
            arrays = _read_arrays(file)
            version = int(arrays.pop("format_version"))
            if 1 <= version <= FORMAT_VERSION:
                settings = json.loads(str(arrays.pop("settings")))
                if version < 5 and settings["tail_ms"] == DEFAULT_TAIL_MS[settings["profile"]]:
                    settings["tail_ms"] = None  # These formats do not say whether it was given.
                return checked_config(**settings), version, arrays
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            raise damaged(path, f"{type(error).__name__}: {error}") from None
    raise ValueError(
        f"{os.fspath(path)} has state format {version}, and this echocancel reads 1 to {FORMAT_VERSION}; "
        "upgrade echocancel, or delete the file to learn the room afresh"
    )


def checked_arrays(
    path: str | os.PathLike[str], version: int, arrays: Learned, expected: Learned, config: Config
) -> Learned:
    """Return `arrays` in the present format. Raise unless each microphone's are sane, and fit `expected`."""
    mics = config.out_channels
    if version == 1 and config.profile == "room":
        try:
            arrays = _from_format_1(arrays, expected["weights"].shape[-1])
        except (KeyError, ValueError, TypeError, IndexError):
            raise damaged(path, "its weights are missing or do not fit its settings") from None
    for name, model in expected.items():
        found = arrays.get(name)
        if found is None or found.shape != (mics, *model.shape) or found.dtype.str[1:] != model.dtype.str[1:]:
            raise damaged(path, f"its {name} is missing or does not fit its settings")
        if not (np.abs(found) < _MAX_MAGNITUDE).all():
            raise damaged(path, f"its {name} holds impossible values")
    return arrays


def _from_format_1(arrays: Learned, taps: int) -> Learned:
    """Migrate format 1: its window spans only the tail, its certainty is of one weight, it has no leak."""
    weights, certainty = arrays["weights"], arrays["certainty"]
    return arrays | {
        "weights": np.pad(weights, ((0, 0), (0, 0), (0, 0), (0, taps - weights.shape[3]))),
        "certainty": (certainty / max(weights.shape[2] * weights.shape[3], 1)).astype(certainty.dtype),
        "leak": np.full_like(certainty, _MIGRATED_LEAK),
    }


def damaged(path: str | os.PathLike[str], cause: str) -> ValueError:
    return ValueError(
        f"{os.fspath(path)} is damaged or is not an echocancel state file ({cause[:200]}); "
        "choose another file, or delete it to learn the room afresh"
    )


def _read_arrays(file: io.BufferedReader) -> Learned:
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MB")
        # Reading each member whole makes zipfile verify its checksum.
        return {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }
