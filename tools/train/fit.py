"""Fits one network to the examples, and exports its weights."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from echocancel.engine.room.suppressor.layers import FEATURE_LEVELS
from tools import script
from tools.train.denoiser_model import DenoiserModel
from tools.train.loss import Batch, Emphasis, denoiser_losses, losses
from tools.train.model import Model, State
from tools.train.muon import Muon
from tools.train.shards import read_calls

_CALLS = 32  # side by side. The LSTMs' state carries on from one stretch of them to the next.
_LARGE = 5000  # weights in a matrix that Muon trains
_REPORT_ROUNDS = 100

Network = Model | DenoiserModel
Calls = list[np.ndarray]


class Plan(NamedTuple):
    model: Callable[[], Network]
    losses: Callable[[Tensor, Tensor, Batch, Emphasis], Tensor]
    emphasis: Emphasis
    rounds: int
    kinds: tuple[str, ...] = ("echo", "noisy")  # of calls
    second_share: float = 0.1  # the chance of the second kind
    steps: int = 100  # in a stretch
    threads: int = 1  # each takes _CALLS calls in a round, and their gradients are averaged
    rate: float = 2e-3  # the highest learning rate


# The sizes are set by speed: `echo` by the default's, and `detector` by that of suppression="off".
PLANS = {
    "echo": Plan(partial(Model, 128, 16), losses, Emphasis(), rounds=1200),
    "detector": Plan(partial(Model, 48, 6), losses, Emphasis(mix=2.0, speaking=0.1, clarity=0.0), rounds=200),
    "noise": Plan(
        partial(DenoiserModel, seen=48, units=160, context=16, zone_units=32),
        denoiser_losses,
        Emphasis(clarity=0.4),
        rounds=500,
        kinds=("denoiser",),
        second_share=0,
        steps=80,
        threads=2,
        rate=3e-3,
    ),
}


def _stretches(calls: Calls, steps: int, first: int) -> Iterator[Batch]:
    """Yield the calls side by side. The `first` stretch may be shorter, so that the cuts fall anywhere."""
    length, kind = len(calls[0]), calls[0].dtype
    cuts = [0, *range(first, length - steps // 2, steps), length]
    for start, stop in pairwise(cuts):
        rows = [call[start:stop].view(np.uint8).reshape(stop - start, -1) for call in calls]
        part = np.stack(rows, axis=1).view(kind)[..., 0]
        yield {name: torch.from_numpy(np.ascontiguousarray(part[name])) for name in kind.names or ()}


def _losses(model: Network, plan: Plan, batch: Batch, state: State) -> Tensor:
    """It moves `state` on."""
    logits, speaking, state[:] = model(batch["features"].float().div_(FEATURE_LEVELS), state)
    return plan.losses(logits, speaking, batch, plan.emphasis)


def _gradients(
    model: Network, plan: Plan, batches: Iterator[Batch], state: State
) -> tuple[Tensor, ...] | None:
    """Return those of the next stretch, if there is one."""
    if (batch := next(batches, None)) is None:
        return None
    return torch.autograd.grad(_losses(model, plan, batch, state).sum(), list(model.parameters()))


@torch.no_grad()
def _validate(model: Network, plan: Plan, calls: Calls) -> str:
    state: State = [None, None]
    parts = [_losses(model, plan, batch, state) for batch in _stretches(calls, plan.steps, plan.steps)]
    return " ".join(f"{1000 * part:.2f}" for part in torch.stack(parts).mean(0))


def _draw_round(rng: np.random.Generator, plan: Plan, kinds: list[Calls]) -> list[Iterator[Batch]]:
    """Return the stretches of each thread."""
    chosen = [kinds[int(second)] for second in rng.random(plan.threads * _CALLS) < plan.second_share]
    calls = [kind[rng.integers(len(kind))] for kind in chosen]
    first = int(rng.integers(plan.steps // 2, 3 * plan.steps // 2))
    return [_stretches(calls[thread :: plan.threads], plan.steps, first) for thread in range(plan.threads)]


def _calculate_alone() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


def fit(plan: Plan, folder: Path, out: Path, seed: int) -> None:
    """A checkpoint beside the examples lets a run that was stopped go on."""
    torch.manual_seed(seed)
    _calculate_alone()
    model, began, done = plan.model(), time.monotonic(), 0
    large, small = ([p for p in model.parameters() if (p.numel() > _LARGE) == each] for each in (True, False))
    optimisers = Muon(large), torch.optim.Adam(small)
    parts: list[Network | torch.optim.Optimizer] = [model, *optimisers]
    checkpoint = folder / f"{out.stem}.pt"
    if checkpoint.exists():
        done, *saved = torch.load(checkpoint, weights_only=True)
        for part, values in zip(parts, saved, strict=True):
            part.load_state_dict(values)
    kinds, held_out = ([read_calls(folder, kind, each) for kind in plan.kinds] for each in (False, True))
    states: list[State] = []
    with ThreadPoolExecutor(plan.threads, initializer=_calculate_alone) as pool:
        for number in range(done + 1, plan.rounds + 1):
            rng = np.random.default_rng([seed, number])
            for optimiser in optimisers:
                slope = min(number / 10, 1, 1.3 * (1.005 - number / plan.rounds))
                optimiser.param_groups[0]["lr"] = plan.rate * slope
            if number % _REPORT_ROUNDS == 1 or rng.random() < 0.75:
                states = [[None, None] for _ in range(plan.threads)]  # or they stay, as in a long call
            batches = _draw_round(rng, plan, kinds)
            while each := [g for g in pool.map(partial(_gradients, model, plan), batches, states) if g]:
                for parameter, *gradients in zip(model.parameters(), *each, strict=True):
                    parameter.grad = torch.stack(gradients).mean(0)
                torch.nn.utils.clip_grad_norm_(model.parameters(), 0.15)
                for optimiser in optimisers:
                    optimiser.step()
            if number % _REPORT_ROUNDS == 0 or number == plan.rounds:
                torch.save([number, *(part.state_dict() for part in parts)], checkpoint)
                scores = " | ".join(_validate(model, plan, calls) for calls in held_out)
                script.note(f"{out.stem} {number}, {time.monotonic() - began:.0f} s, held out: {scores}")
    model.export(out)
