"""Passes synthetic calls through the whole engine, and keeps what the denoiser learns from.

The denoiser reads the echo network's masks, so these need a draft of that one. Its own weights play no part.
"""

import numpy as np

from echocancel.engine.room.noise.denoiser import VOICE_FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.call.features import CALL_FEATURES
from tools.train.examples import (
    COMPRESSION,
    by_band,
    in_bytes,
    network_inputs,
    new_room,
    spectra_of,
    speech_in,
    target,
    unpacked,
    watch,
)
from tools.train.synthetic.calls import Odds, make_call, make_monologue
from tools.train.synthetic.material import Material

_FAR_SHARE = 0.45  # The other calls have no far end.
_WITH_ECHO = Odds(far=1, voice=0.95, performance=0.22, noisy=0.7, denoising=True)

STEP = np.dtype(
    [
        ("features", "i1", (BANDS, VOICE_FEATURES)),
        ("call", "i1", CALL_FEATURES),
        ("error", "f2", BANDS),  # compressed magnitudes, against the voice's usual one: what the gains get,
        ("clean", "f2", BANDS),  # and the voice alone
        ("voice", "u1", BANDS),  # the target, in 255ths of the error
        ("speaking", "?"),
    ]
)


def denoiser_example(rng: np.random.Generator, material: Material) -> np.ndarray:
    """Return one call, as an array of STEP."""
    with_far = rng.random() < _FAR_SHARE
    call = make_call(rng, material, _WITH_ECHO) if with_far else make_monologue(rng, material)
    room = new_room(call, denoising=True)[0]
    guarded, features, of_call = watch(room, call, lambda s: [s.post_filter.guarded], network_inputs)
    left, voice = unpacked(guarded, call.rate), spectra_of(call.voice, call.rate)
    steps, own = np.zeros(len(features), STEP), by_band(voice, voice)
    steps["speaking"], unit = speech_in(call, own, 0)
    power = by_band(left, left) + 1e-12 * unit
    steps["features"], steps["call"] = in_bytes(features.swapaxes(1, 2)), in_bytes(of_call)
    steps["error"], steps["clean"] = ((each / unit) ** (COMPRESSION / 2) for each in (power, own))
    steps["voice"] = target(own, by_band(voice, left), power)
    return steps
