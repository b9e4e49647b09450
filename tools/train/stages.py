"""Runs a recipe. All that it finishes is kept in one folder, so a run that was stopped goes on."""

import json
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from echocancel._atomic import replacing
from tools import script
from tools.train.export import commit, engine_reading, export, write_weights
from tools.train.fit import fit, validate
from tools.train.model import Model
from tools.train.recipe import DENOISER, ECHO, Recipe, Stage
from tools.train.shards import Kind, shard_path, write_shard
from tools.train.synthetic.material import decode_material, describe_material, read_material


def _side_by_side(tasks: Iterable[Callable[[], object]], jobs: int | None) -> None:
    if jobs == 1:
        for task in tasks:
            task()
        return
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        try:
            for each in [pool.submit(task) for task in tasks]:
                each.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _make_shard(work: Path, weights: Path, seed: int, kind: Kind, held_out: bool, number: int) -> None:
    with engine_reading(weights):
        write_shard(read_material(work / "material"), work, seed, kind, held_out, number)


def _blank(model: Model) -> dict[str, np.ndarray]:
    return {name: np.zeros_like(values) for name, values in model.arrays().items()}


def _make_examples(stage: Stage, echo: Model | None, work: Path, seed: int, jobs: int | None) -> None:
    weights = work / f"weights-{stage.echo or 'blank'}"
    write_weights(weights / "echo.npz", echo.arrays() if echo else _blank(Model(ECHO)))
    write_weights(weights / "noise.npz", _blank(Model(DENOISER)))
    missing = [
        partial(_make_shard, work, weights, seed, kind, held_out, number)
        for kind in dict.fromkeys(kind for plan in stage.plans for kind in plan.kinds)
        for held_out, count in ((True, kind.held_out_shards), (False, kind.shards))
        for number in range(count)
        if not shard_path(work, kind, held_out, number).exists()
    ]
    script.note(f"{', '.join(plan.name for plan in stage.plans)}: {len(missing)} files of examples to make")
    _side_by_side(missing, jobs)


def _check_same_data(path: Path, data: object) -> None:
    """A run may only go on with the material that it began with, or its record would be untrue."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(data))
    if json.loads(path.read_text()) != data:
        raise ValueError(f"{path.parent} holds a run on other material; give an empty folder as WORK")


def run_recipe(recipe: Recipe, material: Path, work: Path, out: Path, seed: int, jobs: int | None) -> None:
    """Fit every plan, with its examples and checkpoints in `work`, and write the shipped ones into `out`."""
    origin = {"commit": commit(), "seed": seed, "data": describe_material(material)}
    _check_same_data(work / "data.json", origin["data"])
    decode_material(material, work / "material")
    plans = {plan.name: plan for stage in recipe.stages for plan in stage.plans}
    for stage in recipe.stages:
        _make_examples(stage, fit(plans[stage.echo], work, seed) if stage.echo else None, work, seed, jobs)
        _side_by_side((partial(fit, plan, work, seed) for plan in stage.plans), jobs)
    networks, records = {}, {}
    for name, plan_name in recipe.shipped.items():
        model = fit(plans[plan_name], work, seed)  # This only reads its finished checkpoint.
        losses = validate(model, plans[plan_name], work)
        networks[name] = model.arrays()
        records[name] = origin | {"validation_loss": {"total": sum(losses.values()), **losses}}
        script.note(f"{name}: validation loss {sum(losses.values()):.5f}")
    export(networks, records, out)
