"""Fits one network to the examples, and exports its weights."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from echocancel.engine.room.suppressor.network import FEATURE_STEPS
from tools import script
from tools.train.examples import STEP
from tools.train.loss import Batch, Emphasis, losses
from tools.train.model import Model, State, export

_CALLS, _STEPS = 32, 100  # in a batch. The LSTMs' state carries on from one batch to the next.
_LARGE = 5000  # weights in a matrix that Muon trains
_REPORT_ROUNDS = 100


class Plan(NamedTuple):
    units: int
    local_units: int
    rounds: int  # of _CALLS calls each
    noisy_share: float  # of the calls
    emphasis: Emphasis = Emphasis()
    rate: float = 2e-3  # the highest learning rate


# The sizes are set by speed: `echo` by the default's, and `detector` by that of suppression="off".
PLANS = {
    "echo": Plan(128, 16, rounds=1200, noisy_share=0.1),
    "noise": Plan(
        160, 16, rounds=1000, noisy_share=0.8, emphasis=Emphasis(near=0.25, moment=1.0, clarity=0.15)
    ),
    "detector": Plan(
        48, 6, rounds=200, noisy_share=0.1, emphasis=Emphasis(care=2.0, speaking=0.1, clarity=0.0)
    ),
}


class Muon(torch.optim.Optimizer):
    """Momentum whose steps are made orthogonal. torch's own works in bfloat16, which many CPUs lack."""

    def __init__(self, matrices: list[Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:
        rate = self.param_groups[0]["lr"]
        for matrix in self.param_groups[0]["params"]:
            momentum = (
                self.state[matrix].setdefault("momentum", torch.zeros_like(matrix)).lerp_(matrix.grad, 0.05)
            )
            tall, x = matrix.shape[0] > matrix.shape[1], matrix.grad.lerp(momentum, 0.95)
            x = (x.T if tall else x) / (x.norm() + 1e-12)
            for _ in range(5):  # Newton-Schulz, with Keller Jordan's coefficients
                gram = x @ x.T
                x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
            matrix.mul_(1 - 0.03 * rate).sub_(x.T if tall else x, alpha=0.2 * rate * max(matrix.shape) ** 0.5)


def _calls(folder: Path, pattern: str) -> list[np.ndarray]:
    return [call for path in sorted(folder.glob(f"{pattern}-*.npy")) for call in np.load(path, mmap_mode="r")]


def _stretches(calls: list[np.ndarray], first: int = _STEPS) -> Iterator[Batch]:
    """Yield the calls side by side. The `first` stretch may be shorter, so that the cuts fall anywhere."""
    whole = np.stack([call.view(np.uint8).reshape(len(call), -1) for call in calls], axis=1).view(STEP)[
        ..., 0
    ]
    for part in np.split(whole, range(first, len(whole) - _STEPS // 2, _STEPS)):
        yield {name: torch.from_numpy(np.ascontiguousarray(part[name])) for name in STEP.names or ()}


def _losses(model: Model, batch: Batch, state: State, emphasis: Emphasis) -> tuple[Tensor, State]:
    logits, speaking, state = model(batch["features"].float().div_(FEATURE_STEPS), state)
    return losses(logits, speaking, batch, emphasis), state


@torch.no_grad()
def validate(model: Model, calls: list[np.ndarray], emphasis: Emphasis) -> str:
    state: State = [None, None]
    parts = []
    for batch in _stretches(calls):
        loss, state = _losses(model, batch, state, emphasis)
        parts.append(loss)
    return " ".join(f"{1000 * part:.2f}" for part in torch.stack(parts).mean(0))


def fit(plan: Plan, folder: Path, out: Path, seed: int) -> None:
    """Train on one core. A checkpoint beside the examples lets a run that was stopped go on."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    model, began, done = Model(plan.units, plan.local_units), time.monotonic(), 0
    large, small = ([p for p in model.parameters() if (p.numel() > _LARGE) == each] for each in (True, False))
    optimisers = Muon(large), torch.optim.Adam(small)
    parts: list[Model | torch.optim.Optimizer] = [model, *optimisers]
    checkpoint = folder / f"{out.stem}.pt"
    if checkpoint.exists():
        done, *saved = torch.load(checkpoint, weights_only=True)
        for part, values in zip(parts, saved, strict=True):
            part.load_state_dict(values)
    kinds, state = [_calls(folder, f"training-{kind}") for kind in ("echo", "noisy")], list[Any]()
    for number in range(done + 1, plan.rounds + 1):
        rng = np.random.default_rng([seed, number])
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = plan.rate * min(
                number / 10, 1, 1.3 * (1.005 - number / plan.rounds)
            )
        if (
            number % _REPORT_ROUNDS == 1 or rng.random() < 0.75
        ):  # otherwise the state stays, as in a long call
            state = [None, None]
        chosen = [kinds[int(noisy)] for noisy in rng.random(_CALLS) < plan.noisy_share]
        calls = [kind[rng.integers(len(kind))] for kind in chosen]
        for batch in _stretches(calls, first=int(rng.integers(50, 150))):
            loss, state = _losses(model, batch, state, plan.emphasis)
            model.zero_grad()
            loss.sum().backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.15)
            for optimiser in optimisers:
                optimiser.step()
        if number % _REPORT_ROUNDS == 0 or number == plan.rounds:
            torch.save([number, *(part.state_dict() for part in parts)], checkpoint)
            held_out = (
                validate(model, _calls(folder, f"held-out-{kind}"), plan.emphasis)
                for kind in ("echo", "noisy")
            )
            script.note(
                f"{out.stem} {number}, {time.monotonic() - began:.0f} s, held out: {' | '.join(held_out)}"
            )
    export(model, out)
