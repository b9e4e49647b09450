"""The network of echocancel/engine/room/suppressor/network.py in torch, and its export."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from echocancel._atomic import replacing
from echocancel.engine.room.suppressor.band_features import BAND_FEATURES, FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.network import CONTEXT, UNITS

_LOCAL_UNITS = 12

State = list[tuple[Tensor, Tensor] | None]


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.entry = nn.Linear(FEATURES, UNITS)
        self.first, self.second = nn.LSTM(UNITS, UNITS), nn.LSTM(UNITS, UNITS)
        self.exit = nn.Linear(2 * UNITS, CONTEXT * BANDS + 1)
        self.local_in = nn.Linear(BAND_FEATURES + CONTEXT, _LOCAL_UNITS)
        self.local_out = nn.Linear(_LOCAL_UNITS, 1, bias=False)
        for lstm in self.first, self.second:
            lstm.bias_ih_l0.data[UNITS : 2 * UNITS] += 1  # start by remembering

    def forward(self, features: Tensor, state: State) -> tuple[Tensor, Tensor, State]:
        """From (steps, calls, FEATURES) to the logits of the gains and of near speech."""
        steps, calls, _ = features.shape
        first, first_state = self.first(torch.tanh(self.entry(features)), state[0])
        second, second_state = self.second(first, state[1])
        context, voice = self.exit(torch.cat([first, second], -1)).split([CONTEXT * BANDS, 1], -1)
        # With the features' axis first, the shared network is two plain matrix products.
        planes = torch.cat([features[..., : BAND_FEATURES * BANDS].to(context.dtype), context], -1)
        planes = planes.view(steps * calls, -1, BANDS).transpose(0, 1).reshape(BAND_FEATURES + CONTEXT, -1)
        hidden = torch.addmm(self.local_in.bias[:, None], self.local_in.weight, planes).relu_()
        gains = (self.local_out.weight @ hidden).view(steps, calls, BANDS) + context[..., :BANDS]
        carried: State = [(h.detach(), c.detach()) for h, c in (first_state, second_state)]
        return gains.float(), voice[..., 0].float(), carried


@torch.no_grad()
def export(model: Model, path: Path) -> None:
    """Write the weights as the engine reads them: int8 matrices, with a scale for each output."""
    layers = {"entry": (model.entry.weight, model.entry.bias), "exit": (model.exit.weight, model.exit.bias)}
    for name, lstm in ("first", model.first), ("second", model.second):
        layers[name] = torch.cat([lstm.weight_ih_l0, lstm.weight_hh_l0], 1), lstm.bias_ih_l0 + lstm.bias_hh_l0
    arrays = {
        "local": torch.cat([model.local_in.weight, model.local_in.bias[:, None], model.local_out.weight.T], 1)
    }
    for name, (matrix, biases) in layers.items():
        scales = matrix.abs().amax(1) / 127
        arrays[f"{name}_weights"] = (matrix / scales[:, None]).round().to(torch.int8)
        arrays[f"{name}_scales"], arrays[f"{name}_biases"] = scales, biases
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **{name: value.detach().numpy() for name, value in arrays.items()})
