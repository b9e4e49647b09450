"""What a network is trained to get right."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from echocancel.engine.room.suppressor.bands import BANDS, new_bands
from tools.train.examples import COMPRESSION

Batch = dict[str, Tensor]  # the fields of `examples.STEP`, each (steps, calls, ...)

_WIDTHS = torch.tensor(np.minimum(1 / new_bands(480).inverse_widths, 8) ** 0.5)
_BAND_WEIGHTS = _WIDTHS / _WIDTHS.mean()


_WINDOW_STEPS = 38  # over which envelopes are compared
_STOI_LIMIT = 1 + 10 ** (15 / 20)  # times the voice's envelope


def _third_octaves() -> Tensor:
    """(BANDS, 15): the bins of each band that lie in each third of an octave from 150 Hz up."""
    band_of = new_bands(160).band_of
    third = np.rint(3 * np.log2((np.arange(len(band_of)) + 0.5) * 50 / 150))
    return torch.tensor(np.eye(BANDS)[band_of].T @ (third[:, np.newaxis] == np.arange(15))).float()


_THIRDS = _third_octaves()
_THIRDS = _THIRDS[:, _THIRDS.any(0)]


class Emphasis(NamedTuple):
    near: float = 0.5  # on all but the echo, beside 1 on the voice alone
    removed: float = 1.3  # removed voice counts this many times as much as echo or noise left in
    loud: float = 0.5  # errors count for more where the voice is loud, which keeps its level
    leak: float = 0.0  # and where much is left
    moment: float = 2.0  # and this much more just after a change
    clarity: float = 0.05  # on how well the voice's envelopes keep their shape
    mix: float = 0.5
    speaking: float = 0.02


def _miss(mask: Tensor, wanted: Tensor, error: Tensor, emphasis: Emphasis) -> Tensor:
    """The weighted squared error of each step, on compressed magnitudes."""
    target = wanted * error
    miss = mask * error - target
    with torch.no_grad():
        weight = (
            torch.where(miss < 0, emphasis.removed, 1 + emphasis.leak * miss)
            * (1 + emphasis.loud * target).square()
        )
    return (weight * miss.square()) @ _BAND_WEIGHTS / len(_BAND_WEIGHTS)


def _envelopes(compressed: Tensor) -> Tensor:
    """Return (windows, calls, thirds, steps) magnitudes."""
    powers = (compressed + 1e-3) ** (2 / COMPRESSION) @ _THIRDS
    return (powers[1:] + powers[:-1]).sqrt().unfold(0, _WINDOW_STEPS, _WINDOW_STEPS // 4)


def _blur(got: Tensor, wanted: Tensor, speaking: Tensor, least: float) -> Tensor:
    """One minus the correlation of short envelopes, which predicts intelligibility (Taal and others)."""
    got, wanted = (each - each.mean(-1, keepdim=True) for each in (got, wanted))
    apart = (
        1
        - ((got * wanted).sum(-1) + least)
        / ((got.square().sum(-1) + least) * (wanted.square().sum(-1) + least)).sqrt()
    )
    return (
        apart.mean(-1) * speaking[1:].float().unfold(0, _WINDOW_STEPS, _WINDOW_STEPS // 4).mean(-1)
    ).mean()


def _stoi_shortfall(got: Tensor, voice: Tensor, speaking: Tensor) -> Tensor:
    """`_blur` against the clean voice, in which what is left in its pauses counts only up to a limit."""
    got, voice = _envelopes(got), _envelopes(voice)
    levelled = got * (voice.norm(dim=-1, keepdim=True) / (got.norm(dim=-1, keepdim=True) + 1e-6))
    return _blur(torch.minimum(levelled, _STOI_LIMIT * voice), voice, speaking, 1e-6)


def denoiser_losses(logits: Tensor, speaking: Tensor, batch: Batch, emphasis: Emphasis) -> Tensor:
    """Return the parts of the loss: the voice, whether there is one, and clarity."""
    mask, error = torch.exp(COMPRESSION * functional.logsigmoid(logits)), batch["error"].float()
    parts = (
        _miss(mask, batch["voice"] / 255, error, emphasis).mean(),
        functional.binary_cross_entropy_with_logits(speaking, batch["speaking"].float()) * emphasis.speaking,
        _stoi_shortfall(mask * error, batch["clean"].float(), batch["speaking"]) * emphasis.clarity,
    )
    return torch.stack(parts)


def losses(logits: Tensor, speaking: Tensor, batch: Batch, emphasis: Emphasis) -> Tensor:
    """Return the parts of the loss: the voice, the near end, the mix weight, who is speaking, and clarity."""
    near, voice = torch.exp(COMPRESSION * functional.logsigmoid(logits[:, :, :2])).unbind(2)
    error, weight = batch["error"].float(), 1 + emphasis.moment * batch["after_moment"]
    mix = (torch.sigmoid(logits[:, :, 2]) - batch["mix"] / 255) * (batch["mix_importance"] / 128)
    parts = (
        _miss(near * voice, batch["voice"] / 255, error, emphasis),
        _miss(near, batch["near"] / 255, error, emphasis) * emphasis.near,
        mix.square().mean(-1) * emphasis.mix,
        functional.binary_cross_entropy_with_logits(speaking, batch["speaking"].float(), reduction="none")
        * emphasis.speaking,
    )
    blur = _blur(
        _envelopes(near * voice * error), _envelopes(batch["voice"] / 255 * error), batch["speaking"], 1e-4
    )
    return torch.stack([*((part * weight).mean() for part in parts), emphasis.clarity * blur])
