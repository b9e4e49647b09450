"""A summary of the features that a network is given, by which a change to their meaning is noticed."""

import numpy as np
import soundfile as sf

from echocancel.engine.room.suppressor.bands import BANDS
from tools.audio import SAMPLES
from tools.train.examples import network_inputs, new_room, watch
from tools.train.synthetic.calls import Call

_CALLS = "call", "wireless", "headset"


def _features(name: str, denoising: bool) -> np.ndarray:
    """Return (steps, features): each row of the bands' by quarters of the spectrum, and then the call's."""
    (far, rate), (mic, _) = (
        sf.read(SAMPLES / f"{name}_{end}.wav", dtype="float32") for end in ("far", "mic")
    )
    frames = len(mic) // rate * rate
    call = Call(rate, far[:frames].reshape(frames, -1), mic[:frames], 0 * mic, 0 * mic, [])
    room = new_room(call, denoising)[0]
    of_bands, of_call = watch(room, call, lambda _: [], network_inputs)
    return np.c_[of_bands.reshape(len(of_bands), -1, BANDS // 4).mean(axis=2), of_call]


def fingerprint(denoising: bool) -> np.ndarray:
    """Return the mean and the deviation of the echo networks' features or the denoiser's, on the samples."""
    steps = np.concatenate([_features(name, denoising) for name in _CALLS])
    return np.stack([steps.mean(axis=0), steps.std(axis=0)])
