"""What a network is trained to get right."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from echocancel.engine.room.suppressor.bands import BANDS, new_bands
from tools.train.examples import COMPRESSION
from tools.train.gains import denoiser_gain, echo_gains

Batch = dict[str, Tensor]  # the fields of the examples, each (steps, calls, ...)
Losses = dict[str, Tensor]

_WIDTHS = torch.tensor(np.minimum(1 / new_bands(480).inverse_widths, 8))
_BAND_WEIGHTS = _WIDTHS.sqrt() / _WIDTHS.sqrt().sum()
_WINDOW_STEPS = 38  # Envelopes are compared over this many steps, as in STOI,
_STOI_LIMIT = 1 + 10 ** (15 / 20)  # and count up to this many times the voice's.
_SEGMENT_STEPS = 20  # Energies are compared over this many,
# and an error hardly counts 20 dB under what is wanted there, or 45 dB under the voice's usual level.
_MASKED, _INAUDIBLE = 1e-2, 3e-5 * BANDS


def _third_octaves(offsets: tuple[int, ...]) -> Tensor:
    """Return (BANDS, thirds): each band's bins that lie `offsets` from a third of an octave over 150 Hz."""
    band_of = new_bands(160).band_of
    third = np.rint(3 * np.log2((np.arange(len(band_of)) + 0.5) * 50 / 150))
    members = third[:, np.newaxis] == np.arange(15)
    beside = sum(np.eye(len(band_of), k=offset) for offset in offsets)
    return torch.tensor(np.eye(BANDS)[band_of].T @ beside @ members[:, members.any(0)]).float()


_THIRDS, _BESIDE_THIRDS = _third_octaves((0,)), _third_octaves((-1, 1))


class Emphasis(NamedTuple):
    """What sets the networks' losses apart, and the last stage's from the others."""

    removed: float  # Removed voice counts this many times as much as echo or noise left in.
    # The power to which the ideal gain is raised. At 1 a band is left as loud as the wanted sound in it. At 2
    # it is Wiener's gain, which turns a band down further where it is mostly echo or noise.
    sharpness: float
    # On the spectrum's absolute error, beside its square. The square alone has a network hedge between a
    # voice and an echo, and then both the echo is heard and the voice is dented.
    absolute: float
    energy: float  # on the error's energy in decibels, which is mostly that of its loudest moments
    speech: float
    # On the STOI that a stretch loses against the network's input, with no credit for one that gains. The
    # mean alone would trade a clear voice for a little less echo or noise elsewhere.
    harm: float
    # The share of a bin's power that STOI also finds in each neighbour, once the frames are sound again.
    # Without it, the denoiser digs holes between harmonics that earn STOI in the loss alone.
    leakage: float = 0


ON_ECHO = Emphasis(removed=1, sharpness=2, absolute=1, energy=0.01, speech=0.06, harm=2)
# A sharper target, or the absolute error, leaves deep holes in a voice under loud noise.
ON_NOISE = Emphasis(removed=1.5, sharpness=1.2, absolute=0, energy=0.003, speech=0.02, harm=0)
_LOUD = 0.5  # Errors count for more where the voice is loud, which keeps its level,
_MOMENT = 1.5  # and this much more just after a change.
_LOWERED = 0.7  # on the output with the background lowered, beside 1 on the default, which keeps it
_MIX = 1.5
_AUDIBLE = 0.6  # A voice with this share of the compressed spectrum is about 15 dB under the rest.


def _spectral(got: Tensor, wanted: Tensor, emphasis: Emphasis) -> Tensor:
    """Return each step's weighted squared error, from compressed magnitudes."""
    miss = got - wanted
    with torch.no_grad():
        weight = (1 + (emphasis.removed - 1) * (miss < 0)) * (1 + _LOUD * wanted).square()
    cost = miss.square() + emphasis.absolute * miss.abs() if emphasis.absolute else miss.square()
    return (weight * cost) @ _BAND_WEIGHTS


def _segments(by_step: Tensor) -> Tensor:
    return by_step.unfold(0, _SEGMENT_STEPS, _SEGMENT_STEPS).mean(-1)


def _energy(got: Tensor, wanted: Tensor, weight: Tensor) -> Tensor:
    """Return the logarithm of the error's energy over what would go unheard, from plain magnitudes."""
    missed, masking = (_segments(each.square() @ _WIDTHS) for each in (got - wanted, wanted))
    return (torch.log1p(missed / (_MASKED * masking + _INAUDIBLE)) * _segments(weight)).mean()


def _envelopes(magnitudes: Tensor, leakage: float) -> Tensor:
    """Return (windows, calls, thirds, steps) magnitudes."""
    powers = magnitudes.square() @ (_THIRDS + leakage * _BESIDE_THIRDS) + 1e-12
    return (powers[1:] + powers[:-1]).sqrt().unfold(0, _WINDOW_STEPS, _WINDOW_STEPS // 2).contiguous()


def stoi_shortfall(got: Tensor, voice: Tensor, speaking: Tensor, leakage: float = 0) -> Tensor:
    """Return 1 less the correlation of short envelopes, in speech, as STOI does (Taal and others, 2011).

    The result is (windows, calls).
    """
    got, voice, least = _envelopes(got, leakage), _envelopes(voice, leakage), 1e-6
    got = got * (voice.norm(dim=-1, keepdim=True) / (got.norm(dim=-1, keepdim=True) + least))
    got, voice = (
        each - each.mean(-1, keepdim=True) for each in (torch.minimum(got, _STOI_LIMIT * voice), voice)
    )
    spread = (got.square().sum(-1) + least) * (voice.square().sum(-1) + least)
    apart = 1 - ((got * voice).sum(-1) + least) / spread.sqrt()
    return apart.mean(-1) * speaking[1:].unfold(0, _WINDOW_STEPS, _WINDOW_STEPS // 2).mean(-1)


def expanded(compressed: Tensor) -> Tensor:
    return torch.exp(compressed.float().clamp(min=1e-3).log() / COMPRESSION)


def _blur(out: Tensor, batch: Batch, emphasis: Emphasis) -> Tensor:
    return stoi_shortfall(out, expanded(batch["clean"]), batch["speaking"].float(), emphasis.leakage)


def _harm(out: Tensor, batch: Batch, emphasis: Emphasis) -> Tensor:
    return (_blur(out, batch, emphasis) - _blur(expanded(batch["error"]), batch, emphasis)).relu().mean()


def _audibility(batch: Batch) -> Tensor:
    """Return each step's weight for the detector. Asked for a masked voice, it would take echo for one."""
    share = (batch["clean"].float() @ _BAND_WEIGHTS) / (batch["error"].float() @ _BAND_WEIGHTS)
    return torch.where(batch["speaking"], (share / _AUDIBLE).clamp(max=1).square(), 1)


def _detection(speech: Tensor, speaking: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(speech, speaking, reduction="none")


def _sharpening(ideal: Tensor, emphasis: Emphasis) -> Tensor:
    """Return the factor on a target, from the ideal gain in 255ths."""
    return (ideal / 255) ** (emphasis.sharpness - 1)


def denoiser_losses(logits: Tensor, speech: Tensor, batch: Batch, emphasis: Emphasis = ON_NOISE) -> Losses:
    error, speaking = batch["error"].float(), batch["speaking"].float()
    log_error = error.log() / COMPRESSION
    wanted = batch["voice"] * (error / 255) * _sharpening(batch["voice"], emphasis)
    log_out = denoiser_gain(logits[0], speech, 2 * log_error) + log_error
    out = log_out.exp()
    return {
        "voice": _spectral(torch.exp(COMPRESSION * log_out), wanted, emphasis).mean(),
        "energy": emphasis.energy * _energy(out, expanded(wanted), torch.ones_like(speaking)),
        "clarity": _blur(out, batch, emphasis).mean(),
        "harm": emphasis.harm * _harm(out, batch, emphasis),
        "speech": emphasis.speech * _detection(speech, speaking).mean(),
    }


def echo_losses(logits: Tensor, speech: Tensor, batch: Batch, emphasis: Emphasis = ON_ECHO) -> Losses:
    error, speaking = batch["error"].float(), batch["speaking"].float()
    log_error, weight = error.log() / COMPRESSION, 1 + _MOMENT * batch["after_moment"]
    near, voice, mix = logits.unbind()
    log_kept, log_lowered = (gain + log_error for gain in echo_gains(near, voice, speech, 2 * log_error))
    kept, lowered = log_kept.exp(), log_lowered.exp()
    unit = error / 255 * _sharpening(batch["near"], emphasis)
    near, voice = batch["near"] * unit, batch["voice"] * unit
    mix = (torch.sigmoid(mix) - batch["mix"] / 255) * (batch["mix_importance"] / 128)
    by_step = {
        "near": _spectral(torch.exp(COMPRESSION * log_kept), near, emphasis),
        "voice": _LOWERED * _spectral(torch.exp(COMPRESSION * log_lowered), voice, emphasis),
        "mix": _MIX * mix.square().mean(-1),
        "speech": emphasis.speech * _detection(speech, speaking) * _audibility(batch),
    }
    energy = _energy(kept, expanded(near), weight) + _LOWERED * _energy(lowered, expanded(voice), weight)
    return {
        **{name: (part * weight).mean() for name, part in by_step.items()},
        "energy": emphasis.energy * energy,
        "clarity": _blur(lowered, batch, emphasis).mean(),  # On `kept`, it would reward taking the noise.
        "harm": emphasis.harm * _harm(kept, batch, emphasis),
    }
