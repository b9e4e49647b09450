"""The array's part of a saved state. The file format fixes the names."""

import numpy as np

from echocancel._native.lanes import WIDTH, pack, unpack_complex
from echocancel.engine.room.array.beamformer import REST, VOICE
from echocancel.engine.room.array.front import Array
from echocancel.engine.state_file import LOUDEST_PATH, Learned

_COVARIANCES = {"voice_covariance": VOICE, "rest_covariance": REST}


def export_array(array: Array, lead: int, bins: int, gain: float) -> Learned:
    """The weights are at the path's usual `gain`, as the lead's are."""
    f, (mics, blocks) = array.followers.filters, array.heard.shape[:2]
    weights = gain * f.weights.reshape(mics, blocks, -1, array.followers.taps, 2, WIDTH)
    saved = {
        "lead": np.array(lead, np.int64),
        "follower_weights": np.stack([unpack_complex(each)[:bins] for each in weights]).astype(np.complex64),
        "follower_certainty": f.precision.reshape(mics, -1)[:, :bins] / np.float32(max(gain**2, 1e-2)),
    }
    for name, kind in _COVARIANCES.items():
        covariance = unpack_complex(array.beam.covariances[kind])[:bins]
        saved[name] = covariance.reshape(bins, mics, mics).astype(np.complex64)
    return saved


def import_array(array: Array, saved: Learned) -> int:
    """Return the lead. Raise ValueError if no array could have learned it."""
    f, mics = array.followers.filters, len(array.heard)
    if not 0 <= saved["lead"] < mics:
        raise ValueError("its lead is not one of its microphones")
    if (saved["follower_certainty"] < 0).any() or np.abs(saved["follower_weights"]).max() > LOUDEST_PATH:
        raise ValueError("its microphones' echoes are not any room's")
    f.weights[:] = np.stack([pack(each) for each in saved["follower_weights"]]).reshape(f.weights.shape)
    f.precision[:] = np.concatenate([pack(each) for each in saved["follower_certainty"]])
    for name, kind in _COVARIANCES.items():
        array.beam.covariances[kind] = pack(saved[name].reshape(-1, mics * mics))
    return int(saved["lead"])
