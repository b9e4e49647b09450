"""Whole folders, a pair to a task, on any `concurrent.futures` executor."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from echocancel.calls.findings import Finding
from echocancel.files.executors import stoppable
from echocancel.files.folder_pairs import Pair, find_pairs
from echocancel.files.processing import process_files
from echocancel.files.settings import Settings
from echocancel.formats.pipes import is_pipe
from echocancel.formats.writing import replacing_file

__all__ = ["Batch", "Outcome", "Settings"]


@dataclass(frozen=True)
class Outcome:
    """What became of one file. `refused` is for bad input, and `failed` for trouble while running."""

    name: str
    status: Literal["cleaned", "skipped", "refused", "failed"]
    error: str = ""
    warnings: tuple[Finding, ...] = ()


class Batch:
    """The work that is left in the folder `source`. Its length is how many outcomes `run` yields."""

    def __init__(self, source: str | Path, target: str | Path, settings: Settings | None = None) -> None:
        self._settings, self._target = settings or Settings(), Path(target)
        if self._target.exists() and not self._target.is_dir():
            raise ValueError(f"cannot write to {target}: it is not a folder")
        pairs, strays = find_pairs(Path(source), self._target, self._settings)
        self._known = [Outcome(name, "refused", reason) for name, reason in strays.items()]
        self._pending: list[Pair] = []
        for pair in pairs:
            if _is_finished(pair, self._settings):
                self._known.append(Outcome(pair.name, "skipped"))
            else:
                self._pending.append(pair)
        if self._pending:  # checks the settings once, and not in every worker
            self._settings.canceller(16_000, 1, 1)

    def __len__(self) -> int:
        return len(self._known) + len(self._pending)

    def run(self, executor: Executor) -> Iterator[Outcome]:
        """Yield each file's outcome as it becomes known. One file's trouble never stops the others."""
        yield from self._known
        futures = {executor.submit(_clean, pair, self._settings): pair for pair in self._pending}
        try:
            for future in as_completed(futures):
                try:
                    outcome = future.result()
                except Exception as error:  # each executor has its own errors for a worker that died
                    reason = (
                        f"its worker was lost or broke ({type(error).__name__}: {error}); run the batch again"
                    )
                    outcome = Outcome(futures[future].name, "failed", reason)
                yield outcome
        finally:
            for future in futures:
                future.cancel()
        _remove_leftovers(self._pending)


def _clean(pair: Pair, settings: Settings) -> Outcome:
    """The task that a worker runs. The record is written last, and marks the pair as finished."""
    try:
        with stoppable() as check_stop:
            if pipe := next(filter(is_pipe, (pair.far, pair.mic)), None):  # its writer may never come
                raise ValueError(f"cannot read {pipe}: it is a pipe; give it to `echocancel process`")
            job = _job(pair, settings)
            _check_outputs(pair)
            pair.out.parent.mkdir(parents=True, exist_ok=True)
            with replacing_file(_record(pair)) as temporary:
                summary = process_files(pair.far, pair.mic, pair.out, settings, progress=check_stop)
                output = {"bytes": pair.out.stat().st_size, "sha256": _digest(pair.out)}
                temporary.write_text(json.dumps(asdict(summary) | {"job": job} | output))
    except ValueError as error:
        return Outcome(pair.name, "refused", str(error))
    except OSError as error:
        return Outcome(pair.name, "failed", str(error))
    return Outcome(pair.name, "cleaned", warnings=summary.warnings)


def _record(pair: Pair) -> Path:
    return pair.out.with_suffix(".json")


def _check_outputs(pair: Pair) -> None:
    """Refuse to replace a file that no batch wrote, or that has been edited since."""
    record, foreign = _read_record(pair), None
    if record is None:
        foreign = next((path for path in (pair.out, _record(pair)) if path.exists()), None)
    elif pair.out.exists():
        digests = None, _digest(pair.out)  # A record may have none.
        is_same = record["bytes"] == pair.out.stat().st_size and record.get("sha256") in digests
        foreign = None if is_same else pair.out
    if foreign:
        raise ValueError(
            f"cannot write {foreign}: it is there already, and is not as batch wrote it; move it away, or"
            " choose another folder"
        )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_record(pair: Pair) -> dict[str, Any] | None:
    """None unless a batch has written one."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(_record(pair).read_text())
        if {"inputs", "settings"} <= set(record["job"]) and "bytes" in record:
            return dict(record)
    return None


def _job(pair: Pair, settings: Settings) -> dict[str, Any]:
    """All that an output depends on. Times are whole seconds, on which machines that share a disk agree."""
    inputs = [[path.name, path.stat().st_size, int(path.stat().st_mtime)] for path in (pair.far, pair.mic)]
    return {"inputs": inputs, "settings": json.loads(json.dumps(asdict(settings)))}  # as it is read back


def _is_finished(pair: Pair, settings: Settings) -> bool:
    record = _read_record(pair)
    try:
        return (
            record is not None
            and record["job"] == _job(pair, settings)
            and record["bytes"] == pair.out.stat().st_size
        )
    except OSError:
        return False


def _remove_leftovers(pairs: Iterable[Pair]) -> None:
    """Remove the hidden part-files, `.NAME.RANDOM.part`, that killed workers left beside these outputs."""
    names = {(path.parent, f".{path.name[:40]}") for pair in pairs for path in (pair.out, _record(pair))}
    for folder in {folder for folder, _ in names}:
        for part in folder.glob(".*.*.part"):
            if (folder, part.name.rsplit(".", 2)[0]) in names:
                with suppress(OSError):
                    part.unlink()
