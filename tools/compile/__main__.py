"""Compile the kernels into the package's library, unless it is up to date.

python -m tools.compile
python -m tools.compile --checked --out checked.so    then run anything with ECHOCANCEL_LIBRARY=checked.so
"""

import argparse
import sys
from pathlib import Path

from echocancel._native import library
from tools.compile import building
from tools.compile.targets import TARGETS, this_machine


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, help="write the library here, and not into the package")
    parser.add_argument("--checked", action="store_true", help="test every index; for one CPU only")
    parser.add_argument("--cpu", help="compile only this variant, which is quicker")
    args, target = parser.parse_args(), TARGETS[this_machine()]
    if args.cpu not in (None, *target.cpus):
        parser.error(f"--cpu must be one of {', '.join(target.cpus)}")
    if variant := args.cpu or (args.checked and next(iter(target.cpus))):
        target = target._replace(cpus={variant: target.cpus[variant]})
    path = args.out or library.PACKAGE / "_native" / library.file_name()
    if not building.is_current(path, target, args.checked):
        print(f"Compiling {path.name} for {', '.join(target.cpus)}", file=sys.stderr)
        building.build({path: target}, args.checked)


if __name__ == "__main__":
    try:
        main()
    except ModuleNotFoundError as error:
        sys.exit(f'error: {error.name} is not installed: run pip install -e ".[compile]" in the clone')
    except RuntimeError as error:
        sys.exit(f"error: {error}")
