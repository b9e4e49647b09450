"""Builds the library: every entry of the package, for each of a target's CPUs."""

import json
import multiprocessing
import os
import shutil
import tempfile
from collections.abc import Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from echocancel._atomic import replacing
from echocancel._native import library
from tools.compile import linking
from tools.compile.builtin import Signature, signature_of
from tools.compile.targets import Target

_MOST_WORKERS = 4  # each takes some 300 MB, and there are few entries


class Entry(NamedTuple):
    module: str
    name: str
    example: int


class Translated(NamedTuple):
    signature: Signature
    bitcode: bytes


def entries() -> list[Entry]:
    """Every `entry` in the kernels' sources, once for each of its examples."""
    found = []
    for path in library.sources():
        name = ".".join(path.relative_to(library.PACKAGE.parent).with_suffix("").parts)
        for function in vars(import_module(name.removesuffix(".__init__"))).values():
            if getattr(function, "__module__", None) == name and hasattr(function, "examples"):
                found += [Entry(name, function.__name__, i) for i in range(len(function.examples()))]
    return sorted(found, key=lambda entry: not entry.module.endswith(".loop"))  # the longest jobs first


def manifest(variants: Sequence[str], checked: bool) -> dict[str, Any]:
    return {
        "sources": library.digest(library.sources()),
        "compiler": library.digest(sorted(Path(__file__).parent.rglob("*.py"))),
        "variants": list(variants),
        "checked": checked,
    }


def is_current(path: Path, target: Target, checked: bool = False) -> bool:
    """Whether `path` holds what `build` would put there. It is read and not loaded, so it can be replaced."""
    wanted = json.dumps(manifest(list(target.cpus), checked)).encode()
    return path.is_file() and wanted in path.read_bytes()


def build(libraries: dict[Path, Target], checked: bool = False) -> None:
    """Write each library whole or not at all. The kernels are translated once for all of them."""
    from tools.compile import machine_code

    manifests = {path: manifest(list(target.cpus), checked) for path, target in libraries.items()}
    workers = min(os.cpu_count() or 1, _MOST_WORKERS)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        objects: dict[Path, dict[str, Future[bytes]]] = {path: {} for path in libraries}
        for done in as_completed([pool.submit(_translate, entry, checked) for entry in entries()]):
            signature, bitcode = done.result()
            for path, target in libraries.items():
                for variant in target.cpus:
                    job = pool.submit(machine_code.entry_object, bitcode, signature, target, variant)
                    objects[path][f"{signature.symbol}-{variant}"] = job
        for path, target in libraries.items():
            code = [job.result() for _, job in sorted(objects[path].items())]
            write_library(path, [machine_code.common_object(manifests[path], target), *code], target)


def write_library(path: Path, objects: list[bytes], target: Target) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{number}.o") for number in range(len(objects))]
        for file, code in zip(files, objects, strict=True):
            file.write_bytes(code)
        linked = Path(folder, library.file_name(target.system))
        linking.link(files, linked, target)
        with replacing(path) as temporary:  # a new file, since a running program may have the old one mapped
            shutil.copy(linked, temporary)


def _translate(entry: Entry, checked: bool) -> Translated:
    from tools.compile.translation import Translator

    function = getattr(import_module(entry.module), entry.name)
    state, signals = function.examples()[entry.example]
    signature = signature_of(function, state, signals)
    return Translated(signature, Translator(checked).module(function, state, signals, signature.symbol))
