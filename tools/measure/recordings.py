"""A folder of recorded calls, and the options with which the comparisons choose calls and cancellers."""

import argparse
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from echocancel._limits import SUPPRESSIONS
from echocancel.files.folder_pairs import Pair, find_pairs
from echocancel.formats.writing import CONTAINERS
from tools import script
from tools.audio import SAMPLES, fit, level_db, read, with_level
from tools.measure.peers import PEERS

MIN_SECONDS = 2  # STOI and AECMOS need some audio in each half
VOICE_DBFS = (-38, -24)  # a voice mixed in is as loud as the echo, within what people produce
SILENCE_BELOW_PEAK = 0.05  # an utterance is trimmed to its first and last samples above this


@dataclass(frozen=True)
class Call:
    name: str
    far: np.ndarray
    mic: np.ndarray
    rate: int

    @property
    def talk(self) -> str:
        """Who talks, from the AEC Challenge's names: "far", "near", or else "both"."""
        return "far" if "farend" in self.name else "near" if "nearend" in self.name else "both"

    @property
    def second_half(self) -> slice:
        return slice(len(self.mic) // 2, None)


def add_options(parser: argparse.ArgumentParser, peers: Sequence[str], suppressions: Sequence[str]) -> None:
    parser.add_argument("folder", type=Path, help="pairs of <name>_mic and <name>_far, _lpb or _ref")
    parser.add_argument("--speech", type=Path, help="utterances to mix in (default: the samples' voice)")
    parser.add_argument("--match", nargs="+", default=[""], metavar="TEXT", help="only names with this text")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=peers)
    parser.add_argument("--suppression", nargs="*", choices=SUPPRESSIONS, default=suppressions)
    parser.add_argument("--clips", action="store_true", help="print a row for every clip too")


def find(folder: Path, match: Sequence[str]) -> dict[str, Pair]:
    """By name, the pairs that `echocancel batch` would clean and that have one of `match` in their name."""
    pairs, strays = find_pairs(folder, target=Path(os.devnull))
    for name, reason in strays.items():
        script.note(f"{name} is left out; {reason}")
    named = {"-".join(Path(pair.name).parts).rpartition("_")[0]: pair for pair in pairs}
    chosen = {name: pair for name, pair in named.items() if any(text in name for text in match)}
    if not chosen:
        raise ValueError(f"{folder} has no pair of recordings to score: check the names and --match")
    return chosen


def load(name: str, pair: Pair) -> Call:
    """Both ends at the microphone's rate, cut to one length."""
    mic, rate = read(pair.mic)
    far = read(pair.far, rate)[0]
    frames = min(len(far), len(mic))
    if frames < MIN_SECONDS * rate:
        raise ValueError(f"{name} is too short to score: give at least {MIN_SECONDS} s")
    return Call(name, far[:frames], mic[:frames], rate)


def utterances(folder: Path | None) -> list[Path]:
    if folder is None:
        return [SAMPLES / "call_near.wav"]
    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in CONTAINERS)
    if not paths:
        raise ValueError(f"{folder} has no audio files: give a folder of WAV, FLAC or Ogg files")
    return paths


def words(rng: np.random.Generator, speech: Sequence[Path], frames: int, rate: int) -> np.ndarray:
    """Utterances drawn from `speech`, trimmed, levelled and joined."""
    voice = np.empty(0, np.float32)
    while len(voice) < frames:
        path = speech[int(rng.integers(len(speech)))]
        utterance = read(path, rate)[0]
        if not utterance.any():
            raise ValueError(f"{path} is silent: remove it from the speech folder")
        audible = np.flatnonzero(np.abs(utterance) > SILENCE_BELOW_PEAK * np.abs(utterance).max())
        voice = np.append(voice, with_level(utterance[audible[0] : audible[-1] + 1], 0))
    return voice[:frames]


def mix_in_voice(call: Call, speech: Sequence[Path]) -> tuple[np.ndarray, np.ndarray]:
    """The microphone with a known voice added over its second half, and that voice.

    The call's name picks the utterances, so a clip scores the same whatever else is in the folder.
    """
    rng = np.random.default_rng(zlib.crc32(call.name.encode()))
    start = call.second_half.start
    voice = words(rng, speech, len(call.mic) - start, call.rate)
    voice = with_level(voice, float(np.clip(level_db(call.mic), *VOICE_DBFS)))
    return np.clip(call.mic + fit(voice, len(call.mic), start), -1, 1), voice
