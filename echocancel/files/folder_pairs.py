"""Which files in a folder belong together: `NAME_mic` with `NAME_far`, `NAME_lpb` or `NAME_ref`."""

import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from echocancel.formats.headers import HEADERLESS_SUFFIXES
from echocancel.formats.writing import CONTAINERS

_FAR_ROLES = ("far", "lpb", "ref")
_CLEAN_ROLE = "clean"
_PASSED_OVER = (_CLEAN_ROLE, "near")  # results, and the true near voices that test sets come with
# Formats that must be converted first are listed too, so that they are refused aloud and not passed over.
_AUDIO_SUFFIXES = {*CONTAINERS, *HEADERLESS_SUFFIXES, ".m4a", ".mp4", ".aac", ".webm", ".wma", ".amr", ".sph"}


@dataclass(frozen=True)
class Pair:
    name: str  # the microphone's file, from the top of the folder
    far: Path
    mic: Path
    out: Path


def find_pairs(source: Path, target: Path) -> tuple[list[Pair], dict[str, str]]:
    """The pairs under `source`, and for each audio file that has no place in one, the reason."""
    if not source.is_dir():
        raise ValueError(f"cannot read {source}: it is not a folder")
    source, target = source.resolve(), target.resolve()  # workers may run in another directory
    calls: dict[tuple[Path, str], tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
    pairs, strays = [], dict[str, str]()
    for path in _audio_files(source, target, strays):
        call, _, role = path.stem.rpartition("_")
        if role.lower() in ("mic", *_FAR_ROLES):
            calls[path.parent, call.casefold()][role.lower() == "mic"].append(path)
        elif role not in _PASSED_OVER:
            strays[str(path)] = "unpaired: its name ends in none of _mic, _far, _lpb and _ref"
    for (folder, _), (fars, mics) in calls.items():
        if len(fars) == len(mics) == 1:
            name = f"{mics[0].stem[: -len('mic')]}{_CLEAN_ROLE}.wav"
            pairs.append(Pair(str(mics[0]), source / fars[0], source / mics[0], target / folder / name))
        else:
            strays |= dict.fromkeys(map(str, mics or fars), _why_unpaired(fars, mics))
    if not pairs and not strays:
        raise ValueError(f"{source} holds no audio files; name them like call_mic.wav and call_far.wav")
    return pairs, strays


def _audio_files(source: Path, target: Path, unreadable: dict[str, str]) -> Iterator[Path]:
    """Paths from `source`, in order, leaving out hidden ones and the output folder."""

    def refused(error: OSError) -> None:
        unreadable[os.path.relpath(error.filename, source)] = f"cannot read it: {error.strerror}"

    for folder, folders, names in os.walk(source, onerror=refused):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(folder, name) != target)
        for name in sorted(names):
            if name[0] != "." and Path(name).suffix.lower() in _AUDIO_SUFFIXES:
                yield Path(folder, name).relative_to(source)


def _why_unpaired(fars: list[Path], mics: list[Path]) -> str:
    if not fars:
        return "unpaired: no file beside it has its name with _far, _lpb or _ref"
    if not mics:
        return "unpaired: no file beside it has its name with _mic"
    return f"ambiguous: keep one far end and one microphone of {', '.join(path.name for path in fars + mics)}"
