"""Passes synthetic calls through the whole engine, and keeps what the denoiser learns from.

The denoiser reads the echo network's masks, so that one is trained first. Its own weights play no part.
"""

import numpy as np

from echocancel._limits import DEFAULT_MAX_DELAY_MS
from echocancel.engine.config import checked_config
from echocancel.engine.room.noise.denoiser_features import MARGIN, VOICE_FEATURES
from echocancel.engine.room.profile import Room
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.layers import FEATURE_LEVELS
from echocancel.engine.stages.filter_bank import hop_for
from tools.train.examples import COMPRESSION, by_band, spectra_of, speech_in, target
from tools.train.synthetic.calls import Call, make_call, make_monologue
from tools.train.synthetic.sources import Material

_ECHO_SHARE, _QUIET_SHARE = 0.28, 0.07  # of the calls: those with a far end, and of those the quiet ones

STEP = np.dtype(
    [
        ("features", "i1", (BANDS, VOICE_FEATURES)),
        ("error", "f2", BANDS),  # compressed magnitudes, against the voice's usual one: what the gains get,
        ("clean", "f2", BANDS),  # and the voice alone
        ("voice", "u1", BANDS),  # the target, in 255ths of the error
        ("speaking", "?"),
    ]
)


def _run_engine(call: Call) -> tuple[np.ndarray, np.ndarray]:
    """Return the features of each step, and the spectra that the gains are applied to."""
    config = checked_config(
        call.rate, "room", "normal", call.far.shape[1], 1, None, DEFAULT_MAX_DELAY_MS, True
    )
    room, hop = Room(config), hop_for(call.rate)
    room.lengthen_history()  # now, because that moves the arrays which are watched below
    s, out, hops = room.stages.post_filter, np.empty(hop, np.float32), len(call.mic) // hop
    values, guarded = s.voice_features.values[:, MARGIN : MARGIN + BANDS], s.guarded
    features = np.empty((hops // 2, *values.shape), np.float32)
    spectra = np.empty((hops, *guarded.shape), "f")
    for index, ends in enumerate(zip(call.far.reshape(hops, -1), call.mic.reshape(hops, -1), strict=True)):
        room.process(*ends, out)
        spectra[index] = guarded
        if index % 2:
            features[index // 2] = values
    return features.swapaxes(1, 2), (spectra[:, :, 0] + 1j * spectra[:, :, 1]).reshape(hops, -1)[:, : 2 * hop]


def denoiser_example(rng: np.random.Generator, material: Material) -> np.ndarray:
    """One call, as an array of STEP."""
    kind = rng.random()
    if kind < _ECHO_SHARE:
        call = make_call(rng, material, noisy=kind > _QUIET_SHARE, far_share=1)
    else:
        call = make_monologue(rng, material)
    (features, left), voice = _run_engine(call), spectra_of(call.voice, call.rate)
    steps, own = np.zeros(len(features), STEP), by_band(voice, voice)
    steps["speaking"], unit = speech_in(call, own, 0)
    power = by_band(left, left) + 1e-12 * unit
    steps["features"] = np.rint(features * FEATURE_LEVELS).clip(-127, 127)
    steps["error"], steps["clean"] = ((each / unit) ** (COMPRESSION / 2) for each in (power, own))
    steps["voice"] = target(own, by_band(voice, left), power)
    return steps
