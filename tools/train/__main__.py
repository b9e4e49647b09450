"""Train the suppressor's three networks, and write them where the package reads them.

MATERIAL holds the folders speech, rooms, noise and music. WORK receives the examples and the
checkpoints, so the same command goes on with a run that was stopped.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from echocancel.engine.room.suppressor.layers import weights_file
from tools import script

SEED = 0


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("material", metavar="MATERIAL", type=Path)
    parser.add_argument("work", metavar="WORK", type=Path)
    parser.add_argument(
        "--seed", type=int, default=SEED, help=f"of the examples and the fit (default: {SEED})"
    )
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    args = parser.parse_args()

    from tools.train.denoiser_examples import denoiser_example
    from tools.train.examples import example
    from tools.train.fit import PLANS, fit
    from tools.train.shards import Kind, write_examples

    work = args.work / f"seed-{args.seed}"
    first = (
        Kind("echo", 0, 5000, partial(example, noisy=False)),
        Kind("noisy", 1, 4000, partial(example, noisy=True)),
    )
    # The denoiser's examples pass through the new echo network. Only workers run the engine, so they read it.
    for kinds, names in (
        (first, ["echo", "detector"]),
        ([Kind("denoiser", 2, 5000, denoiser_example)], ["noise"]),
    ):
        for kind in kinds:
            write_examples(args.material, work, args.seed, kind, args.jobs)
        with ProcessPoolExecutor(args.jobs) as pool:
            for each in [
                pool.submit(fit, PLANS[name], work, weights_file(name), args.seed) for name in names
            ]:
                each.result()


if __name__ == "__main__":
    script.run(main, "train")
