"""The network of echocancel/engine/room/suppressor/network.py in torch, and its export."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from echocancel._atomic import replacing
from echocancel._native.lanes import PAIR_LIMIT
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.features import BAND_FEATURES, FEATURES
from echocancel.engine.room.suppressor.network import CONTEXT

OUTPUTS = 3  # Each band gets a near mask, a voice mask and a mix weight.

Layer = tuple[Tensor, Tensor]  # a matrix and its biases
State = list[tuple[Tensor, Tensor] | None]


class Model(nn.Module):
    def __init__(self, units: int, local_units: int) -> None:
        super().__init__()
        self.entry = nn.Linear(FEATURES, units)
        self.first, self.second = nn.LSTM(units, units), nn.LSTM(units, units)
        self.exit = nn.Linear(2 * units, CONTEXT * BANDS + 1)
        self.local_in = nn.Linear(BAND_FEATURES + CONTEXT, local_units)
        self.local_out = nn.Linear(local_units, OUTPUTS, bias=False)
        for lstm in self.first, self.second:
            lstm.bias_ih_l0.data[units : 2 * units] += 1  # start by remembering

    def forward(self, features: Tensor, state: State) -> tuple[Tensor, Tensor, State]:
        """From (steps, calls, FEATURES) to the logits of (steps, calls, OUTPUTS, BANDS) and of speech."""
        steps, calls, _ = features.shape
        first, first_state = self.first(torch.tanh(self.entry(features)), state[0])
        second, second_state = self.second(first, state[1])
        context, speaking = self.exit(torch.cat([first, second], -1)).split([CONTEXT * BANDS, 1], -1)
        context = context.reshape(steps * calls, CONTEXT, BANDS)
        own = features[..., : BAND_FEATURES * BANDS].reshape(steps * calls, BAND_FEATURES, BANDS)
        for_own, for_context = (
            w.expand(len(own), -1, -1) for w in self.local_in.weight.split(BAND_FEATURES, 1)
        )
        hidden = (
            torch.baddbmm(self.local_in.bias[:, None], for_own, own).baddbmm_(for_context, context).relu_()
        )
        logits = torch.baddbmm(context[:, :OUTPUTS], self.local_out.weight.expand(len(own), -1, -1), hidden)
        carried: State = [(h.detach(), c.detach()) for h, c in (first_state, second_state)]
        return logits.view(steps, calls, OUTPUTS, BANDS), speaking[..., 0], carried

    @torch.no_grad()
    def export(self, path: Path) -> None:
        layers = {
            "entry": (self.entry.weight, self.entry.bias),
            "exit": (self.exit.weight, self.exit.bias),
            "first": joined(self.first),
            "second": joined(self.second),
        }
        local = torch.cat([self.local_in.weight, self.local_in.bias[:, None], self.local_out.weight.T], 1)
        write_weights(path, layers, {"local": local})


def joined(lstm: nn.LSTM) -> Layer:
    """An LSTM's gates as one layer, from its input and its last output."""
    return torch.cat([lstm.weight_ih_l0, lstm.weight_hh_l0], 1), lstm.bias_ih_l0 + lstm.bias_hh_l0


def write_weights(path: Path, layers: dict[str, Layer], arrays: dict[str, Tensor]) -> None:
    """Write `layers` as int8 matrices with a scale for each output, and `arrays` as they are."""
    for name, (matrix, biases) in layers.items():
        scales = matrix.abs().view(len(matrix), -1, 2).sum(2).amax(1) / (PAIR_LIMIT - 1)
        arrays[f"{name}_weights"] = (matrix / scales[:, None]).round().to(torch.int8)
        arrays[f"{name}_scales"], arrays[f"{name}_biases"] = scales, biases
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **{name: value.detach().numpy() for name, value in arrays.items()})
