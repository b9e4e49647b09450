"""Switch off each mechanism of the room engine in turn, and run the test that must then fail.

It exits with 1 if a test survives, or does not pass with everything on. The table is in mechanisms.py.
"""

import argparse
import io
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from echocancel._native import library
from tools.measure.ablate.mechanisms import MECHANISMS, Mechanism
from tools.measure.ablate.switches import Switches

_ROOT = Path(__file__).parents[3]
_BITES = "fails without it"


class _Run:
    """One run of pytest in this process, up to its first failure."""

    def __init__(self, test: str) -> None:
        self.passes, self.missed_mark = 0, False
        with redirect_stdout(io.StringIO()) as output:
            options = "-xq", "-p", "no:cacheprovider", "-n0", "-m", ""  # slow or not, in this process
            self.status = pytest.main([*options, str(_ROOT / test)], plugins=[self])
        self.output = output.getvalue()

    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> None:
        if call.when == "call":
            self.passes += call.excinfo is None
            self.missed_mark |= call.excinfo is not None and call.excinfo.errisinstance(AssertionError)

    @property
    def passed(self) -> bool:
        return self.status == pytest.ExitCode.OK and self.passes > 0


def verdict(switches: Switches, mechanism: Mechanism) -> str:
    """Only a failed assertion counts against a mechanism's absence. A crash may be the stand-in's fault."""
    with switches.without():
        run = _Run(mechanism.test)
    if not run.passed:
        print(run.output, file=sys.stderr)
        return "DOES NOT PASS WITH IT"
    with switches.without(mechanism):
        run = _Run(mechanism.test)
    if run.passed:
        return "SURVIVES"
    if not run.missed_mark:
        print(run.output, file=sys.stderr)
        return "CRASHES WITHOUT IT"
    return _BITES


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.measure.ablate", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the mechanisms that have one of these in their names")
    words = parser.parse_args().words
    for word in words:
        if not any(word in mechanism.name for mechanism in MECHANISMS):
            parser.error(f"no mechanism has {word!r} in its name; they are listed in mechanisms.py")
    chosen = [each for each in MECHANISMS if not words or any(word in each.name for word in words)]
    try:
        if not isinstance(library.loaded(), library.Library):
            parser.error("the switches are compiled code, so ECHOCANCEL_CPU must not be python")
    except RuntimeError as error:
        parser.error(str(error))
    # The library is up to date. Naming it saves the tests from checking that again in every run.
    os.environ.setdefault("ECHOCANCEL_LIBRARY", str(Path(library.__file__).with_name(library.file_name())))
    print("Compiling the room loop with its switches, which takes about a minute.", file=sys.stderr)
    switches, bitten = Switches(chosen), 0
    print("| Mechanism | Test | Verdict |\n| --- | --- | --- |")
    for mechanism in chosen:
        result = verdict(switches, mechanism)
        bitten += result == _BITES
        print(f"| {mechanism.name} | `{mechanism.test.partition('::')[2]}` | {result} |", flush=True)
    print(f"\n{bitten} of {len(chosen)} mechanisms have a test that fails without them.")
    return int(bitten < len(chosen))


if __name__ == "__main__":
    sys.exit(main())
