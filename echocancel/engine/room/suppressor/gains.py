"""Removes the echo that the filters leave, and lowers the background, by a gain for each band.

The network runs every second hop, and its gains serve both. The earlier frame has by then gone out with the
old gains, but only its faint first quarter has been heard, so the rest is revised. That adds no latency, and
a click or the first sound of an echo is not let through while the network catches up.

The network gives two shares: how much of a band comes from the near end, and how much of that is voice. The
first removes echo. The second lowers the background while there may be an echo, and once one has been found
holds it at that level to the end of the call. With noise suppression the denoiser gives the second.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import exp, log, sigmoid, smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    blocks_for,
    first,
    lanes,
    load,
    maximum,
    minimum,
    pack,
    sqrt,
    store,
    zeros,
)
from echocancel.engine.config import Config
from echocancel.engine.room.aligning.locator import Locator
from echocancel.engine.room.echo_watch import EchoWatch, suspicion
from echocancel.engine.room.framing import Framing, ends_step
from echocancel.engine.room.subtracting.subtractor import Subtractor
from echocancel.engine.room.suppressor.band_features import Features, describe_bands, new_features
from echocancel.engine.room.suppressor.band_powers import ERROR, BandPowers, gather, new_band_powers
from echocancel.engine.room.suppressor.bands import BANDS, spread
from echocancel.engine.room.suppressor.call_features import describe_call
from echocancel.engine.room.suppressor.comfort_noise import ComfortNoise, add_comfort_noise, new_comfort_noise
from echocancel.engine.room.suppressor.network import CARE, NEAR, SPEAKING, VOICE, Network, infer, new_network
from echocancel.engine.room.suppressor.release import Release, new_release, released
from echocancel.engine.room.suppressor.stillness import Stillness, doubt_of_echo, new_stillness
from echocancel.engine.room.suppressor.surprises import Surprises, near_ceiling, new_surprises
from echocancel.engine.room.suppressor.voice.comb import COMB_BLOCKS, Comb, aim_comb, comb_hop, new_comb
from echocancel.engine.room.suppressor.voice.denoiser import Denoiser, find_voice, new_denoiser
from echocancel.engine.room.suppressor.voice.features import (
    VoiceFeatures,
    describe_voice,
    follow_phases,
    new_voice_features,
)
from echocancel.engine.room.suppressor.voice.pitch import Pitch, find_period, new_pitch, note_frame
from echocancel.engine.room.suppressor.voice_guard import guard
from echocancel.engine.stages.filter_bank import revise
from echocancel.engine.stages.history import ends_in_zeros
from echocancel.filters.subband import SILENCE

_BACKGROUND_MEAN, _BACKGROUND_SPREAD = 2.0, 5.0  # a steady noise's mean and usual peaks, over its valleys
_DEEPEST = -12.0  # the natural log of the least gain: 104 dB down
_LOWERING = 1 / 30  # a step: the background sinks in 0.3 s
_NOISE_FLOOR = 1e-6  # the most of the background's power that noise suppression leaves
_TREBLE_ODDS = 0.4  # on the denoiser's logits, for each 16 bands: it would leave a voice dull
_STILL_ODDS = 5.0  # on the near end's logits. More spares a voice, and lets more of a very late echo through.


class Curve(NamedTuple):
    """From one of the network's shares to a gain."""

    lift: float  # on the share, first: the network hedges, and would take a little from even a clear voice
    with_voice: float  # exponents: higher ones remove more, and more of the voice
    without_voice: float


class Strength(NamedTuple):
    echo: Curve  # for the near end's share
    background: float  # the share of its power that is kept


STRENGTHS = {
    "off": Strength(Curve(1.0, 0.0, 0.0), 1.0),
    "gentle": Strength(Curve(1.4, 1.0, 0.8), 0.1),
    "normal": Strength(Curve(1.25, 2.0, 3.0), 0.02),
    "strong": Strength(Curve(1.1, 3.0, 6.0), 0.0),
}
_VOICE_CURVE, _DENOISER_CURVE = Curve(1.1, 1.0, 1.0), Curve(1.2, 1.0, 3.0)


class Suppressor(NamedTuple):
    powers: BandPowers
    features: Features
    network: Network
    voice_features: VoiceFeatures
    denoiser: Denoiser
    pitch: Pitch
    comb: Comb
    release: Release
    surprises: Surprises
    stillness: Stillness
    comfort_noise: ComfortNoise
    strength: Strength
    lowering: float  # of the background, for each step in which an echo is found
    by_band: np.ndarray  # (2, BANDS): gains, and the comfort noise's amplitudes
    gains: np.ndarray  # (bins,)
    care: np.ndarray  # (bins,): for `guard`
    now: np.ndarray  # (2,): the chance of near speech, and how far the background is lowered
    earlier: np.ndarray  # (blocks, 2, 16): the step's first frame, before its gains
    output: np.ndarray  # (blocks, 2, 16): the result
    denoising: bool


def new_suppressor(bins: int, config: Config) -> Suppressor:
    blocks, strength = blocks_for(bins), STRENGTHS[config.suppression]
    if config.noise_suppression:
        strength = strength._replace(background=min(strength.background, _NOISE_FLOOR))
    shaping = strength.background < 1
    voice_features = new_voice_features(blocks, config.noise_suppression)
    return Suppressor(
        powers=new_band_powers(bins),
        features=new_features(),
        network=new_network(network_for(config)),
        voice_features=voice_features,
        denoiser=new_denoiser(config.noise_suppression),
        pitch=new_pitch(max(COMB_BLOCKS * shaping, len(voice_features.resonators))),
        comb=new_comb(shaping),
        release=new_release(config.noise_suppression),
        surprises=new_surprises(),
        stillness=new_stillness(),
        comfort_noise=new_comfort_noise(zeros(blocks * WIDTH)),
        strength=strength,
        lowering=_LOWERING * config.lowers_background,
        by_band=zeros(2, BANDS),
        gains=pack(np.ones(blocks * WIDTH)).ravel(),
        care=zeros(blocks * WIDTH),
        now=np.array([0.0, config.noise_suppression]),
        earlier=zeros(blocks, 2, WIDTH),
        output=zeros(blocks, 2, WIDTH),
        denoising=config.noise_suppression,
    )


def network_for(config: Config) -> str:
    """With no gains to choose, and no denoiser to feed, a small network can tell who is speaking."""
    return "detector" if config.suppression == "off" and not config.noise_suppression else "echo"


@inlined
def _share(logits: Lanes, curve: Curve, speaking: float, depth: float) -> Lanes:
    exponent = depth * (curve.without_voice + speaking * (curve.with_voice - curve.without_voice))
    return minimum(exp(maximum(exponent * log(minimum(curve.lift * sigmoid(logits), 1)), _DEEPEST)), 1)


@inlined
def _denoiser_speaking(s: Suppressor) -> float:
    return first(sigmoid(load(s.denoiser.logits, BANDS)))


@inlined
def _denoised(s: Suppressor, at: int) -> Lanes:
    logits = load(s.denoiser.logits, at) + _TREBLE_ODDS * (at / WIDTH - 1)
    return _share(logits, _DENOISER_CURVE, _denoiser_speaking(s), 1.0)


@kernel
def _choose_gains(s: Suppressor, w: EchoWatch, ceiling: float, doubt: float) -> None:
    """`ceiling` limits the near end's share, and `doubt` that there is an echo raises it."""
    strength, logits, speaking, engaged = s.strength, s.network.logits, s.now[0], w.now[0].engaged
    suspected = suspicion(w) * (1 - doubt)  # an echo not yet found may hide in the background
    lowered = max(s.now[1], suspected if s.lowering else 0.0)
    kept = 1 + lowered * (strength.background - 1)
    # A sound that is neither steady nor a voice may be echo while the far end plays. Otherwise it is left.
    kept_other = kept if s.denoising else 1 + engaged * (kept - 1)
    for at in range(0, BANDS, WIDTH):
        background, error = load(s.features.noise, (1, at)), load(s.powers.means, (ERROR, at)) + SILENCE
        near = _share(load(logits, NEAR + at) + _STILL_ODDS * doubt, strength.echo, speaking, engaged)
        if s.denoising:
            voice = _denoised(s, at)
        else:
            voice = _share(load(logits, VOICE + at), _VOICE_CURVE, speaking, 1.0)
        near, voice = released(s.release, s.powers, at, near, voice, ceiling)
        if s.denoising:  # its share is of the whole band, so what `near` takes is not taken twice
            voice = minimum(voice / (near + 1e-9), 1)
        steady = minimum(_BACKGROUND_SPREAD * background / error, 1)
        gain = near * near * smooth(smooth(lanes(kept_other), kept, steady), 1, voice * voice)
        # Where a band holds only the background, keep some of that. Elsewhere, imitate it.
        gain = maximum(gain, kept * steady * steady)
        store(s.by_band, (0, at), sqrt(gain))
        store(s.by_band, (1, at), sqrt(_BACKGROUND_MEAN * background * maximum(kept - gain, 0)))
    spread(s.powers.bands, s.by_band[0], s.gains)
    spread(s.powers.bands, s.by_band[1], s.comfort_noise.amplitudes)


@kernel
def _follow_voice(s: Suppressor) -> None:
    """Find the voice's period, and run the denoiser. The comb acts as far as the background is lowered."""
    logits, shares = s.network.logits, s.by_band[0]
    for at in range(0, BANDS, WIDTH):
        store(shares, at, sigmoid(load(logits, NEAR + at)) * sigmoid(load(logits, VOICE + at)))
    find_period(s.pitch, shares)
    if s.denoising:
        describe_voice(s.voice_features, s.pitch, s.powers, s.features.values, logits)
        find_voice(s.denoiser, s.voice_features.values)
        for at in range(0, BANDS, WIDTH):
            store(shares, at, sigmoid(load(s.denoiser.logits, at)))
    aim_comb(s.comb, s.pitch, s.powers.bands.band_of, shares, s.now[1])


@kernel
def listen(s: Suppressor, f: Framing, loc: Locator, subtractor: Subtractor, w: EchoWatch) -> float:
    """Take in a hop, choose gains in every second one, and return the chance of near speech."""
    gather(s.powers, f, loc, subtractor)
    note_frame(s.pitch, subtractor.error)
    if s.denoising:
        follow_phases(s.voice_features, subtractor.error)
    if ends_step(f):
        describe_bands(s.features, s.powers, ends_in_zeros(f.mic))
        describe_call(s.features, f, loc, subtractor, w)
        infer(s.network, s.features.values)
        ceiling = near_ceiling(s.surprises, f, loc, subtractor.gain, w, s.now[0])
        s.now[0] = min(first(sigmoid(load(s.network.logits, SPEAKING))), ceiling)
        doubt = doubt_of_echo(s.stillness, f, loc, w)
        s.now[1] = min(s.now[1] + s.lowering * loc.now[0].found, 1.0)
        for at in range(0, BANDS, WIDTH):
            store(s.by_band, (0, at), sigmoid(load(s.network.logits, CARE + at)))
        spread(s.powers.bands, s.by_band[0], s.care)
        if s.strength.background < 1:
            _follow_voice(s)
            _choose_gains(s, w, ceiling, doubt)
    return min(s.now[0], _denoiser_speaking(s)) if s.denoising else s.now[0]


@kernel
def _apply_gains(s: Suppressor, spectrum: np.ndarray, out: np.ndarray) -> None:
    for block in range(len(out)):
        store(out, block, load(spectrum, block) * load(s.gains, block * WIDTH))
    for block in range(len(s.comb.change)):
        store(out, block, load(out, block) + load(s.comb.change, block) * load(s.gains, block * WIDTH))
    add_comfort_noise(s.comfort_noise, out)


@inlined
def _revise_earlier(s: Suppressor, f: Framing) -> None:
    _apply_gains(s, s.earlier, s.earlier)
    for block in range(len(s.output)):
        store(s.earlier, block, load(s.earlier, block) - load(s.output, block))
    revise(f.bank, s.earlier, f.output)


@kernel
def suppress(s: Suppressor, f: Framing, loc: Locator, subtractor: Subtractor, w: EchoWatch) -> None:
    """Fill `s.output` from one hop of what the filters have left."""
    shaping = s.strength.background < 1
    if shaping and ends_step(f):
        _revise_earlier(s, f)
    guarded = s.earlier if shaping else s.output
    guard(subtractor, f.heard, loc.now[0].found, s.care, w.now[0].subtracting, guarded)
    if shaping:
        comb_hop(s.comb, s.pitch)
        _apply_gains(s, guarded, s.output)
