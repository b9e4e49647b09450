"""The network of echocancel/engine/room/suppressor/network.py in torch, and its export."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from echocancel._native.lanes import PAIR_LIMIT, ROWS_AT_ONCE, WIDTH
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.layers import CEILING, ZONES
from echocancel.engine.room.suppressor.network import MARGIN, VIEW, ZONE_BANDS

Layer = tuple[Tensor, Tensor]  # a matrix and its biases
State = list[Tensor]  # the output and the cells of the whole's LSTM, and those of the zones', by call


class Sizes(NamedTuple):
    """The numbers of inputs and outputs, and each layer's units."""

    band_features: int
    call_features: int
    masks: int  # for each band
    seen: int  # in each zone
    whole: int
    context: int  # that the whole hands to each zone
    memory: int  # in each zone
    joined: int  # in each zone


class Model(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.sizes = s = sizes
        if s.whole % WIDTH or any(units % ROWS_AT_ONCE for units in (s.seen, s.context, s.memory, s.joined)):
            raise ValueError(
                f"the engine cannot run {sizes}; give `whole` a multiple of {WIDTH} units, and each layer of "
                f"the zones a multiple of {ROWS_AT_ONCE}"
            )
        self.look = nn.Linear(s.band_features * VIEW, s.seen, bias=False)
        self.place = nn.Parameter(torch.zeros(ZONES * s.seen))  # These biases tell each zone where it lies.
        self.entry = nn.Linear(ZONES * s.seen + s.call_features, s.whole)
        self.whole = nn.LSTM(s.whole, s.whole)
        self.exit, self.speech = nn.Linear(s.whole, ZONES * s.context), nn.Linear(s.whole, 1)
        self.gates = nn.LSTM(s.seen + s.context, s.memory)
        self.join = nn.Linear(s.seen + s.context + s.memory, s.joined)
        self.masks = nn.Linear(s.joined, s.masks * ZONE_BANDS)
        self.whole.bias_ih_l0.data[s.whole : 2 * s.whole] += 1  # It starts by remembering.

    def new_state(self, calls: int) -> State:
        return [
            torch.zeros(calls, size) for size in (self.sizes.whole, ZONES * self.sizes.memory) for _ in "hc"
        ]

    def forward(self, features: Tensor, of_call: Tensor, state: State) -> tuple[Tensor, Tensor, State]:
        """From (steps, calls, BANDS, features) to the logits of (masks, steps, calls, BANDS) and speech."""
        steps, calls = features.shape[:2]
        rows = features.view(steps * calls, 1, BANDS, -1).permute(0, 3, 1, 2)
        kernel = self.look.weight.view(self.sizes.seen, -1, 1, VIEW)
        seen = functional.conv2d(rows, kernel, None, (1, ZONE_BANDS), (0, MARGIN)).permute(0, 2, 3, 1)
        seen = functional.hardtanh(seen.reshape(steps, calls, -1) + self.place.to(seen.dtype), 0, CEILING)
        entered = torch.tanh(self.entry(torch.cat([seen, of_call], -1)))
        whole, of_whole = self.whole(entered, [part.to(seen.dtype)[None] for part in state[:2]])
        zones = torch.cat([part.view(steps, calls * ZONES, -1) for part in (seen, self.exit(whole))], -1)
        memory, of_zones = self.gates(
            zones, [part.to(seen.dtype).view(1, calls * ZONES, -1) for part in state[2:]]
        )
        joined = functional.hardtanh(self.join(torch.cat([zones, memory], -1)), 0, CEILING)
        logits = self.masks(joined).view(steps, calls, ZONES, -1, ZONE_BANDS).permute(3, 0, 1, 2, 4)
        carried = [part.detach().view(calls, -1) for part in (*of_whole, *of_zones)]
        return logits.reshape(-1, steps, calls, BANDS).float(), self.speech(whole)[..., 0].float(), carried

    @torch.no_grad()
    def arrays(self) -> dict[str, np.ndarray]:
        """Return the weights as the engine reads them."""
        of_zones, of_call = self.entry.weight.tensor_split([len(self.place)], 1)
        dense = {
            "entry": (torch.cat([of_call, _by_kind(of_zones.T).T], 1), self.entry.bias),
            "whole": _joined(self.whole),
            "exit": (
                torch.cat([_by_kind(self.exit.weight), self.speech.weight]),
                torch.cat([_by_kind(self.exit.bias), self.speech.bias]),
            ),
        }
        zoned = {
            "look": (self.look.weight, self.place.view(ZONES, -1).T),
            "gates": _joined(self.gates),
            "join": (self.join.weight, self.join.bias),
            "masks": (self.masks.weight, self.masks.bias),
        }
        arrays = {}
        for name, (matrix, biases) in zoned.items():
            arrays[f"{name}_matrix"], arrays[f"{name}_biases"] = matrix, biases.reshape(len(matrix), -1)
        for name, (matrix, biases) in dense.items():  # These become int8, with a scale for each output.
            scales = matrix.abs().reshape(len(matrix), -1, 2).sum(2).amax(1).clamp(1e-12) / (PAIR_LIMIT - 1)
            arrays[f"{name}_weights"] = (matrix / scales[:, None]).round().to(torch.int8)
            arrays[f"{name}_scales"], arrays[f"{name}_biases"] = scales, biases
        return {name: value.detach().numpy().copy() for name, value in arrays.items()}


def _by_kind(values: Tensor) -> Tensor:
    """Reorder the first axis from zone after zone, as here, to kind after kind, as in the engine."""
    return values.unflatten(0, (ZONES, -1)).transpose(0, 1).flatten(0, 1)


def _joined(lstm: nn.LSTM) -> Layer:
    """Return an LSTM's gates as one layer, from its input and its last output."""
    return torch.cat([lstm.weight_ih_l0, lstm.weight_hh_l0], 1), lstm.bias_ih_l0 + lstm.bias_hh_l0
