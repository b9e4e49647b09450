"""Train the suppressor's network on the examples from make_data, and export its weights."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from echocancel.engine.room.suppressor.bands import new_bands
from tools.train.make_data import COMPRESSION, FEATURE_STEP
from tools.train.model import Model, State, export

_CALLS, _STEPS = 48, 150  # in a batch. The LSTMs' state carries on from one batch to the next.
_VOICE_WEIGHT = 1.3  # removed voice counts this many times as much as echo left in
_LOUD_WEIGHT = 0.5  # errors count for more where the voice is loud, which keeps its level
_SPEAKING_WEIGHT = 0.02
_BAND_WEIGHTS = torch.tensor(np.diff(new_bands(480).edges).clip(1, 10) ** 0.5, dtype=torch.float32)

Examples = dict[str, np.ndarray]
Batch = dict[str, Tensor]


def read_calls(paths: list[Path]) -> list[Examples]:
    calls: list[Examples] = []
    for path in paths:
        with np.load(path) as file:
            shard = dict(file)
        calls += [dict(zip(shard, parts, strict=True)) for parts in zip(*shard.values(), strict=True)]
    return calls


def stretches(calls: list[Examples]) -> Iterator[Batch]:
    """Yield the calls side by side, _STEPS at a time."""
    for start in range(0, len(calls[0]["error"]), _STEPS):
        yield {
            name: torch.from_numpy(np.stack([call[name][start : start + _STEPS] for call in calls], axis=1))
            for name in calls[0]
        }


def loss_of(model: Model, batch: Batch, state: State) -> tuple[Tensor, State]:
    with torch.autocast("cpu", torch.bfloat16):
        gains, speaking, state = model(batch["features"].to(torch.bfloat16) * FEATURE_STEP, state)
    out, target = torch.exp(COMPRESSION * functional.logsigmoid(gains)) * batch["error"], batch["target"]
    miss = (out - target) * (1 + _LOUD_WEIGHT * target)
    weights = torch.where(miss < 0, _VOICE_WEIGHT, 1.0) * (_BAND_WEIGHTS / _BAND_WEIGHTS.mean())
    detection = functional.binary_cross_entropy_with_logits(speaking, batch["speaking"].float())
    return (weights * miss * miss).mean() + _SPEAKING_WEIGHT * detection, state


@torch.no_grad()
def validate(model: Model, calls: list[Examples]) -> float:
    state: State = [None, None]
    losses = []
    for batch in stretches(calls):
        loss, state = loss_of(model, batch, state)
        losses.append(loss.item())
    return float(np.mean(losses))


def optimisers_for(model: Model, rate: float) -> list[torch.optim.Optimizer]:
    """Muon for the large matrices, and Adam for the rest."""
    large = [p for p in model.parameters() if p.numel() > 10_000]
    small = [p for p in model.parameters() if p.numel() <= 10_000]
    return [
        torch.optim.Muon(large, rate, weight_decay=0.03, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(small, rate),
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="folders that make_data wrote")
    parser.add_argument("--out", type=Path, required=True, help="the weights; a checkpoint goes beside them")
    parser.add_argument("--rounds", type=int, default=2000, help=f"of {_CALLS} calls each")
    parser.add_argument("--rate", type=float, default=3e-3, help="the highest learning rate")
    parser.add_argument("--start-from", type=Path, help="a checkpoint")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    rng, model, began = np.random.default_rng(args.seed), Model(), time.monotonic()
    if args.start_from:
        model.load_state_dict(torch.load(args.start_from, weights_only=True))
    shards = [sorted(folder.glob("*.npz")) for folder in args.data]
    if any(len(paths) < 2 for paths in shards):
        parser.error("a folder holds no examples; run tools.train.make_data first")
    held_out, calls = read_calls(shards[0][:1]), read_calls([p for paths in shards for p in paths[1:]])
    optimisers, losses = optimisers_for(model, args.rate), []
    state: State = [None, None]
    for done in range(1, args.rounds + 1):
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = args.rate * min(done / 10, 1, 1.4 * (1.01 - done / args.rounds))
        if rng.random() < 0.6:  # otherwise the last call's state stays, as it would in a long call
            state = [None, None]
        for batch in stretches([calls[i] for i in rng.integers(len(calls), size=_CALLS)]):
            loss, state = loss_of(model, batch, state)
            model.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            for optimiser in optimisers:
                optimiser.step()
            losses.append(loss.item())
        if done % 50 == 0 or done == args.rounds:
            export(model, args.out)
            torch.save(model.state_dict(), args.out.with_suffix(".pt"))
            print(
                f"round {done}: loss {np.mean(losses):.5f}, held out {validate(model, held_out):.5f}, "
                f"{time.monotonic() - began:.0f} s",
                flush=True,
            )
            losses.clear()


if __name__ == "__main__":
    main()
