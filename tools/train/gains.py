"""The engine's gain rule in torch, so that the loss judges the gains that users will hear.

It works on logarithms of whole stretches: (steps, calls, BANDS). A test holds it to the engine's own.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from echocancel.engine.room.noise.background import KEPT
from echocancel.engine.room.suppressor.gain_rule import (
    DENOISER_EXPONENTS,
    ECHO_EXPONENTS,
    LEAST_LOG_GAIN,
    RELEASE,
    RELEASE_IN_NOISE,
    VOICE_EXPONENTS,
    Exponents,
)


def _log_gain(logits: Tensor, exponents: Exponents, speech: Tensor) -> Tensor:
    """The chance of speech is learned from its own labels, and not bent to suit the gains."""
    chance = torch.sigmoid(speech.detach())[..., None]
    exponent = exponents.without_speech + chance * (exponents.with_speech - exponents.without_speech)
    return (exponent * functional.logsigmoid(logits)).clamp(min=LEAST_LOG_GAIN)


def _log_fall(log_power: Tensor) -> Tensor:
    return -torch.diff(log_power, dim=0, prepend=log_power[:1]).clamp(min=0)


def _held(log_gain: Tensor, log_release: Tensor) -> Tensor:
    """Solve held[t] = max(gain[t], release[t] * held[t - 1]) for all steps at once."""
    # Both scans are several times as fast along the last axis.
    log_gain, log_release = (each.movedim(0, -1).contiguous() for each in (log_gain, log_release))
    decay = log_release.cumsum(-1)
    return (decay + (log_gain - decay).cummax(-1).values).movedim(-1, 0).contiguous()


def echo_gains(near: Tensor, voice: Tensor, speech: Tensor, log_power: Tensor) -> tuple[Tensor, Tensor]:
    """From logits, return the logarithms of the gain that keeps the background and the one that lowers it."""
    fall, release, kept = _log_fall(log_power), math.log(RELEASE), KEPT["normal"]
    near = _held(_log_gain(near, ECHO_EXPONENTS["normal"], speech), release + fall)
    voice = _held(_log_gain(voice, VOICE_EXPONENTS, speech), release + 0.5 * fall)
    return near, near + 0.5 * torch.log(kept + (1 - kept) * torch.exp(2 * voice))


def denoiser_gain(logits: Tensor, speech: Tensor, log_power: Tensor) -> Tensor:
    release = math.log(RELEASE_IN_NOISE) + 0.5 * _log_fall(log_power)
    return _held(_log_gain(logits, DENOISER_EXPONENTS, speech), release)
