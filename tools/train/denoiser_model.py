"""The network of echocancel/engine/room/noise/denoiser.py in torch, and its export."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from echocancel.engine.room.noise.denoiser import CEILING, VIEW, ZONE_BANDS, ZONES
from echocancel.engine.room.noise.denoiser_features import MARGIN, VOICE_FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
from tools.train.model import State, joined, write_weights


def _by_kind(values: Tensor) -> Tensor:
    """Reorder the first axis from zone after zone, as here, to kind after kind, as in the engine."""
    return values.unflatten(0, (ZONES, -1)).transpose(0, 1).flatten(0, 1)


class DenoiserModel(nn.Module):
    def __init__(self, seen: int, units: int, context: int, zone_units: int) -> None:
        super().__init__()
        self.look = nn.Linear(VOICE_FEATURES * VIEW, seen, bias=False)
        self.place = nn.Parameter(torch.zeros(ZONES, seen))  # its biases tell each zone where it lies
        self.entry, self.whole = nn.Linear(ZONES * seen, units), nn.LSTM(units, units)
        self.exit, self.speaking = nn.Linear(units, ZONES * context), nn.Linear(units, 1)
        self.gates = nn.LSTM(seen + context, zone_units)
        self.join = nn.Linear(seen + context + zone_units, zone_units)
        self.masks = nn.Linear(zone_units, ZONE_BANDS)

    def forward(self, features: Tensor, state: State) -> tuple[Tensor, Tensor, State]:
        """From (steps, calls, BANDS, features) to the logits of (steps, calls, BANDS) and of speech."""
        steps, calls = features.shape[:2]
        rows = features.view(steps * calls, 1, BANDS, VOICE_FEATURES).permute(0, 3, 1, 2)
        kernel = self.look.weight.view(-1, VOICE_FEATURES, 1, VIEW)
        seen = functional.conv2d(rows, kernel, None, (1, ZONE_BANDS), (0, MARGIN)).permute(0, 2, 3, 1)
        seen = functional.hardtanh(seen + self.place, 0, CEILING).reshape(steps, calls, -1)
        whole, whole_state = self.whole(torch.tanh(self.entry(seen)), state[0])
        zones = torch.cat([part.view(steps, calls * ZONES, -1) for part in (seen, self.exit(whole))], -1)
        memory, zone_state = self.gates(zones, state[1])
        both = functional.hardtanh(self.join(torch.cat([zones, memory], -1)), 0, CEILING)
        carried: State = [(h.detach(), c.detach()) for h, c in (whole_state, zone_state)]
        return self.masks(both).view(steps, calls, BANDS), self.speaking(whole)[..., 0], carried

    @torch.no_grad()
    def export(self, path: Path) -> None:
        exit = (
            torch.cat([_by_kind(self.exit.weight), self.speaking.weight]),
            torch.cat([_by_kind(self.exit.bias), self.speaking.bias]),
        )
        layers = {
            "entry": (_by_kind(self.entry.weight.T).T.contiguous(), self.entry.bias),
            "whole": joined(self.whole),
            "exit": exit,
        }
        zoned = {
            "look": (self.look.weight, self.place.T),
            "gates": joined(self.gates),
            "join": (self.join.weight, self.join.bias),
            "shares": (self.masks.weight, self.masks.bias),
        }
        arrays = {}
        for name, (matrix, biases) in zoned.items():
            arrays[f"{name}_matrix"], arrays[f"{name}_biases"] = matrix, biases.reshape(len(matrix), -1)
        write_weights(path, layers, arrays)
