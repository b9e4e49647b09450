"""Which files in a folder belong together: `NAME_mic` with `NAME_far`, `NAME_lpb` or `NAME_ref`."""

import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from echocancel.files.settings import Settings
from echocancel.formats.raw import HEADERLESS_SUFFIXES
from echocancel.formats.writing import CONTAINERS

_FAR_ROLES = ("far", "lpb", "ref")
_CLEAN_ROLE = "clean"
_PASSED_OVER = (_CLEAN_ROLE, "near")  # results, and the true near voices that test sets come with
_AUDIO_SUFFIXES = {*CONTAINERS, ".m4a", ".mp4", ".webm", ".raw", ".pcm", ".aac", ".wma", ".amr", ".sph"}
# Videos, and names that other things go by too. They count only where they complete a pair, or try to.
_SECOND_CHOICES = {
    *HEADERLESS_SUFFIXES,
    *(".mkv", ".mka", ".mov", ".m4v", ".m4b", ".3gp", ".3ga", ".weba", ".flv", ".avi", ".ts", ".ac3", ".spx"),
} - _AUDIO_SUFFIXES


@dataclass(frozen=True)
class Pair:
    name: str  # the microphone's file, from the top of the folder
    far: Path
    mic: Path
    out: Path


def find_pairs(
    source: Path, target: Path, settings: Settings | None = None
) -> tuple[list[Pair], dict[str, str]]:
    """The pairs under `source`, and for each audio file that has no place in one, the reason.

    If `settings` names a track for each end, a file with no role in its name is a pair by itself.
    """
    both_ends = settings is not None and None not in (settings.far_track, settings.mic_track)
    if not source.is_dir():
        raise ValueError(f"cannot read {source}: it is not a folder")
    source, target = source.resolve(), target.resolve()  # workers may run in another directory
    calls: dict[tuple[Path, str], tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
    pairs, strays = [], dict[str, str]()
    for path in _audio_files(source, target, strays):
        call, _, role = path.stem.rpartition("_")
        if role.lower() in ("mic", *_FAR_ROLES):
            calls[path.parent, call.casefold()][role.lower() == "mic"].append(path)
        elif role in _PASSED_OVER:
            continue
        elif both_ends:
            for end in calls[path.parent, path.stem.casefold()]:
                end.append(path)
        elif not _is_second_choice(path):
            strays[str(path)] = "unpaired: its name ends in none of _mic, _far, _lpb and _ref"
    for (folder, _), ends in calls.items():
        fars, mics = ([path for path in end if not _is_second_choice(path)] or end for end in ends)
        if len(fars) == len(mics) == 1:
            call = f"{mics[0].stem}_" if fars == mics else mics[0].stem[: -len("mic")]
            name = f"{call}{_CLEAN_ROLE}.wav"
            pairs.append(Pair(str(mics[0]), source / fars[0], source / mics[0], target / folder / name))
        else:
            strays |= dict.fromkeys(map(str, mics or fars), _why_unpaired(fars, mics))
    if not pairs and not strays:
        raise ValueError(
            f"{source} holds no audio files to pair; name them like call_mic.wav and call_far.wav, or for"
            " files that hold both ends, give --far-track and --mic-track"
        )
    return pairs, strays


def _audio_files(source: Path, target: Path, unreadable: dict[str, str]) -> Iterator[Path]:
    """Paths from `source`, in order, leaving out hidden ones and the output folder."""

    def refused(error: OSError) -> None:
        unreadable[os.path.relpath(error.filename, source)] = f"cannot read it: {error.strerror}"

    for folder, folders, names in os.walk(source, onerror=refused):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(folder, name) != target)
        for name in sorted(names):
            if name[0] != "." and Path(name).suffix.lower() in _AUDIO_SUFFIXES | _SECOND_CHOICES:
                yield Path(folder, name).relative_to(source)


def _is_second_choice(path: Path) -> bool:
    return path.suffix.lower() in _SECOND_CHOICES


def _why_unpaired(fars: list[Path], mics: list[Path]) -> str:
    if not fars:
        return "unpaired: no file beside it has its name with _far, _lpb or _ref"
    if not mics:
        return "unpaired: no file beside it has its name with _mic"
    names = dict.fromkeys(path.name for path in fars + mics)
    return f"ambiguous: keep one far end and one microphone of {', '.join(names)}"
