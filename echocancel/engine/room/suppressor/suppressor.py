"""The residual echo suppressor (the nonlinear processor, NLP): chooses two gains for each band, every step.

The network gives three values for each band. The near mask is how much of the band comes from the near end,
and its gain removes the residual echo. The voice mask is how much of that is voice, and the noise stage uses
its gain. The mix weight is for the voice guard. It also gives the chance of near speech, as a voice activity
detector (VAD).
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import kernel
from echocancel._native.lane_math import sigmoid
from echocancel._native.lanes import WIDTH, blocks_for, load, store, zeros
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
from echocancel.engine.room.suppressor.network import Network, infer, new_network, speech_chance
from echocancel.engine.room.suppressor.nonlinear_echo import (
    NonlinearEcho,
    estimate_nonlinear,
    new_nonlinear_echo,
)
from echocancel.filters.subband import SILENCE

NEAR, VOICE, MIX = range(0, 3 * BANDS, BANDS)  # The three start here in the network's logits.
_QUIET = 1.5  # A steady background stays under this multiple of its mean power, and a voice does not.
_NO_SPEECH = 0.05


class Suppressor(NamedTuple):
    powers: BandPowers
    nonlinear: NonlinearEcho
    features: Features
    network: Network
    exponents: Exponents
    by_band: np.ndarray  # (BANDS,) scratch
    voice_masks: np.ndarray  # (BANDS,): the results. This is how much of each band is voice.
    mix_weights: np.ndarray  # (bins,)
    gains: BandGains
    may_rest: bool


def new_suppressor(bins: int, suppression: str, denoising: bool, may_rest: bool) -> Suppressor:
    """It `may_rest` if no other stage reads its masks while there is no echo."""
    return Suppressor(
        powers=new_band_powers(bins),
        nonlinear=new_nonlinear_echo(),
        features=new_features(),
        network=new_network("echo"),
        exponents=ECHO_EXPONENTS[suppression],
        by_band=zeros(BANDS),
        voice_masks=zeros(BANDS),
        mix_weights=zeros(blocks_for(bins) * WIDTH),
        gains=new_band_gains(denoising),
        may_rest=may_rest,
    )


@kernel
def estimate_masks(
    suppressor: Suppressor, frame: Frame, reports: Reports, noise_floor: np.ndarray, over_noise: float
) -> None:
    """Run the network on a step of band powers. `over_noise` is the error's power over its noise's.

    It rests while there is no echo to suppress, and nothing but the background to hear.
    """
    features, logits = suppressor.features, suppressor.network.logits
    estimate_nonlinear(
        suppressor.nonlinear, suppressor.powers, noise_floor, reports, speech_chance(suppressor.network)
    )
    describe(features, suppressor.powers, suppressor.nonlinear.power, noise_floor, over_noise, frame, reports)
    quiet = over_noise < _QUIET and speech_chance(suppressor.network) < _NO_SPEECH
    if suppressor.may_rest and quiet and not reports.path.suppressing:
        return
    infer(suppressor.network, features.of_bands, features.of_call)
    for at in range(0, BANDS, WIDTH):
        store(suppressor.by_band, at, sigmoid(load(logits, MIX + at)))
        store(
            suppressor.voice_masks, at, sigmoid(load(logits, NEAR + at)) * sigmoid(load(logits, VOICE + at))
        )
    spread(suppressor.powers.bands, suppressor.by_band, suppressor.mix_weights)


@kernel
def choose_gains(suppressor: Suppressor, depth: float, denoiser: Network) -> None:
    """Fill `suppressor.gains`. As `depth` falls from 1 to 0, no echo is removed.

    The voice gain comes from the `denoiser`, if that is in use.
    """
    logits, speech = suppressor.network.logits, speech_chance(suppressor.network)
    for at in range(0, BANDS, WIDTH):
        near = gain_for(load(logits, NEAR + at), suppressor.exponents, speech, depth)
        if len(denoiser.logits):
            voice = gain_for(load(denoiser.logits, at), DENOISER_EXPONENTS, speech_chance(denoiser), 1.0)
        else:
            voice = gain_for(load(logits, VOICE + at), VOICE_EXPONENTS, speech, 1.0)
        set_gains(suppressor.gains, at, step_error(suppressor.powers, at) + SILENCE, near, voice)
