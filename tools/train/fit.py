"""Fits one network to examples that are on disk."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from echocancel._atomic import replacing
from echocancel.engine.room.suppressor.layers import FEATURE_LEVELS
from tools import script
from tools.train.loss import Batch, Losses
from tools.train.model import Model, Sizes, State
from tools.train.muon import Muon
from tools.train.shards import Kind, read_calls

_STEPS = 100  # Gradients flow through a stretch of this many steps, and the LSTMs' state goes on to the next.
_WARM_UP_UPDATES = 60
_FRESH_SHARE = 0.8  # The other calls begin with the state that the last one left, as in a long call.

Calls = list[np.ndarray]


class Plan(NamedTuple):
    name: str
    sizes: Sizes
    losses: Callable[[Tensor, Tensor, Batch], Losses]
    kinds: tuple[Kind, ...]  # Every call of these is drawn with the same odds.
    rounds: int  # Each ends with a checkpoint.
    cooling: float  # The learning rate falls to zero in this last fraction of the rounds.
    after: str = ""  # It goes on from the plan of this name.
    rate: float = 4e-3
    updates: int = 240  # in a round
    calls: int = 32  # side by side


def _batch(stretches: list[np.ndarray]) -> Batch:
    fields = stretches[0].dtype.names or ()
    return {name: torch.from_numpy(np.stack([each[name] for each in stretches], axis=1)) for name in fields}


def _random_stretches(rng: np.random.Generator, calls: Calls) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield the stretches of one call after another, and whether each begins afresh."""
    first = _STEPS * int(rng.integers(len(calls[0]) // _STEPS))  # So the calls side by side are out of step.
    while True:
        call = calls[rng.integers(len(calls))]
        for start in range(first, len(call), _STEPS):
            yield call[start : start + _STEPS], start == 0 and rng.random() < _FRESH_SHARE
        first = 0


def _has_bfloat16() -> bool:
    return torch.cpu._is_avx512_bf16_supported()


def infer(model: Model, batch: Batch, state: State) -> tuple[Tensor, Tensor]:
    """Return the logits of the masks and of speech, and move `state` on."""
    kind = torch.bfloat16 if _has_bfloat16() else torch.float32  # The shorter numbers halve the time.
    inputs = (batch[name].to(kind).div_(FEATURE_LEVELS) for name in ("features", "call"))
    with torch.autocast("cpu", enabled=_has_bfloat16()):
        logits, speech, state[:] = model(*inputs, state)
    return logits, speech


@torch.no_grad()
def validate(model: Model, plan: Plan, folder: Path) -> dict[str, float]:
    """Return each part of the loss on the held-out calls."""
    held_out = [call for kind in plan.kinds for call in read_calls(folder, kind, held_out=True)]
    results, weights = [], []
    for length in sorted({len(call) for call in held_out}):
        calls = [call for call in held_out if len(call) == length]
        state = model.new_state(len(calls))
        for start in range(0, length, _STEPS):
            batch = _batch([call[start : start + _STEPS] for call in calls])
            results.append(plan.losses(*infer(model, batch, state), batch))
            weights.append(len(calls))
    return {
        name: float(np.average([each[name].item() for each in results], weights=weights))
        for name in results[0]
    }


def _run_round(
    model: Model, optimisers: list[torch.optim.Optimizer], plan: Plan, calls: Calls, seed: int, number: int
) -> None:
    rng, state = np.random.default_rng([seed, *plan.name.encode(), number]), model.new_state(plan.calls)
    streams = [_random_stretches(rng, calls) for _ in range(plan.calls)]
    losses = torch.compile(plan.losses, dynamic=False)
    for update in range(number * plan.updates, (number + 1) * plan.updates):
        left = 1 - update / (plan.rounds * plan.updates)
        slope = min(1 if plan.after else (update + 1) / _WARM_UP_UPDATES, left / (plan.cooling + 1e-9), 1)
        stretches, fresh = zip(*map(next, streams), strict=True)
        batch = _batch(list(stretches))
        state[:] = (part * ~torch.tensor(fresh)[:, None] for part in state)
        model.zero_grad()
        torch.stack(list(losses(*infer(model, batch, state), batch).values())).sum().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1, error_if_nonfinite=True)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = plan.rate * slope
            optimiser.step()


def fit(plan: Plan, folder: Path, seed: int) -> Model:
    """A checkpoint in `folder`, beside the examples, lets a run that was stopped go on."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    model, began, done = Model(plan.sizes), time.monotonic(), 0
    hidden = [p for p in model.parameters() if p.ndim == 2 and min(p.shape) >= 16]
    others = [p for p in model.parameters() if not any(p is each for each in hidden)]
    optimisers = [Muon(hidden, _has_bfloat16()), torch.optim.Adam(others)]
    parts, checkpoint = [model, *optimisers], folder / f"{plan.name}.pt"
    if checkpoint.exists() or plan.after:
        resumed = checkpoint.exists()
        rounds, *saved = torch.load(checkpoint if resumed else folder / f"{plan.after}.pt", weights_only=True)
        done = rounds * resumed
        for part, values in zip(parts, saved, strict=True):
            part.load_state_dict(values)
    calls = [call for kind in plan.kinds for call in read_calls(folder, kind, held_out=False)]
    for number in range(done, plan.rounds):
        _run_round(model, optimisers, plan, calls, seed, number)
        with replacing(checkpoint) as temporary:
            torch.save([number + 1, *(part.state_dict() for part in parts)], temporary)
        script.note(f"{plan.name}: round {number + 1} of {plan.rounds}, {time.monotonic() - began:.0f} s")
    return model
