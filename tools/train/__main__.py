"""Train the suppressor's three networks, and write them where the package reads them.

MATERIAL holds the folders speech, rooms, noise and music. WORK receives the examples and the
checkpoints, so the same command goes on with a run that was stopped.
"""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from echocancel.engine.room.suppressor.network import weights_file
from tools import script

SEED = 0
CALLS = {False: 5000, True: 4000}  # by whether they are noisy


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("material", metavar="MATERIAL", type=Path)
    parser.add_argument("work", metavar="WORK", type=Path)
    parser.add_argument("--seed", type=int, default=SEED, help=f"the shipped weights have {SEED}")
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    args = parser.parse_args()

    from tools.train.examples import write_examples
    from tools.train.fit import PLANS, fit

    work = args.work / f"seed-{args.seed}"
    write_examples(args.material, work, args.seed, CALLS, args.jobs)
    with ProcessPoolExecutor(args.jobs) as pool:
        fits = [pool.submit(fit, plan, work, weights_file(name), args.seed) for name, plan in PLANS.items()]
        for each in fits:
            each.result()


if __name__ == "__main__":
    script.run(main, "train")
