"""Train the suppressor's two networks, and write them where the package reads them.

MATERIAL holds the folders speech, singing, instruments, rooms, noise and music. WORK receives the
examples and the checkpoints, so the same command goes on with a run that was stopped.
"""

import os
from pathlib import Path

from echocancel.engine.room.suppressor.network import WEIGHTS_FOLDER
from tools import script

SEED = 0
# Each worker has one core. It also keeps the memory that it frees, since a fit soon asks for it again.
_WORKERS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "4000000000",
    "MALLOC_MMAP_THRESHOLD_": "1000000000",
}


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("material", metavar="MATERIAL", type=Path)
    parser.add_argument("work", metavar="WORK", type=Path)
    parser.add_argument(
        "--seed", type=int, default=SEED, help=f"of the examples and the fit (default: {SEED})"
    )
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    parser.add_argument(
        "--out", type=Path, default=WEIGHTS_FOLDER, help="a folder for the weights (default: the package's)"
    )
    args = parser.parse_args()

    from tools.train.recipe import RECIPE
    from tools.train.stages import run_recipe

    os.environ.update(_WORKERS)
    run_recipe(RECIPE, args.material, args.work / f"seed-{args.seed}", args.out, args.seed, args.jobs)


if __name__ == "__main__":
    script.run(main, "train")
