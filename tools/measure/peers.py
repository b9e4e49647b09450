"""The cancellers that the tools compare: ours, and the peers if they are installed.

Each is a function of (far, mic, rate) that returns audio lined up with mic.
"""

import ctypes
import ctypes.util
from collections.abc import Callable, Iterable
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
from scipy import signal

import echocancel
from tools import script
from tools.audio import fit, resample

Canceller = Callable[[np.ndarray, np.ndarray, int], np.ndarray]

FRAMES_A_SECOND = 100  # every peer works on 10 ms at a time
WIDEBAND, FULLBAND = 16_000, 48_000  # the rates that every peer takes
SPEEX_TAIL_MS = 256  # about our own default
SPEEX_ECHO_SET_SAMPLING_RATE = 24  # from speex_echo.h
SPEEX_PREPROCESS_SET_ECHO_STATE = 24  # from speex_preprocess.h


def pcm_frames(audio: np.ndarray, rate: int) -> np.ndarray:
    pcm = np.rint(audio * 2**15).clip(-(2**15), 2**15 - 1).astype(np.int16)
    return pcm.reshape(-1, rate // FRAMES_A_SECOND)


def _aec3(far: np.ndarray, mic: np.ndarray, rate: int) -> np.ndarray:
    import pywebrtc_audio

    return pywebrtc_audio.EchoCanceller(rate).process(near=mic, far=far)


def _aec3_livekit(far: np.ndarray, mic: np.ndarray, rate: int) -> np.ndarray:
    from livekit.rtc import AudioFrame, AudioProcessingModule

    module = AudioProcessingModule(echo_cancellation=True)
    out = pcm_frames(mic, rate)
    for far_frame, mic_frame in zip(pcm_frames(far, rate), out, strict=True):
        render, capture = (AudioFrame(pcm.tobytes(), rate, 1, len(pcm)) for pcm in (far_frame, mic_frame))
        module.process_reverse_stream(render)
        module.process_stream(capture)
        mic_frame[:] = capture.data
    return out.ravel() / np.float32(2**15)


@cache
def _speex_library() -> ctypes.CDLL:
    library = ctypes.CDLL(ctypes.util.find_library("speexdsp"))
    handle, integer, pcm = ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p
    signatures: dict[str, tuple[type | None, list[type]]] = {
        "speex_echo_state_init": (handle, [integer, integer]),
        "speex_echo_ctl": (integer, [handle, integer, handle]),
        "speex_echo_cancellation": (None, [handle, pcm, pcm, pcm]),
        "speex_echo_state_destroy": (None, [handle]),
        "speex_preprocess_state_init": (handle, [integer, integer]),
        "speex_preprocess_ctl": (integer, [handle, integer, handle]),
        "speex_preprocess_run": (integer, [handle, pcm]),
        "speex_preprocess_state_destroy": (None, [handle]),
    }
    for name, (result, arguments) in signatures.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def speex(far: np.ndarray, mic: np.ndarray, rate: int, tail_ms: int = SPEEX_TAIL_MS) -> np.ndarray:
    """SpeexDSP's filter, followed by its preprocessor, which suppresses the echo that is left."""
    lib, frame = _speex_library(), rate // FRAMES_A_SECOND
    echo = lib.speex_echo_state_init(frame, rate * tail_ms // 1000)
    lib.speex_echo_ctl(echo, SPEEX_ECHO_SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(rate)))
    suppressor = lib.speex_preprocess_state_init(frame, rate)
    lib.speex_preprocess_ctl(suppressor, SPEEX_PREPROCESS_SET_ECHO_STATE, echo)
    far_frames, mic_frames = pcm_frames(far, rate), pcm_frames(mic, rate)
    out = np.empty_like(mic_frames)
    # Plain addresses keep the time that Python adds small, since this is timed too.
    played, heard, cleaned = (each.ctypes.data for each in (far_frames, mic_frames, out))
    for at in range(0, out.nbytes, out.strides[0]):
        lib.speex_echo_cancellation(echo, heard + at, played + at, cleaned + at)
        lib.speex_preprocess_run(suppressor, cleaned + at)
    lib.speex_preprocess_state_destroy(suppressor)
    lib.speex_echo_state_destroy(echo)
    return out.ravel() / np.float32(2**15)


@cache
def _latency(peer: Canceller, rate: int) -> int:
    """The peers do not report their latency, so time a second of noise through them."""
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, rate).astype(np.float32)
    return int(np.argmax(signal.correlate(peer(np.zeros_like(noise), noise, rate), noise))) - (rate - 1)


def _lined_up(peer: Canceller, far: np.ndarray, mic: np.ndarray, rate: int) -> np.ndarray:
    """Run a peer at a rate that it takes, on whole frames, and undo its latency."""
    peer_rate = WIDEBAND if rate <= WIDEBAND else FULLBAND
    frames = (len(mic) // rate + 2) * peer_rate  # whole seconds, and one to flush it
    far_in, mic_in = (fit(resample(x.astype(np.float32), rate, peer_rate), frames) for x in (far, mic))
    out = peer(far_in, mic_in, peer_rate)[_latency(peer, peer_rate) :]
    return resample(out, peer_rate, rate)[: len(mic)]


# Name: (label, function, whether it is installed, how to get it).
PEERS = {
    "aec3": ("AEC3 (pywebrtc-audio)", _aec3, find_spec("pywebrtc_audio"), 'pip install ".[compare]"'),
    "aec3-livekit": ("AEC3 (livekit)", _aec3_livekit, find_spec("livekit"), 'pip install ".[compare]"'),
    "speex": ("SpeexDSP", speex, ctypes.util.find_library("speexdsp"), "apt-get install libspeexdsp1"),
}


def cancellers(peers: Iterable[str], suppressions: Iterable[str]) -> dict[str, Canceller]:
    """By label: the untouched microphone, the `peers` that are installed, and our stream at each level."""
    chosen: dict[str, Canceller] = {"Untouched": lambda far, mic, rate: mic}
    for name in peers:
        label, peer, installed, remedy = PEERS[name]
        if installed:
            chosen[label] = partial(_lined_up, peer)
        else:
            script.note(f"{label} is left out, as it is not installed: {remedy}")
    for level in suppressions:
        chosen[f"echocancel, {level}"] = partial(echocancel.cancel, line_up=False, suppression=level)
        if level == "normal":
            denoising = partial(echocancel.cancel, line_up=False, noise_suppression=True)
            chosen["echocancel, `noise_suppression=True`"] = denoising
    return chosen
