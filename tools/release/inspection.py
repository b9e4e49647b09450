"""Checks a wheel that this machine cannot run, and runs one that it can emulate. A fault is a ValueError."""

import os
import re
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from importlib import import_module
from pathlib import Path

import lief
import numpy as np

from echocancel._native import library
from echocancel._native.border import symbol_for
from tools.audio import SAMPLES, level_db, read
from tools.compile import building
from tools.compile.targets import Target

_LEAST_AGREEMENT_DB = 40  # under the microphone. Rounding alone gives over 60.
_CREDITS = "echocancel/CREDITS.md"  # the terms of the training data ask for it in every copy of the weights
_CLEAN = """
import sys, numpy, echocancel, echocancel.filters
far, mic = numpy.load(sys.argv[1])
out = {name: echocancel.cancel(far, mic, 16000, profile=name) for name in ("room", "line")}
numpy.savez(sys.argv[2], paper=echocancel.filters.BSMPAPA(length=2048).process(far, mic), **out)
"""


def expected_exports(target: Target) -> set[str]:
    names = {"echocancel_cpuid"} if target.triple.startswith("x86_64") else set()
    for entry in building.entries():
        function = getattr(import_module(entry.module), entry.name)
        symbol = symbol_for(function, *function.examples()[entry.example])
        names |= {f"{symbol}_{variant.replace('-', '_')}" for variant in target.cpus}
    return names | {"echocancel_manifest", "echocancel_fault", "echocancel_python"}


def check_sdist(sdist: Path) -> str:
    """Return what was found, if the sdist holds the credits and no library."""
    with tarfile.open(sdist) as archive:
        names = [name.partition("/")[2] for name in archive.getnames()]
    if _CREDITS not in names:
        raise ValueError(f"{sdist.name} lacks {_CREDITS}")
    if built := [name for name in names if Path(name).suffix in (".so", ".dll", ".dylib")]:
        raise ValueError(f"{sdist.name} holds {built}, and should hold only sources")
    return f"{len(names)} files"


def check_wheel(wheel: Path, target: Target) -> str:
    """Return what was found, if the wheel holds one library that exports every entry and imports nothing."""
    with zipfile.ZipFile(wheel) as archive:
        if _CREDITS not in archive.namelist():
            raise ValueError(f"{wheel.name} lacks {_CREDITS}")
        held = [name for name in archive.namelist() if Path(name).stem == "kernels"]
        if held != [f"echocancel/_native/{library.file_name(target.system)}"]:
            raise ValueError(f"{wheel.name} holds {held}, and not its one library")
        binary = lief.parse(archive.read(held[0]))
    if target.system == "win32":
        exports = {entry.name for entry in binary.get_export().entries}
        imports = {entry.name for entry in binary.imports}
    else:
        exports = {symbol.name.removeprefix("_") for symbol in binary.exported_symbols}
        imports = {symbol.name for symbol in binary.imported_symbols} - {"", "dyld_stub_binder"}
    if target.system == "linux":
        imports |= set(binary.libraries)  # even one that gives it nothing would tie it to glibc or to musl
    if (missing := expected_exports(target) - exports) or imports:
        raise ValueError(f"{wheel.name} lacks {sorted(missing)}, and imports {sorted(imports)}")
    found = f"{len(expected_exports(target))} exports, no imports"
    return f"{found}, {_audited(wheel, target)}" if "manylinux" in wheel.name else found


def _audited(wheel: Path, target: Target) -> str:
    report = subprocess.check_output([sys.executable, "-m", "auditwheel", "show", wheel], text=True)
    allowed = re.search(r'platform\s+tag:\s+"(manylinux_2_(\d+)\w+)"', report)
    if not allowed or int(allowed[2]) > int(target.wheel_tag.split("_")[2]):
        raise ValueError(f"auditwheel does not confirm {target.wheel_tag}:\n{report}")
    return f"auditwheel allows {allowed[1]}"


def compare_wheels(own: Path, arm: Path, arm_python: list[str]) -> str:
    """Clean the sample call with both, and return how far their differences are under the microphone."""
    call = np.stack([read(SAMPLES / f"call_{end}.wav")[0] for end in ("far", "mic")])
    ours = _clean_with(own, [sys.executable], "x86_64", call)
    theirs = _clean_with(arm, arm_python, "aarch64", call)
    agreement = {name: level_db(call[1]) - level_db(ours[name] - theirs[name]) for name in ours}
    found = "aarch64 against x86-64, dB under the microphone: " + ", ".join(
        f"{k} {v:.0f}" for k, v in agreement.items()
    )
    if not all(value >= _LEAST_AGREEMENT_DB for value in agreement.values()):
        raise ValueError(found)
    return found


def _clean_with(wheel: Path, python: list[str], machine: str, call: np.ndarray) -> dict[str, np.ndarray]:
    version = subprocess.check_output(
        [*python, "-c", "import sys; print('%d.%d' % sys.version_info[:2])"], text=True
    )
    with tempfile.TemporaryDirectory() as folder:
        platforms = [f"--platform=manylinux_2_{minor}_{machine}" for minor in (17, 28)]
        options = ["-q", "--no-deps", "--only-binary=:all:", "--python-version", version.strip(), *platforms]
        subprocess.run(
            [sys.executable, "-m", "pip", "install", *options, "--target", folder, "numpy", wheel], check=True
        )
        np.save(Path(folder, "call.npy"), call)
        environment = os.environ | {"PYTHONPATH": folder, "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(
            [*python, "-S", "-c", _CLEAN, "call.npy", "out.npz"], cwd=folder, env=environment, check=True
        )
        with np.load(Path(folder, "out.npz")) as results:
            return dict(results)
