"""Each folder's `__init__.py` says what it may import, and these tests hold it to that."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import echocancel

PACKAGE = Path(echocancel.__file__).parent
HELPERS = {"_atomic", "_limits", "_samples", "_signals", "_stats", "_text"}  # any folder may import these


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}
FOLDERS = sorted(name_of(path) for path in PACKAGE.glob("*/**/__init__.py"))


def imported(module):
    """The package's modules that one imports, at its top or inside a function."""
    path, names = MODULES[module], []
    home = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), home)
            names += [f"{source}.{alias.name}" for alias in node.names]
    inside = (name.removeprefix("echocancel.") for name in names if name.startswith("echocancel."))
    inside = (echocancel._HOMES.get(name, name) for name in inside)
    return {name if name in MODULES else name.rpartition(".")[0] for name in inside}


def folder_of(module):
    return module if module in FOLDERS else module.rpartition(".")[0]


def may_import(folder):
    """The folders and single modules that its docstring lists. A folder does not include its subfolders."""
    doc = ast.get_docstring(ast.parse(MODULES[folder].read_text(encoding="utf-8")))
    return set(re.findall(r"[\w.]+", doc.split("May import:")[1])) - {"nothing"}


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_what_it_says(folder):
    allowed = may_import(folder) | HELPERS | {folder}
    assert allowed <= MODULES.keys()
    for module in (module for module in MODULES if folder_of(module) == folder):
        assert not {name for name in imported(module) if not {name, folder_of(name)} & allowed}, module


def test_the_layers_run_one_way():
    ranks = {
        "cli": 6,
        "serving": 5,
        "files": 4,
        "live": 4,
        "agents": 4,
        "calls": 3,
        "engine": 2,
        "formats": 2,
        "filters": 1,
        "_native": 0,
    }
    for folder in FOLDERS:
        layer = folder.split(".")[0]
        for other in {name.split(".")[0] for name in may_import(folder)} - {layer}:
            assert ranks[other] < ranks[layer], folder


def test_no_modules_import_each_other():
    TopologicalSorter({module: imported(module) for module in MODULES}).prepare()


def test_shared_helpers_import_nothing_of_the_package():
    assert not any(map(imported, HELPERS))


def test_the_two_live_processes_share_only_the_files_above_them():
    assert not [name for name in may_import("live.host") if name.startswith(("live.audio", "engine"))]
    assert not [name for name in may_import("live.audio") if name.startswith("live.host")]


def test_no_folder_holds_much_more_than_a_dozen_modules():
    for top in "echocancel", "tools", "tests":
        for folder in {path.parent for path in (PACKAGE.parent / top).rglob("*.py")}:
            assert len([path for path in folder.glob("*.py") if path.stem != "__init__"]) <= 13, folder


def loaded_by(code):
    command = [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)"]
    return set(subprocess.check_output(command, cwd=PACKAGE.parent, text=True).split())


def test_the_engine_loads_no_sound_card_file_or_plotting_library():
    loaded = loaded_by("from echocancel import EchoCanceller, cancel")
    assert "echocancel.engine" in loaded
    assert not loaded & {"sounddevice", "soundfile", "matplotlib", "torch", "typer"}


def test_the_host_of_a_live_session_loads_neither_the_engine_nor_portaudio():
    loaded = loaded_by("from echocancel import LiveCanceller")
    assert "echocancel.live.host" in loaded
    assert not loaded & {"echocancel.engine", "echocancel.live.audio", "sounddevice"}
