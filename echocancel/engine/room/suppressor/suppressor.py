"""The residual echo suppressor (the nonlinear processor, NLP): chooses two gains for each band, every step.

The network gives three values for each band. The near mask is how much of the band comes from the near end,
and its gain removes the residual echo. The voice mask is how much of that is voice, and the noise stage uses
its gain. The mix weight is for the voice guard. It also gives the chance of near speech, as a voice activity
detector (VAD).
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import sigmoid
from echocancel._native.lanes import WIDTH, blocks_for, first, load, minimum, store, zeros
from echocancel.engine.room.framing import Frame
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.suppressor.band_powers import BandPowers, new_band_powers, step_error
from echocancel.engine.room.suppressor.bands import BANDS, spread
from echocancel.engine.room.suppressor.features import Features, describe, new_features
from echocancel.engine.room.suppressor.gain_rule import (
    DENOISER_EXPONENTS,
    ECHO_EXPONENTS,
    VOICE_EXPONENTS,
    BandGains,
    Exponents,
    gain_for,
    new_band_gains,
    set_gains,
)
from echocancel.engine.room.suppressor.legacy.corrections import (
    Corrections,
    corrected_expectation,
    denoiser_mask,
    mask_cap,
    near_mask,
    new_corrections,
    run_rules,
    voice_mask,
    wiener_mask,
)
from echocancel.engine.room.suppressor.network import MIX, NEAR, SPEECH, VOICE, Network, infer, new_network
from echocancel.engine.room.suppressor.residual_echo import ResidualEcho, estimate_residual, new_residual_echo
from echocancel.filters.subband import SILENCE

_SCALARS = np.dtype([("speech", "f8")])  # the chance of near speech


class Suppressor(NamedTuple):
    powers: BandPowers
    residual: ResidualEcho
    features: Features
    network: Network
    corrections: Corrections
    exponents: Exponents
    by_band: np.ndarray  # (BANDS,) scratch
    voice_masks: np.ndarray  # (BANDS,): the results. This is how much of each band is voice.
    mix_weights: np.ndarray  # (bins,)
    gains: BandGains
    now: np.ndarray  # (1,) of _SCALARS


def new_suppressor(bins: int, suppression: str, denoising: bool) -> Suppressor:
    # With no gains to choose and no denoiser to feed, a small network is enough to detect speech.
    network = "detector" if suppression == "off" and not denoising else "echo"
    return Suppressor(
        powers=new_band_powers(bins),
        residual=new_residual_echo(),
        features=new_features(),
        network=new_network(network),
        corrections=new_corrections(suppression),
        exponents=ECHO_EXPONENTS[suppression],
        by_band=zeros(BANDS),
        voice_masks=zeros(BANDS),
        mix_weights=zeros(blocks_for(bins) * WIDTH),
        gains=new_band_gains(denoising),
        now=np.zeros(1, _SCALARS),
    )


@inlined
def speech_chance(suppressor: Suppressor) -> float:
    return suppressor.now[0].speech


@inlined
def echo_expectation(suppressor: Suppressor, reports: Reports) -> float:
    """Return how far an echo is expected, from 0 to 1."""
    return corrected_expectation(suppressor.corrections, reports.path.expectation)


@kernel
def estimate_masks(
    suppressor: Suppressor, frame: Frame, reports: Reports, noise_floor: np.ndarray, over_floor: float
) -> None:
    """Run the network on a step of band powers. `over_floor` is the error's power over its noise's."""
    now, logits = suppressor.now[0], suppressor.network.logits
    estimate_residual(suppressor.residual, suppressor.powers, noise_floor, reports, now.speech)
    describe(
        suppressor.features, suppressor.powers, suppressor.residual.nonlinear, noise_floor, frame, reports
    )
    infer(suppressor.network, suppressor.features.values)
    run_rules(suppressor.corrections, frame, reports, now.speech, over_floor)
    now.speech = min(first(sigmoid(load(logits, SPEECH))), mask_cap(suppressor.corrections))
    for at in range(0, BANDS, WIDTH):
        store(suppressor.by_band, at, sigmoid(load(logits, MIX + at)))
        store(
            suppressor.voice_masks, at, sigmoid(load(logits, NEAR + at)) * sigmoid(load(logits, VOICE + at))
        )
    spread(suppressor.powers.bands, suppressor.by_band, suppressor.mix_weights)


@kernel
def choose_gains(suppressor: Suppressor, depth: float, denoiser_logits: np.ndarray) -> None:
    """Fill `suppressor.gains`. As `depth` falls from 1 to 0, no echo is removed.

    The voice gain comes from the denoiser's logits, unless there are none.
    """
    logits, corrections, speech = suppressor.network.logits, suppressor.corrections, suppressor.now[0].speech
    residual = suppressor.residual
    for at in range(0, BANDS, WIDTH):
        power = step_error(suppressor.powers, at) + SILENCE
        mask = minimum(
            near_mask(corrections, load(logits, NEAR + at)), wiener_mask(load(residual.nonlinear, at), power)
        )
        near = gain_for(mask, suppressor.exponents, speech, depth)
        # At a change, the last step's gain may have let its first sound pass for a voice, and must not be
        # held.
        most = gain_for(wiener_mask(load(residual.transient, at), power), suppressor.exponents, speech, depth)
        if len(denoiser_logits):
            mask = denoiser_mask(load(denoiser_logits, at), at)
            denoiser_speech = first(sigmoid(load(denoiser_logits, BANDS)))
            voice = gain_for(mask, DENOISER_EXPONENTS, denoiser_speech, 1.0)
        else:
            voice = gain_for(voice_mask(load(logits, VOICE + at)), VOICE_EXPONENTS, speech, 1.0)
        set_gains(suppressor.gains, at, power, near, voice, minimum(most, mask_cap(corrections)))
