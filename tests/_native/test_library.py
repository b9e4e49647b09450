"""Loading the library: the choice of a variant, and the refusal of one that is stale or broken."""

import os
import platform
import shutil
import subprocess
import sys

import pytest

from echocancel._native import cpu, library

CLEAN = """
import numpy, echocancel
from echocancel._native import library
far = numpy.random.default_rng(0).normal(0, 0.1, 8000)
out = echocancel.cancel(far, 0.5 * far, 8000)
print(library.loaded().variant, out[4000:].std() < 0.005)
"""
on_x86_linux = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="x86-64 Linux"
)


def run(*before, program=CLEAN, cwd=library.PACKAGE.parent, **environment):
    own = {name: value for name, value in os.environ.items() if not name.startswith("ECHOCANCEL_")}
    done = subprocess.run(
        [*before, sys.executable, "-B", "-c", program],
        cwd=cwd,
        env=own | environment,
        capture_output=True,
        text=True,
    )
    return done.stdout.strip() or done.stderr.splitlines()[-1]


def emulated(model, **environment):
    if not shutil.which("qemu-x86_64"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("qemu-user is not installed")
    blas = {
        "OPENBLAS_NUM_THREADS": "1",
        "OPENBLAS_CORETYPE": "Nehalem",
    }  # whatever the host has set for NumPy
    return run("qemu-x86_64", "-cpu", model, **blas, **environment)


@on_x86_linux
@pytest.mark.parametrize(
    ("model", "variant"),
    [("Nehalem", "x86-64-v2"), ("Haswell", "x86-64-v3"), ("Haswell,-xsave", "x86-64-v2")],
)
@pytest.mark.slow
def test_an_older_cpu_runs_the_best_variant_that_it_and_its_system_can(model, variant):
    assert emulated(model) == f"{variant} True"


@on_x86_linux
@pytest.mark.slow
def test_a_variant_that_the_cpu_lacks_is_refused_by_name():
    assert "'x86-64-v3', which this CPU or its system cannot run" in emulated(
        "IvyBridge", ECHOCANCEL_CPU="x86-64-v3"
    )


@on_x86_linux
def test_a_variant_can_be_forced():
    assert run(ECHOCANCEL_CPU="x86-64-v2") == "x86-64-v2 True"


def test_an_unknown_variant_is_refused_by_name():
    assert "'abacus', which this build does not hold" in run(ECHOCANCEL_CPU="abacus")


@pytest.mark.parametrize(("xcr0", "count"), [(0, 1), (0b11, 1), (0b111, 2), (0b1110_0111, 3)])
def test_registers_that_the_system_does_not_save_are_not_used(xcr0, count):
    assert cpu.supported_x86(lambda leaf: [7, *[2**32 - 1] * 3, xcr0]) == list(cpu.X86_VARIANTS[:count])


def test_a_cpu_below_every_variant_is_refused():
    with pytest.raises(RuntimeError, match="needs a CPU with x86-64-v2"):
        cpu.choose(cpu.X86_VARIANTS, cpu.supported_x86(lambda leaf: [1, 0, 0, 0, 0]))


@pytest.fixture
def installed(tmp_path):
    return shutil.copytree(
        library.PACKAGE, tmp_path / "echocancel", ignore=shutil.ignore_patterns("__pycache__")
    )


def test_a_copy_runs_with_no_home_and_no_tools_and_writes_nothing(installed):
    before = set(installed.parent.rglob("*"))
    assert run(cwd=installed.parent, HOME=os.devnull, PATH="").endswith("True")
    assert set(installed.parent.rglob("*")) == before


def test_an_edited_kernel_is_never_run_stale(installed):
    with (installed / "filters" / "subband.py").open("a") as file:
        file.write("GROUP = 4\n")
    assert "have changed" in run(cwd=installed.parent)


def test_a_missing_library_says_how_to_build_it(installed):
    (installed / "_native" / library.file_name()).unlink()
    assert run(cwd=installed.parent).endswith("python -m tools.compile")


def test_an_edited_kernel_runs_uncompiled_with_no_library(installed):
    (installed / "_native" / library.file_name()).unlink(missing_ok=True)
    source = installed / "filters" / "regressor.py"
    source.write_text(source.read_text().replace("    _slide(regressor)\n", "    print('pushed', sample)\n"))
    program = "from echocancel.filters import BSMPAPA; BSMPAPA(length=64).process([0.5], [0.0])"
    assert run(program=program, cwd=installed.parent, ECHOCANCEL_CPU="python") == "pushed 0.5"
    version = "from echocancel.cli import main; main(['--version'])"
    assert run(program=version, cwd=installed.parent, ECHOCANCEL_CPU="python").endswith("variant: python")
