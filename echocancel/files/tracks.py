"""Several people's tracks, each written without the others. Each ordered pair is a job of `process`'s."""

import time
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from echocancel._limits import DEFAULT_MAX_DELAY_MS, MAX_FAR_CHANNELS, MAX_RATE
from echocancel.calls.findings import Finding, finding
from echocancel.files import report as reporting
from echocancel.files.cleaning.job import Cleaning, Progress
from echocancel.files.lining_up.echo_tracking import MAX_STEP_SECONDS
from echocancel.files.lining_up.survey import Survey, survey
from echocancel.files.lining_up.turns import Turns
from echocancel.files.settings import Settings
from echocancel.formats.pipes import is_pipe
from echocancel.formats.reader import Reader
from echocancel.formats.reading import open_recording
from echocancel.formats.recording import (
    BLOCK_FRAMES,
    Piece,
    Pieces,
    Recording,
    TrackChoice,
    channels_in_words,
    input_name,
)
from echocancel.formats.sources import same_input
from echocancel.formats.writing import (
    CONTAINERS,
    MEDIA_CONTAINERS,
    check_destination,
    choose_encoding,
    naming_output,
    writing_audio,
)

MAX_TRACKS = 16
_OF_A_TRACK = ("clipping", "bad_samples", "missing_audio")  # The other warnings speak of a far end.


@dataclass(frozen=True)
class Other:
    """Another person's sound in a track. The fields of these three classes are the keys of `--json`."""

    track: str
    delay_ms: float | None  # from that track to this one, as they are
    drift_ppm: float | None
    removed_db: float | None


@dataclass(frozen=True)
class Track:
    name: str
    output: str
    seconds: float
    others: tuple[Other, ...]  # that it held
    warnings: tuple[Finding, ...]


@dataclass(frozen=True)
class TracksSummary:
    tracks: tuple[Track, ...]
    times_real_time: float


class _Chain:
    """One track through a canceller for each other track that it holds, one after another."""

    def __init__(self, name: str, own: Recording, settings: Settings) -> None:
        self.name, self.own, self.cleaned, self.frames = name, own, own, 0
        self._settings, self._cleanings = settings, dict[str, Cleaning]()
        self._warnings, self._found = list[Finding](), dict[_Chain, Survey]()
        self._turns = dict[_Chain, Turns]()

    def look_for(self, other: "_Chain", progress: Callable[[], None]) -> None:
        found = survey(other.own, self.own, DEFAULT_MAX_DELAY_MS, lambda _: progress())
        self.frames = found.mic_frames or 0
        if (found.pieces or found.returns) and found.is_copy:
            message = f"{other.name} is the same audio, so it was not removed"
            self._warnings.append(
                finding("same_file", "files", message=message, remedy="leave one of them out")
            )
        elif found.pieces or found.returns:
            self._found[other] = found
            if not found.direction.one_way:  # Without that proof, they are taken to hold each other's voices.
                self._turns[other] = Turns(found)

    def remove_others(self) -> None:
        """Call it once every track has looked for the others."""
        for other, turns in self._turns.items():
            turns.confirm(
                self._turns.values(), (each for third, each in other._turns.items() if third is not self)
            )
        for other, found in self._found.items():
            self._remove(other, found, self._turns.get(other))

    def _remove(self, other: "_Chain", found: Survey, turns: Turns | None) -> None:
        own, far = self.own, other.own
        canceller = self._settings.canceller(own.rate, len(far.channels), len(own.channels))
        cleaning = Cleaning(far, self.cleaned, canceller, True, surveyed=found, turns=turns, original=own)
        self._cleanings[other.name] = cleaning

        def decode() -> Pieces:
            return (Piece(block.out, own.rate) for block in cleaning.blocks())

        self.cleaned = replace(
            own, channels=tuple(range(len(own.channels))), decode=decode, start_seconds=0.0
        )

    def summary(self, output: Path) -> Track:
        summaries = {name: cleaning.summary("") for name, cleaning in self._cleanings.items()}
        others = [Other(name, s.delay_ms, s.drift_ppm, s.echo_removed_db) for name, s in summaries.items()]
        warnings = [found for s in summaries.values() for found in s.warnings if found.code in _OF_A_TRACK]
        warnings = [
            *self._warnings,
            *{(w.code, w.code != "clipping" and w.message): w for w in warnings}.values(),
        ]
        for name, each in summaries.items():
            if each.echo_left:
                message = f"some of {name} stays, first at {each.echo_left[0][0]:.1f} s"
                warnings.append(finding("echo_left", "files", message=message, remedy="listen there"))
        if not (others or self._warnings):
            remedy = f"that is normal with headsets; otherwise they must start within {MAX_STEP_SECONDS} s"
            warnings.append(
                finding("no_echo", "files", message="no other track was found in it", remedy=remedy)
            )
        held = tuple(other for other in others if other.delay_ms is not None)
        return Track(self.name, str(output), self.frames / self.own.rate, held, tuple(warnings))


def clean_tracks(
    paths: Sequence[Path],
    folder: Path,
    settings: Settings,
    report: Path | None = None,
    progress: Progress = lambda *_: None,
) -> TracksSummary:
    """Write each of `paths` to `folder`, under its own name. The tracks of a single file are its channels.

    Bad input raises `ValueError` and a failure to write raises `OSError`. Neither leaves part of a file.
    """
    started = time.perf_counter()
    with ExitStack() as stack:
        recordings = _open_all(paths, stack)
        files = [_chains_of(recording, len(paths) == 1, settings) for recording in recordings]
        outputs = _outputs(recordings, folder, report)
        chains = [chain for file in files for chain in file]
        pairs = [(chain, other) for chain in chains for other in chains if other is not chain]
        for done, (chain, other) in enumerate(pairs):
            chain.look_for(other, partial(progress, "lining up", done, len(pairs)))
        for chain in chains:
            chain.remove_others()
        pictures = {chain: reporting.Spectrograms(chain.frames, chain.own.rate) for chain in chains if report}
        total, written = sum(file[0].frames for file in files), 0
        for recording, file, output in zip(recordings, files, outputs, strict=True):
            for frames in stack.enter_context(closing(_write(recording, file, output, pictures))):
                progress("cleaning", written := written + frames, total)
    tracks = tuple(
        chain.summary(output) for file, output in zip(files, outputs, strict=True) for chain in file
    )
    if report is not None:
        reporting.draw_tracks(report, {chain.name: picture for chain, picture in pictures.items()})
    longest = max(track.seconds for track in tracks)
    return TracksSummary(tracks, round(longest / (time.perf_counter() - started), 1))


def _open_all(paths: Sequence[Path], stack: ExitStack) -> list[Recording]:
    if len(paths) > MAX_TRACKS:
        raise ValueError(f"{len(paths)} tracks are over the limit of {MAX_TRACKS}; give those of one table")
    for index, path in enumerate(paths):
        if is_pipe(path):
            raise ValueError(
                f"{input_name(path)} is a pipe, and tracks are read several times; save it first"
            )
        if any(same_input(path, other) for other in paths[:index]):
            raise ValueError(f"{path} is given twice; for the channels of one file, give it once")
    one = TrackChoice(options="ffmpeg's -map, to make a file of each,")
    return [stack.enter_context(open_recording(path, None, max_rate=MAX_RATE, track=one)) for path in paths]


def _chains_of(recording: Recording, by_channel: bool, settings: Settings) -> list[_Chain]:
    count, name = len(recording.channels), recording.path.name
    if not by_channel and count <= MAX_FAR_CHANNELS:
        return [_Chain(name, recording, settings)]
    if not (by_channel and 2 <= count <= MAX_TRACKS):
        raise ValueError(
            f"cannot use {recording.name}, which is {channels_in_words(count)}: give 2 to {MAX_TRACKS} files"
            f" of up to {MAX_FAR_CHANNELS} channels, or one with a channel for each of as many people"
        )
    return [
        _Chain(f"channel {c + 1}", replace(recording, channels=(c,)), settings) for c in recording.channels
    ]


def _outputs(recordings: list[Recording], folder: Path, report: Path | None) -> list[Path]:
    """A format that cannot be written becomes WAV."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot write to {folder}: it is a file; give the name of a folder")
    with naming_output(folder):
        folder.mkdir(parents=True, exist_ok=True)
    taken, outputs = {f"track {each.name}": each.path for each in recordings}, []
    for recording in recordings:
        path = recording.path
        output = folder / (
            path.name if path.suffix.lower() in CONTAINERS | MEDIA_CONTAINERS else f"{path.name}.wav"
        )
        check_destination(output, taken)
        choose_encoding(output, recording, 0)
        taken[f"output for {recording.name}"] = output
        outputs.append(output)
    if report is not None:
        check_destination(report, taken)
        reporting.check_can_draw(report)
    return outputs


def _write(
    recording: Recording,
    chains: list[_Chain],
    output: Path,
    pictures: dict[_Chain, reporting.Spectrograms],
) -> Generator[int, None, None]:
    """Yield the frames of each block as it is written."""
    frames, rate = chains[0].frames, recording.rate
    with ExitStack() as stack:
        write = stack.enter_context(
            writing_audio(output, choose_encoding(output, recording, frames), recording)
        )
        cleaned = {chain: stack.enter_context(Reader(chain.cleaned, rate)) for chain in chains}
        originals = {chain: stack.enter_context(Reader(chain.own, rate)) for chain in chains if pictures}
        for start in range(0, frames + 1, BLOCK_FRAMES):  # Asking for more than there is ends each job.
            blocks = {chain: reader.read(BLOCK_FRAMES)[: frames - start] for chain, reader in cleaned.items()}
            write(np.hstack(list(blocks.values())))
            for chain, reader in originals.items():
                pictures[chain].add(reader.read(len(blocks[chain])), blocks[chain])
            yield min(BLOCK_FRAMES, frames - start)
